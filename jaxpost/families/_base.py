"""What a family declares, and the defaults that turn that into a loss which can be minimised.

Arrays of obs have the rows first, and any further axes are problems of a batch. A predictor here is
a parameter on its link scale.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpost._numerics.arrays import power
from jaxpost._numerics.derivatives import Pointwise, expand_pointwise
from jaxpost.distributions import Censored, Distribution
from jaxpost.distributions._above import at_least
from jaxpost.families._losses import threshold_of
from jaxpost.families._parameter import LOCATION, SCALE, Parameter
from jaxpost.families._raw import RawForecast

_COLLAPSED = -10.0  # a log scale this far below its start is on its way to minus infinity
_CRPS_PRIOR = 0.1  # about how much less a standardised CRPS curves than the log score does
_HUGE = 1e30


class Units(NamedTuple):
    """On the data's link scale, a parameter is `shift + size · predictor`. A CRPS is divided by `crps`."""

    shifts: Sequence[Array]
    sizes: Sequence[Array]
    crps: Array


class Response(NamedTuple):
    """Obs, and what it takes to score standardised predictors against them."""

    y: Array
    lower: Array | None = None
    """Like `upper`, the family's bound after the obs were rescaled."""
    upper: Array | None = None
    units: Units | None = None
    """For obs that could not be rescaled: the way from the predictors back to the obs' units."""
    prior_share: Array | None = None
    """Each row's share of the parameters' priors."""
    used: Array | None = None
    """Which rows are fitted, for a family whose support moves with its parameters."""
    threshold: Array | None = None
    """That of a threshold-weighted loss, if the obs were shifted or rescaled."""

    def crps(self, forecast: Distribution, loss: str) -> Array:
        """The loss of each row, plain or threshold-weighted."""
        if (given := threshold_of(loss)) is None:
            return forecast._crps(self.y)
        threshold = jnp.asarray(given if self.threshold is None else self.threshold, self.y.dtype)
        return forecast._crps_above(at_least(self.y, threshold), threshold)

    def in_frame(self, loss: str, origin: Array, unit: Any = 1) -> "Response":
        """For obs that are `(y − origin) / unit`, with the loss's threshold moved in the same way."""
        threshold = threshold_of(loss)
        return self if threshold is None else self._replace(threshold=(threshold - origin) / unit)


class Standard(NamedTuple):
    """A problem in units of order 1. On the data's link scale, a parameter is `shift + size · predictor`."""

    response: Response
    shifts: Sequence[Array]
    sizes: Sequence[Array]
    intercepts: Sequence[Array]
    """Where each predictor starts."""
    gain: Array
    """Turns least-squares slopes of the linearised obs into a start for the first predictor."""


