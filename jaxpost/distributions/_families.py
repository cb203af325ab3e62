"""Families: how a regression's predictors, on the link scale, become a distribution and a loss.

Arrays of obs have the rows first, and any further axes are problems of a batch.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import special

from jaxpost._numerics.arrays import power, ratio
from jaxpost._numerics.derivatives import Pointwise, expand_pointwise
from jaxpost.distributions import (
    Censored,
    Distribution,
    Logistic,
    LogNormal,
    Normal,
    StudentT,
    Truncated,
    ZeroGamma,
)
from jaxpost.distributions._normal import expand_crps, expand_log_loss

LOSSES = ("log", "crps")
_COLLAPSED = -10.0  # a log scale this far below its start is on its way to minus infinity
_DF_RANGE = (1.2, 500.0)


def positive(predictor: Array) -> Array:
    """The inverse log link. It stops short of overflow, so a wild extrapolation stays finite."""
    limit = jnp.finfo(predictor.dtype).maxexp / 4
    return jnp.exp(jnp.clip(predictor, -limit, limit))


class Response(NamedTuple):
    """Obs, and their bounds if those differ from the family's own because the obs were rescaled."""

    y: Array
    lower: Array | None = None
    upper: Array | None = None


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
    """As it stands, a family with a location and a log scale."""

    name: str
    lower: float = -math.inf
    upper: float = math.inf

    parameters: ClassVar[tuple[str, ...]] = ("loc", "scale")
    scale_index: ClassVar[int] = 1
    has_location: ClassVar[bool] = True
    """Whether the first parameter is the centre of the linearised obs."""

    def build(self, predictors: Sequence[Array], lower: Any = None, upper: Any = None) -> Distribution:
        base = (Logistic if self.name.endswith("logistic") else Normal)(
            predictors[0], positive(predictors[1])
        )
        if "_" not in self.name:
            return base
        bounds = self.lower if lower is None else lower, self.upper if upper is None else upper
        return (Censored if self.name.startswith("censored") else Truncated)(base, *bounds)

    def forecast(self, predictors: Sequence[Array], known: Array) -> Distribution:
        """The distribution, with every parameter of the shape of `known`, and NaN where that is false."""
        result = self.build([jnp.where(known, predictor, 0) for predictor in predictors])
        return jax.tree.map(lambda leaf: jnp.where(known, leaf, jnp.nan).astype(predictors[0].dtype), result)

    def loss(self, loss: str, response: Response, predictors: Sequence[Array]) -> Array:
        forecast = self.build(predictors, response.lower, response.upper)
        return -forecast._log_prob(response.y) if loss == "log" else forecast._crps(response.y)

    def expand(self, loss: str, response: Response, predictors: Sequence[Array]) -> Pointwise:
        """What a fit minimises for each row, with its derivatives in the predictors."""
        if self.name == "normal":
            return (expand_log_loss if loss == "log" else expand_crps)(response.y, predictors)
        return expand_pointwise(lambda at: self.loss(loss, response, at) + self._barrier(at), predictors)

    def _barrier(self, predictors: Sequence[Array]) -> Array | float:
        return 0.0

    def supports(self, y: Any) -> Any:
        return (y >= self.lower) & (y <= self.upper)

    def linearise(self, y: Array) -> Array:
        """What the first predictor estimates, roughly."""
        return y

    def standardise(self, y: Array, share: Array, centre: Array, residual: Array) -> Standard:
        """`centre` and `residual` are the mean and the least-squares error of the linearised obs."""
        zero, one = jnp.zeros_like(centre), jnp.ones_like(centre)
        scaled, intercept = (y - centre) / residual, zero
        bounds: list[Any] = []
        for bound, outwards in ((self.lower, -1), (self.upper, 1)):
            bounds.append((bound - centre) / residual if math.isfinite(bound) else None)
            if math.isfinite(bound):
                # Rounding must not lift a row off its bound, nor push one past it.
                beyond = (y == bound) | (outwards * (scaled - bounds[-1]) > 0)
                scaled = jnp.where(beyond, bounds[-1], scaled)
                if self.name.startswith("censored"):
                    always = ((y == bound) | (share == 0)).all(0)
                    intercept = jnp.where(always, outwards * self._never_seen(share), intercept)
        response = Response(scaled, *bounds)
        return Standard(
            response, [centre, jnp.log(residual)], [residual, one], [intercept, zero], 1 / residual
        )

    def _never_seen(self, share: Array) -> Array:
        """How many scales away lies what none of n rows showed, so that its chance is 1 in 2(n + 1)."""
        chance = 0.5 / ((share > 0).sum(0).astype(share.dtype) + 1)
        return -(special.logit if self.name.endswith("logistic") else special.ndtri)(chance)

    def degenerate(self, changes: Sequence[Array], used: Array) -> list[Array]:
        """For each parameter, whether it has run off to no optimum. `changes` are from the start."""
        collapsed = jnp.where(used, changes[self.scale_index], 0).min(0) < _COLLAPSED
        return [collapsed] * len(self.parameters)

    def regressors(self, mean: Array, spread: Array) -> tuple[Array, ...]:
        """What each parameter in turn is linear in, in station calibration. The rest are constant."""
        return mean, spread


