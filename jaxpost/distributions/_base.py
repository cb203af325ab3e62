"""What all distributions share: pytree structure, dtypes, shape checks and missing values."""

import dataclasses
import functools
from typing import Any, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpost._numerics.arrays import as_array, as_floats, common_shape, float_dtype, skip_missing

_Class = TypeVar("_Class", bound=type)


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


class Distribution:
    """A batch of forecast distributions for one quantity.

    Every method broadcasts its argument against the batch. A case with NaN in a parameter or in
    the argument gives NaN, and a zero gradient.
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
        return _evaluate(self, "_mean")

    def variance(self) -> Array:
        return _evaluate(self, "_variance")

    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> Array:
        """Draws of shape `shape + self.shape`, differentiable in the parameters."""
        dtype = self._dtype
        size = (*np.atleast_1d(np.asarray(shape, int)).tolist(), *self.shape)
        return self.quantile(jax.random.uniform(key, size, dtype, minval=jnp.finfo(dtype).epsneg))

    def to_numpyro(self) -> Any:
        """The same distribution as a NumPyro one."""
        raise NotImplementedError

    @property
    def _dtype(self) -> np.dtype:
        return float_dtype(*jax.tree.leaves(self))

    def _at(self, method: str, argument: str, value: Any) -> Array:
        value = as_array(value)
        common_shape(**{argument: np.shape(value), "forecast": self.shape})
        return _evaluate(self, method, value)

    def _call(self, method: str, *values: Array) -> Array:
        """Call a method below with parameters of one dtype and shape, free of NaN."""
        leaves, structure = jax.tree.flatten(self)

        def clean_call(*arrays: Array) -> Array:
            return getattr(jax.tree.unflatten(structure, arrays[len(values) :]), method)(
                *arrays[: len(values)]
            )

        return skip_missing(clean_call, *as_floats(*values, *leaves))

    def _pit_range(self, y: Any) -> tuple[Array, Array]:
        """The probability integral transform is uniform between these."""
        return self._at("_cdf_below", "obs", y), self._at("_cdf", "obs", y)

    _has_point_masses = False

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


@functools.partial(jax.jit, static_argnums=1)
def _evaluate(forecast: Distribution, method: str, *values: Array) -> Array:
    return forecast._call(method, *values)


def check_forecast(forecast: Any) -> None:
    if not isinstance(forecast, Distribution):
        raise TypeError(
            f"forecast must be a distribution, and comes after obs; got {type(forecast).__name__}. "
            "Wrap ensemble members in jaxpost.distributions.Ensemble."
        )