@dataclasses.dataclass(frozen=True)
class Family:
    """How a regression's linear predictors become a forecast distribution.

    A subclass gives its `name` and `parameters`, and defines `distribution`. All else has a default.
    Once it is decorated with `register`, its name serves wherever a family is asked for.

    Args:
        lower, upper: The bounds of a family that has a `bounding`. The fits pass them in.

    Attributes:
        name: What `family=` and saved models call it.
        parameters: First those that follow the forecast's mean, then at most one that follows its
            spread, then the constants. By default `loc` and `scale`, the latter with a log link.
        support: The least and the greatest obs that the family allows.
        bounding: `Censored` or `Truncated`, to keep the distribution between the `lower` and `upper`
            that a fit is given. Those are 0 and infinity by default.
        location_scale: Whether the first two parameters shift and stretch the distribution, and no
            other has units. The obs are then standardised too, which suits float32 best.

    Example:
        >>> @jp.families.register
        ... class Cauchy(jp.families.Family):
        ...     name = "cauchy"
        ...     location_scale = True
        ...
        ...     def distribution(self, loc, scale):
        ...         return jp.distributions.StudentT(loc, scale, 1.0)
    """

    lower: float = -math.inf
    upper: float = math.inf

    name: ClassVar[str]
    parameters: ClassVar[tuple[Parameter, ...]] = (LOCATION, SCALE)
    support: ClassVar[tuple[float, float]] = (-math.inf, math.inf)
    bounding: ClassVar[Any] = None
    location_scale: ClassVar[bool] = False

    def distribution(self, *args: Any, **parameters: Any) -> Distribution:
        """The forecast, before any `bounding`.

        Args:
            parameters: An array for each of the family's parameters, with the link undone.
        """
        raise NotImplementedError(f"{type(self).__name__} must define distribution")

    def regressor(self, mean: Array) -> Array:
        """What the parameters that follow the forecast's mean are linear in, on their link scale.

        By default that is the mean itself or, if the first parameter has a link, the mean's square root.

        Args:
            mean: The forecasts' means, in the units of the obs.

        Returns:
            An array of the same shape. NaN leaves a row without a forecast.
        """
        if self.parameters[0].link == "identity":
            return mean
        return jnp.where(mean >= 0, power(jnp.where(mean >= 0, mean, 0), 0.5), jnp.nan)

    def starting_values(self, centre: Array, residual: Array) -> Mapping[str, Any]:
        """Where a fit starts, for the parameters whose default will not do.

        By default the first parameter starts at `centre`, and the scale of a location at `residual`.
        Any other starts at 0 on its link scale.

        Args:
            centre: The mean of the training obs, for each series.
            residual: The root mean square error of their least-squares fit.

        Returns:
            Values by the parameter's name, with the link undone.
        """
        return {}

    def derivatives(self, loss: str, obs: Array, predictors: Sequence[Array]) -> Any:
        """Each row's loss and its derivatives in closed form, where that is faster than autodiff.

        Args:
            loss: "log" or "crps". A threshold-weighted loss always takes autodiff.
            obs: The obs, with none missing.
            predictors: Each parameter on its link scale.

        Returns:
            The loss, its derivative in each predictor, and the second derivatives `[i][j]` for j ≤ i.
            None, the default, leaves them to autodiff. Only a `location_scale` family with no
            `bounding` is asked.
        """
        return None

    def degenerate(self, changes: Sequence[Array], used: Array) -> list[Array]:
        """Whether a fit has run off to no optimum. By default, whether its scale has collapsed.

        Args:
            changes: For each parameter, how far it has moved on its link scale, as (rows, ...).
            used: Which of those rows were fitted.

        Returns:
            For each parameter, flags (...). A flagged parameter goes back to its start.
        """
        if self._scale is None:
            return [jnp.zeros(used.shape[1:], bool)] * len(self.parameters)
        return [jnp.where(used, changes[self._scale], 0).min(0) < _COLLAPSED] * len(self.parameters)

    @property
    def _names(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.parameters)

    @property
    def _centres(self) -> int:
        """How many parameters follow the mean. They come first."""
        return sum(parameter.follows == "mean" for parameter in self.parameters)

    @property
    def _scale(self) -> int | None:
        """The position of the parameter that follows the spread."""
        return self._centres if any(parameter.follows == "spread" for parameter in self.parameters) else None

    @property
    def _has_location(self) -> bool:
        """Whether the first parameter is the centre of the linearised obs, and the second its log scale."""
        return self._scale == 1 and (self.parameters[0].link, self.parameters[1].link) == ("identity", "log")

    @property
    def _usual_coefficients(self) -> Mapping[str, float]:
        """By name, a first guess that needs no data. The others are guessed by least squares."""
        if not self._has_location:
            return {}
        location, scale = (parameter.symbol for parameter in self.parameters[:2])
        return {f"{location}0": 0.0, f"{location}1": 1.0, f"{scale}0": 0.1, f"{scale}1": 1.0}

    @property
    def _limits(self) -> tuple[float, float]:
        return max(self.lower, self.support[0]), min(self.upper, self.support[1])

    @property
    def _has_point_masses(self) -> bool:
        """Whether obs may pile up at the finite `_limits`."""
        return self.bounding is Censored

    def _has_units(self, name: str) -> bool:
        """Whether a parameter is known to be in the units of the obs."""
        return self.location_scale and name in self._names[:2]

    @functools.cached_property
    def _has_moving_support(self) -> bool:
        def ends(predictor: Array) -> list[Any]:
            support = self.distribution(**self._values([predictor] * len(self.parameters)))._support()
            return [end for end in support if isinstance(end, jax.core.Tracer)]

        return bool(jax.eval_shape(ends, 0.0))

    def _supports(self, y: Any) -> Any:
        return (y >= self._limits[0]) & (y <= self._limits[1])

    def _values(self, predictors: Sequence[Array]) -> dict[str, Array]:
        pairs = zip(self.parameters, predictors, strict=True)
        return {parameter.name: parameter._value(predictor) for parameter, predictor in pairs}

    def _of_values(self, values: Mapping[str, Any], lower: Any = None, upper: Any = None) -> Distribution:
        base = self.distribution(**values)
        if self.bounding is None:
            return base
        return self.bounding(
            base, self.lower if lower is None else lower, self.upper if upper is None else upper
        )

    def _forecast(self, predictors: Sequence[Array], known: Array) -> Distribution:
        """The distribution, with every parameter of the shape of `known`, and NaN where that is false."""
        result = self._of_values(self._values([jnp.where(known, predictor, 0) for predictor in predictors]))
        return jax.tree.map(lambda leaf: jnp.where(known, leaf, jnp.nan).astype(predictors[0].dtype), result)

    def _loss(self, loss: str, response: Response, predictors: Sequence[Array]) -> Array:
        y, lower, upper, units, *_ = response
        forecast = self._of_values(self._values(_in_data_units(predictors, units)), lower, upper)
        if loss == "log":
            return -forecast._log_prob(y)
        score = response.crps(forecast, loss)
        return score if units is None else score / units.crps

    def _expand(self, loss: str, response: Response, predictors: Sequence[Array]) -> Pointwise:
        """What a fit minimises for each row, with its derivatives in the predictors."""
        is_plain = self.location_scale and self.bounding is None and threshold_of(loss) is None
        if is_plain and (closed := self.derivatives(loss, response.y, predictors)) is not None:
            return Pointwise(*closed)

        share = response.prior_share
        if share is not None and loss != "log":
            share *= _CRPS_PRIOR

        def penalised(at: Sequence[Array]) -> Array:
            pairs = zip(self.parameters, _in_data_units(at, response.units), strict=True)
            return self._loss(loss, response, at) + sum(
                each._barrier(value) + each._penalty(value, share) for each, value in pairs
            )

        local = expand_pointwise(penalised, predictors)
        if not self._has_moving_support:
            return local
        # The stand-in for a missing obs may fall outside the support, and its weight of 0 must not meet ∞.
        if response.used is None:
            return local._replace(value=jnp.minimum(local.value, _HUGE))
        return local._replace(value=jnp.where(response.used, local.value, 0))

    def _linearise(self, y: Array) -> Array:
        """What the first predictor estimates, roughly."""
        return y

    def _standardise(self, y: Array, share: Array, centre: Array, residual: Array) -> Standard:
        """`centre` and `residual` are the mean and the least-squares error of the linearised obs."""
        zero, given = jnp.zeros_like(centre), self.starting_values(centre, residual)
        shifts, sizes = [zero] * len(self.parameters), [zero + 1] * len(self.parameters)
        gain = zero
        if self.parameters[0].link == "identity":
            shifts[0], sizes[0], gain = centre, residual, 1 / residual
        elif self.parameters[0].link == "log":
            size = jnp.where(centre > 0, centre, residual)
            shifts[0], gain = jnp.log(size), 1 / size
        if self._has_location:
            shifts[1] = jnp.log(residual)
        intercepts = [
            (each._linked(zero + given[each.name]) - shift) / size if each.name in given else zero
            for each, shift, size in zip(self.parameters, shifts, sizes, strict=True)
        ]
        if self.bounding is Censored and self._has_location:
            intercepts[0] = self._beyond_a_bound(y, share, intercepts)
        if self.location_scale:
            response = self._rescaled(y, centre, residual)
        else:
            response = Response(y, units=Units(shifts, sizes, residual))
        if any(each.prior for each in self.parameters):
            response = response._replace(prior_share=1 / jnp.maximum((share > 0).sum(0), 1).astype(y.dtype))
        if self._has_moving_support:
            response = response._replace(used=share > 0)
        return Standard(response, shifts, sizes, intercepts, gain)

    def _rescaled(self, y: Array, centre: Array, residual: Array) -> Response:
        scaled = (y - centre) / residual
        bounds: list[Any] = []
        for bound, outwards in ((self.lower, -1), (self.upper, 1)):
            bounds.append((bound - centre) / residual if math.isfinite(bound) else None)
            if math.isfinite(bound):
                # Rounding must not lift a row off its bound, nor push one past it.
                beyond = (y == bound) | (outwards * (scaled - bounds[-1]) > 0)
                scaled = jnp.where(beyond, bounds[-1], scaled)
        return Response(scaled, *bounds)

    def _beyond_a_bound(self, y: Array, share: Array, intercepts: Sequence[Array]) -> Array:
        """The location's start. If all n obs are on a bound, it leaves the rest a chance of 1 in 2(n + 1)."""
        standard, location = self.distribution(**self._values(intercepts)), intercepts[0]
        chance = 0.5 / ((share > 0).sum(0).astype(share.dtype) + 1)
        for bound, level in ((self.lower, 1 - chance), (self.upper, chance)):
            if math.isfinite(bound):
                always = ((y == bound) | (share == 0)).all(0)
                location = jnp.where(always, intercepts[0] - standard._quantile(level), location)
        return location

    def _likely_range(self, values: Mapping[str, Array]) -> tuple[Any, Any]:
        """Roughly where nearly all of a forecast lies, before any `bounding`. NaN if that is not known."""
        if not self._has_location:
            return math.nan, math.nan
        location, scale = (values[name] for name in self._names[:2])
        return location - 3 * scale, location + 3 * scale

    def _resembling(self, raw: RawForecast) -> list[Array]:
        """Predictors whose distribution has about the centre and the width of a raw forecast."""
        zero, given = jnp.zeros_like(raw.mean), self.starting_values(raw.mean, raw.deviation)
        linked = [
            each._linked(zero + given[each.name]) if each.name in given else zero for each in self.parameters
        ]
        if self.location_scale:
            standard = self.distribution(**self._values([zero, zero, *linked[2:]]))
            centre, width = self._centre_and_width(standard, raw.mean)
            bounds, is_censored = (self.lower, self.upper), self.bounding is Censored
            return [*raw.location_and_log_scale(standard, centre, width, bounds, is_censored), *linked[2:]]
        first = self.parameters[0]
        if first.name not in given and first.link != "logit":
            is_possible = (raw.mean > 0) | (first.link == "identity")
            linked[0] = first._linked(jnp.where(is_possible, raw.mean, raw.deviation))
        if self._has_location and self.parameters[1].name not in given:
            linked[1] = jnp.log(raw.deviation)
        return linked

    def _centre_and_width(self, standard: Distribution, like: Array) -> tuple[Any, Any]:
        """At a location of 0 and a scale of 1. For a normal they are its mean and standard deviation."""
        low, centre, high = (
            standard._quantile(jnp.full_like(like, level)) for level in (0.1587, 0.5, 0.8413)
        )
        return centre, (high - low) / 2


def _in_data_units(predictors: Sequence[Array], units: Units | None) -> Sequence[Array]:
    if units is None:
        return predictors
    return [
        shift + size * each for shift, size, each in zip(units.shifts, units.sizes, predictors, strict=True)
    ]