class _Student(Family):
    parameters = ("loc", "scale", "df")

    def build(self, predictors: Sequence[Array], lower: Any = None, upper: Any = None) -> Distribution:
        return StudentT(predictors[0], positive(predictors[1]), positive(predictors[2]))

    def _barrier(self, predictors: Sequence[Array]) -> Array:
        """Light tails have their optimum at infinite df, and at 1 there is no mean. Between, this is 0."""
        least, most = map(math.log, _DF_RANGE)
        return 30 * jax.nn.relu(least - predictors[2]) ** 3 + jax.nn.relu(predictors[2] - most) ** 3

    def standardise(self, y: Array, share: Array, centre: Array, residual: Array) -> Standard:
        response, shifts, sizes, intercepts, gain = super().standardise(y, share, centre, residual)
        zero = jnp.zeros_like(centre)
        return Standard(
            response, [*shifts, zero], [*sizes, zero + 1], [*intercepts, zero + math.log(10)], gain
        )


class _LogNormal(Family):
    def build(self, predictors: Sequence[Array], lower: Any = None, upper: Any = None) -> Distribution:
        return LogNormal(predictors[0], positive(predictors[1]))

    def supports(self, y: Any) -> Any:
        return y > 0

    def linearise(self, y: Array) -> Array:
        return jnp.log(y)

    def standardise(self, y: Array, share: Array, centre: Array, residual: Array) -> Standard:
        zero, one = jnp.zeros_like(centre), jnp.ones_like(centre)
        return Standard(
            Response(y * jnp.exp(-centre)), [centre, zero], [one, one], [zero, jnp.log(residual)], one
        )

    def regressors(self, mean: Array, spread: Array) -> tuple[Array, ...]:
        return jnp.where(mean > 0, jnp.log(jnp.where(mean > 0, mean, 1)), jnp.nan), spread


class _ZeroGamma(Family):
    parameters = ("p_wet", "wet_mean", "dispersion")
    scale_index = 2
    has_location = False

    def build(self, predictors: Sequence[Array], lower: Any = None, upper: Any = None) -> Distribution:
        # A probability that rounds to 1 would make one dry day infinitely unlikely.
        certain = -math.log(4 * jnp.finfo(predictors[0].dtype).eps)
        p_wet = jax.nn.sigmoid(jnp.clip(predictors[0], -2 * certain, certain))
        return ZeroGamma(p_wet, positive(predictors[1]), positive(predictors[2]))

    def supports(self, y: Any) -> Any:
        return y >= 0

    def linearise(self, y: Array) -> Array:
        return (y > 0).astype(y.dtype)

    def standardise(self, y: Array, share: Array, centre: Array, residual: Array) -> Standard:
        zero, one = jnp.zeros_like(centre), jnp.ones_like(centre)
        rows = (share > 0).sum(0).astype(y.dtype)
        p_wet = (centre * rows + 0.5) / (rows + 1)
        unit = jax.lax.stop_gradient(ratio((share * y).sum(0), centre, 1e-9))
        variance = ratio((share * jnp.where(y > 0, y / unit - 1, 0) ** 2).sum(0), centre, 0)
        intercepts = [jnp.log(p_wet / (1 - p_wet)), zero, jnp.log(jnp.where(variance > 1e-4, variance, 1))]
        gain = 1 / (p_wet * (1 - p_wet))
        return Standard(Response(y / unit), [zero, jnp.log(unit), zero], [one] * 3, intercepts, gain)

    def degenerate(self, changes: Sequence[Array], used: Array) -> list[Array]:
        certainty = jnp.abs(changes[0])
        separated = (jnp.where(used, certainty, jnp.inf).min(0) > 5) | (
            jnp.where(used, certainty, 0).max(0) > 60
        )
        return [separated & used.any(0), *super().degenerate(changes, used)[1:]]

    def regressors(self, mean: Array, spread: Array) -> tuple[Array, ...]:
        root = jnp.where(mean >= 0, power(jnp.where(mean >= 0, mean, 0), 0.5), jnp.nan)
        return root, root, spread


