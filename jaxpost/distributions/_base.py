"""What all distributions share: pytree structure, dtypes, shape checks and missing values."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpost._numerics.arrays import as_array, as_floats, common_shape, float_dtype, nearly_zero, skip_missing
from jaxpost._numerics.special.elementary import log
from jaxpost._runtime.waiting import awaited

_Class = TypeVar("_Class", bound=type)

# The results for an argument of −∞ and of +∞, which would put 0 · ∞ into a gradient.
_LIMITS = {
    "_log_prob": (-math.inf, -math.inf),
    "_crps": (math.inf, math.inf),
    "_cdf": (0, 1),
    "_cdf_below": (0, 1),
}


@dataclass_transform(frozen_default=True)
def distribution(cls: _Class) -> _Class:
    """Make a frozen dataclass and a pytree. Rebuilding from leaves skips the constructor's checks."""
    dataclasses.dataclass(frozen=True, eq=False)(cls)
    names = [field.name for field in dataclasses.fields(cls)]

    def rebuild(_: None, children: Any) -> Any:
        instance: Any = object.__new__(cls)
        instance.__dict__.update(zip(names, children, strict=True))
        return instance

    jax.tree_util.register_pytree_with_keys(
        cls,
        lambda self: ([(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names], None),
        rebuild,
    )
    return cls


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


class Distribution:
    """A batch of forecast distributions for one quantity.

    Every method broadcasts its argument against the batch. A case with NaN in a parameter or in
    the argument, or with an invalid parameter, gives NaN and a zero gradient.
    """

    __iter__ = None  # indexing a JAX array never runs out, so the fallback iteration would not end

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not isinstance(value, Distribution):
                self.__dict__[name] = as_array(value)
        _ = self.shape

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
        return _evaluate(self._pruned(), "_mean")

    def variance(self) -> Array:
        return _evaluate(self._pruned(), "_variance")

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
        common_shape(**{argument: np.shape(value), "forecast": self.shape})
        return _evaluate(self._pruned(), method, value)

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
        raise NotImplementedError

    def _variance(self) -> Array:
        raise NotImplementedError

    def _crps(self, y: Array) -> Array:
        raise NotImplementedError


def log_probability(p: Array) -> Array:
    """The log, with a zero gradient at 0."""
    return jnp.where(p > 0, log(jnp.where(p > 0, p, nearly_zero(p))), -jnp.inf)


def clip(x: Any, low: Any, high: Any) -> Array:
    """Unlike `jnp.clip`, it gives the whole gradient to one side at a tie: to the bound."""
    return jnp.where(x <= low, low, jnp.where(x >= high, high, x))


def with_ends(q: Array, inside: Callable[[Array], Array], low: Any, high: Any) -> Array:
    """A quantile function, from one for 0 < q < 1 and the ends of the support."""
    interior = (q > 0) & (q < 1)
    ends = jnp.where(q == 0, low, jnp.where(q == 1, high, jnp.nan))
    return jnp.where(interior, inside(jnp.where(interior, q, 0.5)), ends)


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
