"""What all distributions share: pytree structure, dtypes, shape checks and missing values."""

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpost._numerics.arrays import as_array, as_floats, common_shape, float_dtype, skip_missing
from jaxpost._numerics.mistakes import check_paired
from jaxpost._runtime.waiting import awaited
from jaxpost.distributions._formulas import HOOKS, REQUIRED, adopt_formulas
from jaxpost.distributions._guards import clip, log_probability
from jaxpost.distributions._levels import Levels, crps, levels_of, measure_growth, moments
from jaxpost.distributions._pytree import frozen_pytree

# The results for an argument of −∞ and of +∞, which would put 0 · ∞ into a gradient.
_LIMITS = {
    "_log_prob": (-math.inf, -math.inf),
    "_crps": (math.inf, math.inf),
    "_cdf": (0, 1),
    "_cdf_below": (0, 1),
}


class Span(NamedTuple):
    """How to integrate over the positive values of a distribution.

    `probabilities`, those below and above a value, are smooth from `low` to `high` and change most
    near `middle`. The one above is `floor` between 0 and `low`. Past `high` it is negligible, unless
    it falls as `(x − centre) ** −index` for a `power_law` of `(centre, index)`. Nodes go evenly in
    `asinh((x − origin) / width)`.
    """

    probabilities: Callable[[Array], tuple[Array, Array]]
    low: Array
    middle: Array
    high: Array
    origin: Array
    width: Array
    power_law: tuple[Array, Array] | None = None
    floor: Array | float = 1.0


SPAN_FALL = 30.0  # a span ends where the log of the tail's probability has fallen by this much


