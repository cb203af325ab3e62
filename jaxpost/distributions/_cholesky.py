"""Normal distributions over k leads, in the two forms of Muschinski, Mayr, Simon and Zeileis."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpost._numerics.arrays import as_array, as_floats, common_shape, float_dtype
from jaxpost._numerics.mistakes import check_paired
from jaxpost._runtime.waiting import awaited
from jaxpost.distributions._autoregression import Autoregression
from jaxpost.distributions._base import Joint
from jaxpost.distributions._normal import Normal
from jaxpost.distributions._pytree import frozen_pytree


class MultivariateNormal(Joint):
    """A batch of joint forecasts for k leads: the base of `ModifiedCholesky` and `BasicCholesky`.

    Every method broadcasts its argument against the batch. A case with NaN or an invalid value
    in any parameter gives NaN for all its leads, and a zero gradient.
    """

    loc: Array
    __iter__ = None  # indexing a JAX array never runs out, so the fallback iteration would not end

    def __post_init__(self) -> None:
        self.__dict__.update({name: as_array(value) for name, value in vars(self).items()})
        _, (name, shape), (band_name, band) = ((name, np.shape(value)) for name, value in vars(self).items())
        count = _lead_count(self.loc)
        if shape[-1:] != (count,):
            raise ValueError(f"{name} must be (..., k), with k = {count} as in loc; got {shape}")
        if band[-2:-1] != (count,) or band[-1] == 0:
            raise ValueError(
                f"{band_name} must be (..., k, r), with k = {count} as in loc and r ≥ 1; got {band}"
            )
        _ = self.shape

    @classmethod
    def from_covariance(cls, loc: ArrayLike, covariance: ArrayLike) -> Self:
        """From `covariance` (..., k, k). A case is NaN unless that is symmetric and positive definite."""
        loc, covariance = as_floats(loc, covariance)
        count = _lead_count(loc)
        if covariance.shape[-2:] != (count, count):
            raise ValueError(
                f"covariance must be (..., k, k), with k = {count} as in loc; got {covariance.shape}"
            )
        common_shape(**{"loc (batch)": loc.shape[:-1], "covariance (batch)": covariance.shape[:-2]})
        return _from_covariance(ModifiedCholesky if cls is MultivariateNormal else cls, loc, covariance)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the batch, without the leads."""
        parts = zip(vars(self).items(), (1, 1, 2), strict=True)
        return common_shape(**{f"{name} (batch)": np.shape(value)[:-axes] for (name, value), axes in parts})

    @awaited
    def __getitem__(self, index: Any) -> Self:
        """The forecasts at an index of the batch. `select` picks leads."""
        index = index if isinstance(index, tuple) else (index,)
        parts = zip(as_floats(*vars(self).values()), (1, 1, 2), strict=True)
        return type(self)(
            *(
                jnp.broadcast_to(x, self.shape + x.shape[-axes:])[(*index, *[slice(None)] * axes)]
                for x, axes in parts
            )
        )

    def log_prob(self, y: ArrayLike) -> Array:
        """The log density at y (..., k), in O(k r). It is NaN if any lead of y is."""
        return self._at("log_prob", "y", y)

    def log_prob_observed(self, y: ArrayLike) -> Array:
        """The log marginal density of the leads of y that are not NaN, in O(k r²). It is NaN if all are."""
        return self._at("log_prob_observed", "y", y)

    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> Array:
        """Draws of shape `shape + self.shape + (k,)`, differentiable in the parameters."""
        return _sample(self, key, tuple(np.atleast_1d(np.asarray(shape, int)).tolist()))

    def mean(self) -> Array:
        """(..., k)."""
        return _evaluate(self, "mean")

    def variance(self) -> Array:
        """(..., k): the diagonal of the covariance."""
        return _evaluate(self, "variances")

    def covariance(self) -> Array:
        """(..., k, k)."""
        return _evaluate(self, "covariance", (False,))

    def correlation(self) -> Array:
        """(..., k, k)."""
        return _evaluate(self, "covariance", (True,))

    def marginal(self) -> Normal:
        """Each lead alone, as a batch (..., k) that every univariate score and diagnostic takes."""
        return Normal(*_evaluate(self, "margins"))

    def select(self, leads: Sequence[int]) -> Self:
        """The joint distribution of the leads at these positions, in the order given."""
        return _evaluate(self, "select", (lead_positions("leads", leads, self.loc.shape[-1]),))

    def conditional(self, leads: Sequence[int], values: ArrayLike) -> Self:
        """The joint distribution of the other leads, in their order, given `values` (..., len(leads))."""
        positions = lead_positions("leads", leads, self.loc.shape[-1])
        if len(positions) == self.loc.shape[-1]:
            raise ValueError(f"leads must leave at least one of the {len(positions)} leads to forecast")
        return _evaluate(self, "conditional", (positions,), self._checked("values", values, len(positions)))

    def to_modified(self) -> "ModifiedCholesky":
        return _convert(self, ModifiedCholesky)

    def to_basic(self) -> "BasicCholesky":
        return _convert(self, BasicCholesky)

    def to_numpyro(self) -> Any:
        """The same distribution as a NumPyro one, whose event is the k leads."""
        from jaxpost.distributions._numpyro import JointAdaptor

        return JointAdaptor(self)

    def _checked(self, argument: str, value: Any, count: int) -> Any:
        value = as_array(value)
        if np.shape(value)[-1:] != (count,):
            raise ValueError(
                f"{argument} must be (..., {count}), with a value for each lead; got {np.shape(value)}"
            )
        cases = {f"{argument} (without its last axis)": np.shape(value)[:-1], "forecast": self.shape}
        common_shape(**cases)
        check_paired(False, **cases)
        return value

    def _at(self, method: str, argument: str, value: Any) -> Array:
        return _evaluate(self, method, (), self._checked(argument, value, self.loc.shape[-1]))

    def _correlations(self, pairs: tuple[tuple[int, ...], ...]) -> Array:
        return _evaluate(self, "correlations", (pairs,))

    def _autoregression(self, *values: Array) -> Autoregression:
        """In the dtype of the parameters and these values."""
        dtype = float_dtype(*vars(self).values(), *values)
        loc, *parts, valid = Autoregression.cleaned(*(jnp.asarray(x, dtype) for x in vars(self).values()))
        return Autoregression(loc, *self._as_modified(*parts), valid)

    @classmethod
    def _of(cls, model: Autoregression) -> Any:
        parts = zip((model.loc, *cls._from_modified(model.variance, model.slopes)), (1, 1, 2), strict=True)
        return cls(*(model.masked(*part) for part in parts))

    @staticmethod
    def _as_modified(positive: Array, band: Array) -> tuple[Array, Array]:
        return positive, band

    @staticmethod
    def _from_modified(variance: Array, slopes: Array) -> tuple[Array, Array]:
        return variance, slopes