@dataclasses.dataclass(frozen=True, kw_only=True)
class CustomFamily(Family):
    """A user's function from named predictors to anything with `log_prob`. Nothing is known of its units."""

    function: Callable[..., Any]
    parameters: tuple[str, ...]  # type: ignore[misc]
    scale_index = 0  # none is known
    has_location = False

    def build(self, predictors: Sequence[Array], lower: Any = None, upper: Any = None) -> Any:
        return self.function(**dict(zip(self.parameters, predictors, strict=True)))

    def forecast(self, predictors: Sequence[Array], known: Array) -> Any:
        def masked(clean: Array, unknown: Array) -> Array:
            if jnp.shape(clean)[: known.ndim] != known.shape or not jnp.issubdtype(clean.dtype, jnp.floating):
                return unknown
            return jnp.where(known.T, clean.T, jnp.nan).T

        # Mask last where the shapes allow: in float32, jaxlib 0.10 miscompiles exp(where(mask, x, nan)).
        both = ([jnp.where(known, predictor, filler) for predictor in predictors] for filler in (0, jnp.nan))
        return jax.tree.map(masked, *map(self.build, both))

    def loss(self, loss: str, response: Response, predictors: Sequence[Array]) -> Array:
        forecast = self.build(predictors)
        if loss == "log":
            return -forecast.log_prob(response.y)
        if not isinstance(forecast, Distribution):
            raise ValueError('loss="crps" needs a family that returns a jaxpost distribution')
        return forecast._at("_crps", "obs", response.y)

    def standardise(self, y: Array, share: Array, centre: Array, residual: Array) -> Standard:
        zeros = [jnp.zeros_like(centre)] * len(self.parameters)
        return Standard(Response(y), zeros, [zero + 1 for zero in zeros], zeros, zeros[0])

    def degenerate(self, changes: Sequence[Array], used: Array) -> list[Array]:
        return [jnp.zeros(used.shape[1:], bool)] * len(self.parameters)


FAMILIES: dict[str, type[Family]] = {
    "normal": Family,
    "logistic": Family,
    "student": _Student,
    "censored_normal": Family,
    "censored_logistic": Family,
    "truncated_normal": Family,
    "truncated_logistic": Family,
    "lognormal": _LogNormal,
    "zero_gamma": _ZeroGamma,
}


def has_bounds(name: str) -> bool:
    return name.startswith(("censored", "truncated"))


def get_family(name: str, lower: float | None = None, upper: float | None = None) -> Family:
    """A censored or truncated family has the bounds 0 and infinity unless they are given."""
    if not isinstance(name, str) or name not in FAMILIES:
        raise ValueError(f"family must be one of {', '.join(FAMILIES)}; got {name!r}")
    if not has_bounds(name):
        if lower not in (None, -math.inf) or upper not in (None, math.inf):
            raise ValueError(f"family {name} has no bounds: lower and upper need a censored or truncated one")
        return FAMILIES[name](name)
    try:
        bounds = float(0 if lower is None else lower), float(math.inf if upper is None else upper)
    except TypeError:
        raise TypeError("lower and upper must each be one number, known when the fit is traced") from None
    if not bounds[0] < bounds[1]:
        raise ValueError(f"lower must be less than upper; got {bounds[0]:g} and {bounds[1]:g}")
    return Family(name, *bounds)