@dataclass_transform(frozen_default=True)
class Distribution:
    """A batch of forecast distributions for one quantity, and the class to subclass for your own.

    Every method broadcasts its argument against the batch. A case with NaN in a parameter or in
    the argument, or with an invalid parameter, gives NaN and a zero gradient.

    A subclass describes a continuous distribution. It declares its parameters as annotated fields, and
    writes `log_prob(y)`, `cdf(y)` and `quantile(q)` as elementwise formulas in `jax.numpy`, which need
    only hold for valid parameters, inside the support, and for 0 < q < 1. It becomes a frozen pytree
    with the rules above. For a point mass, wrap it in `Censored`. These methods are optional:

    - `support()`: the lowest and the highest value. By default, the whole line.
    - `valid()`: where the parameters are allowed. By default, where the quartiles are finite and in order.
    - `crps(y)`, `mean()` and `variance()`: closed forms. By default, quadrature of the quantile function.

    Example:
        >>> class Exponential(jp.distributions.Distribution):
        ...     scale: jax.Array
        ...
        ...     def support(self):
        ...         return 0.0, jnp.inf
        ...
        ...     def log_prob(self, y):
        ...         return -y / self.scale - jnp.log(self.scale)
        ...
        ...     def cdf(self, y):
        ...         return -jnp.expm1(-y / self.scale)
        ...
        ...     def quantile(self, q):
        ...         return -self.scale * jnp.log1p(-q)
        >>> print(f"{jp.scores.crps(0.0, Exponential(3.0)):.3f}")
        1.500
    """

    __iter__ = None  # indexing a JAX array never runs out, so the fallback iteration would not end

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in inspect.get_annotations(cls):
            if name in HOOKS or (name in vars(Distribution) and not name.startswith("_")):
                raise TypeError(
                    f"{cls.__name__} cannot have a parameter {name!r}: every distribution uses that name"
                )
        adopt_formulas(cls, Distribution)
        frozen_pytree(cls)
        # The two below freeze it instead, so that a `@dataclass(frozen=True)` on top does no harm.
        del cls.__setattr__, cls.__delattr__

    def __setattr__(self, name: str, value: Any) -> None:
        raise dataclasses.FrozenInstanceError(f"cannot assign to field {name!r}")

    def __delattr__(self, name: str) -> None:
        raise dataclasses.FrozenInstanceError(f"cannot delete field {name!r}")

    def __post_init__(self) -> None:
        kind = type(self)
        lacking = [
            f"{name}({argument})"
            for name, argument in REQUIRED.items()
            if getattr(kind, f"_{name}") is getattr(Distribution, f"_{name}")
        ]
        if lacking:
            raise TypeError(f"{kind.__name__} must define {' and '.join(lacking)} to be a distribution")
        if not vars(self):
            raise TypeError(
                f"{kind.__name__} needs a parameter: declare each as a field, as in `loc: jax.Array`"
            )
        for name, value in vars(self).items():
            if not isinstance(value, Distribution):
                self.__dict__[name] = as_array(value)
        _ = self.shape
        check_paired(False, **{name: getattr(value, "shape", ()) for name, value in vars(self).items()})

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the batch."""
        return common_shape(**{name: getattr(value, "shape", ()) for name, value in vars(self).items()})

    @awaited
    def __getitem__(self, index: Any) -> Self:
        """The forecasts at an index of the batch."""
        dtype = self._dtype
        return jax.tree.map(lambda leaf: jnp.broadcast_to(jnp.asarray(leaf, dtype), self.shape)[index], self)

    def log_prob(self, y: ArrayLike) -> Array:
        """The log density at y, or the log probability where y is a point mass."""
        return self._at("_log_prob", "y", y)

    def cdf(self, y: ArrayLike) -> Array:
        """P(Y ≤ y)."""
        return self._at("_cdf", "y", y)

    def quantile(self, q: ArrayLike) -> Array:
        """The value below which a share q of the probability lies."""
        return self._at("_quantile", "q", q)

    def mean(self) -> Array:
        """The expected value."""
        return self._summary("_mean")

    def variance(self) -> Array:
        """The expected squared distance from the mean."""
        return self._summary("_variance")

    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> Array:
        """Draws of shape `shape + self.shape`, differentiable in the parameters."""
        dtype = self._dtype
        size = (*np.atleast_1d(np.asarray(shape, int)).tolist(), *self.shape)
        return self.quantile(jax.random.uniform(key, size, dtype, minval=jnp.finfo(dtype).epsneg))

    def to_numpyro(self) -> Any:
        """The same distribution as a NumPyro one."""
        from jaxpost.distributions._numpyro import Adaptor

        return Adaptor(self)

    @property
    def _dtype(self) -> np.dtype:
        return float_dtype(*jax.tree.leaves(self))

    def _at(self, method: str, argument: str, value: Any) -> Array:
        value = as_array(value)
        shapes = {argument: np.shape(value), "forecast": self.shape}
        common_shape(**shapes)
        if argument in ("obs", "y"):  # a column of levels or thresholds is meant for every case
            check_paired(argument == "obs", **shapes)
        return self._evaluate(method, value)

    def _summary(self, method: str) -> Array:
        return self._evaluate(method)

    def _evaluate(self, method: str, *values: Any) -> Array:
        return _evaluate(self._pruned(), method, *values)

    def _call(self, method: str, *values: Array) -> Array:
        """Call a method below with parameters of one dtype and shape, free of NaN."""
        leaves, structure = jax.tree.flatten(self)

        arrays = as_floats(*values, *leaves)
        valid = jax.tree.unflatten(structure, arrays[len(values) :])._valid()

        def clean_call(_: Array, *arrays: Array) -> Array:
            function = getattr(jax.tree.unflatten(structure, arrays[len(values) :]), method)
            if method not in _LIMITS:
                return function(*arrays[: len(values)])
            y, (first, last) = arrays[0], _LIMITS[method]
            result = function(jnp.where(jnp.isinf(y), 0, y))
            return jnp.where(jnp.isinf(y), jnp.where(y < 0, first, last), result)

        return skip_missing(clean_call, jnp.where(valid, 0, jnp.nan), *arrays)

    def _pruned(self) -> Self:
        """The same distribution without the leaves whose work can be skipped."""
        return self

    def _replace(self, **fields: Any) -> Self:
        """A copy that skips the constructor's checks."""
        instance = object.__new__(type(self))
        instance.__dict__.update(vars(self) | fields)
        return instance

    def _pit_range(self, y: Any) -> tuple[Array, Array]:
        """The probability integral transform is uniform between these."""
        return self._at("_cdf_below", "obs", y), self._at("_cdf", "obs", y)

    def _end_masses(self) -> tuple[Array, Array]:
        """The probabilities of the lowest value and of the highest."""
        if not self._has_point_masses:
            return (jnp.zeros(self.shape, self._dtype),) * 2
        lowest, highest = self._support()
        return self.cdf(lowest), 1 - self._at("_cdf_below", "y", highest)

    _has_point_masses = False
    _has_exact_tails = False  # whether `_tails` and `_quantile_between` keep their digits near level 1

    @property
    def _has_span(self) -> bool:
        return type(self)._span is not Distribution._span

    def _valid(self) -> Array:
        """Where the parameters are allowed. The methods below may take it that they are."""
        return jnp.array(True)

    def _support(self) -> tuple[Any, Any]:
        return -math.inf, math.inf

    def _is_point_mass(self, y: Array) -> Array:
        """Where `_log_prob` gives a probability, and not a density."""
        return jnp.zeros(jnp.shape(y), bool)

    def _span(self, y: Array) -> Span:
        """For integrands that have a kink at y."""
        raise NotImplementedError

    def _levels(self, dtype: Any) -> Levels:
        return levels_of(self, dtype)

    def _tail_growth(self, dtype: Any) -> tuple[Any, Any]:
        """See `Levels.growth`."""
        return measure_growth(self, dtype)

    def _tails(self, y: Array) -> tuple[Array, Array]:
        """The probabilities below and above y."""
        below = self._cdf(y)
        return below, 1 - below

    def _log_tails(self, y: Array) -> tuple[Array, Array]:
        return self._log_cdf(y), log_probability(self._tails(y)[1])

    def _quantile_between(self, below: Array, above: Array) -> Array:
        """The value with these probabilities, both positive, on its two sides."""
        limits = jnp.finfo(below.dtype)
        return self._quantile(clip(below, limits.tiny, 1 - limits.epsneg))

    def _log_cdf(self, y: Array) -> Array:
        return log_probability(self._cdf(y))

    def _log_prob(self, y: Array) -> Array:
        raise NotImplementedError

    def _cdf(self, y: Array) -> Array:
        raise NotImplementedError

    def _cdf_below(self, y: Array) -> Array:
        """P(Y < y)."""
        return self._cdf(y)

    def _quantile(self, q: Array) -> Array:
        raise NotImplementedError

    def _mean(self) -> Array:
        return moments(self)[0]

    def _variance(self) -> Array:
        return moments(self)[1]

    def _crps(self, y: Array) -> Array:
        return crps(self, y)

    def _crps_above(self, y: Array, threshold: Array) -> Array:
        """The threshold-weighted CRPS. See `_above` for what it may take for granted."""
        return crps(self, y, threshold)

    def _censored_crps(self, y: Array, bounds: dict[int, Any]) -> Array | None:
        """A closed form, if there is one, for y within the bounds. Their keys are −1 (lower) and 1."""
        return None


@awaited
@functools.partial(jax.jit, static_argnums=1)
def _evaluate(forecast: Distribution, method: str, *values: Array) -> Array:
    return forecast._call(method, *values)


class Joint:
    """Marks a forecast for several quantities at once, which is not a `Distribution`."""


def refuse_joint(forecast: Any) -> None:
    if isinstance(forecast, Joint):
        raise TypeError(
            f"forecast must be for one quantity, and a {type(forecast).__name__} is joint: "
            "pass forecast.marginal() to take each lead alone"
        )


def check_forecast(forecast: Any) -> None:
    refuse_joint(forecast)
    if not isinstance(forecast, Distribution):
        raise TypeError(
            f"forecast must be a distribution, and comes after obs; got {type(forecast).__name__}. "
            "Wrap ensemble members in jaxpost.distributions.Ensemble."
        )