@frozen_pytree
class ModifiedCholesky(MultivariateNormal):
    """Each lead regressed on those before it: `y_j − μ_j = Σ_l φ_{j−l,j} (y_{j−l} − μ_{j−l}) + √ψ_j z_j`.

    `loc` μ and `innovation_variance` ψ > 0 are (..., k). `dependence` is a band (..., k, r) that
    holds φ_{j−l,j} at [..., j, l − 1]. Longer lags are 0, and entries with j < l are ignored.
    """

    loc: Array
    innovation_variance: Array
    dependence: Array


@frozen_pytree
class BasicCholesky(MultivariateNormal):
    """The inverse Cholesky factor: `z_j = Σ_{i≤j} λ_ij (y_i − μ_i)` are independent standard normals.

    `loc` μ and `diagonal` λ_jj > 0 are (..., k). `off_diagonal` is a band (..., k, r) that holds
    λ_{j−l,j} at [..., j, l − 1]. Longer lags are 0, and entries with j < l are ignored.
    """

    loc: Array
    diagonal: Array
    off_diagonal: Array

    @staticmethod
    def _as_modified(positive: Array, band: Array) -> tuple[Array, Array]:
        return positive**-2, -band / positive[..., None]

    @staticmethod
    def _from_modified(variance: Array, slopes: Array) -> tuple[Array, Array]:
        diagonal = jax.lax.rsqrt(variance)
        return diagonal, -slopes * diagonal[..., None]


def _lead_count(loc: Any) -> int:
    if np.shape(loc)[-1:] in ((), (0,)):
        raise ValueError(f"loc must be (..., k), with at least one lead; got {np.shape(loc)}")
    return np.shape(loc)[-1]


def lead_positions(argument: str, leads: Any, count: int) -> tuple[int, ...]:
    """Check a static list of leads. Negative positions count from the end."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(leads)):
        raise TypeError(
            f"{argument} sets the shape of the result, so it cannot be traced: close over it instead"
        )
    index = np.asarray(leads)
    if (
        index.ndim != 1
        or index.dtype.kind not in "iu"
        or not index.size
        or index.min() < -count
        or index.max() >= count
    ):
        raise ValueError(f"{argument} must be a list of positions from 0 to {count - 1}; got {leads!r}")
    positions = tuple((index % count).tolist())
    if len(set(positions)) < len(positions):
        raise ValueError(f"{argument} must not name a lead twice; got {leads!r}")
    return positions


def check_joint(forecast: Any) -> None:
    if not isinstance(forecast, MultivariateNormal):
        raise TypeError(
            f"forecast must be a ModifiedCholesky or a BasicCholesky; got {type(forecast).__name__}"
        )


@awaited
@functools.partial(jax.jit, static_argnums=(1, 2))
def _evaluate(forecast: MultivariateNormal, method: str, settings: tuple = (), *values: Array) -> Any:
    model = forecast._autoregression(*values)
    result = getattr(model, method)(*(jnp.asarray(value, model.loc.dtype) for value in values), *settings)
    return forecast._of(result) if isinstance(result, Autoregression) else result


@awaited
@functools.partial(jax.jit, static_argnums=2)
def _sample(forecast: MultivariateNormal, key: Array, shape: tuple[int, ...]) -> Array:
    return forecast._autoregression().sample(key, shape)


@awaited
@functools.partial(jax.jit, static_argnums=1)
def _convert(forecast: MultivariateNormal, form: type[MultivariateNormal]) -> Any:
    return form._of(forecast._autoregression())


@awaited
@functools.partial(jax.jit, static_argnums=0)
def _from_covariance(form: type[MultivariateNormal], loc: Array, covariance: Array) -> Any:
    # The mean joins afterwards, so that a covariance which many cases share is stored once.
    return dataclasses.replace(form._of(Autoregression.from_covariance(covariance)), loc=loc)
