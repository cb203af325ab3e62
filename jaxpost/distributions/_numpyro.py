"""Any distribution as a NumPyro one. Only `to_numpyro` imports this module."""

from typing import Any

import jax
import numpy as np
import numpyro.distributions
from jax import Array
from numpyro.distributions import batch_util, constraints

from jaxpost._numerics.arrays import float_dtype
from jaxpost._runtime.tracing import host_or_traced
from jaxpost.distributions._numpyro_support import support_between


class _Forwarding(numpyro.distributions.Distribution):
    """Hands each call to `forecast`."""

    pytree_data_fields = ("forecast",)

    def __init__(self, forecast: Any, event_axes: tuple[int, ...], event_shape: tuple[int, ...]) -> None:
        # NumPyro's scan puts time before each parameter's axes, so all must have the batch's rank.
        leaves, structure = jax.tree.flatten(forecast)
        dtype, aligned = float_dtype(*leaves), []
        for leaf, axes in zip(leaves, event_axes, strict=True):
            lacking = len(forecast.shape) + axes - np.ndim(leaf)
            aligned.append(host_or_traced(leaf).asarray(leaf, dtype)[(None,) * lacking])
        self.forecast = jax.tree.unflatten(structure, aligned)
        super().__init__(forecast.shape, event_shape)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.forecast.sample(key, sample_shape)

    def log_prob(self, value: Array) -> Array:
        return self.forecast.log_prob(value)

    @property
    def mean(self) -> Array:
        return self.forecast.mean()

    @property
    def variance(self) -> Array:
        return self.forecast.variance()


class Adaptor(_Forwarding):
    """With a point mass it can be observed, but not a latent site of NUTS."""

    def __init__(self, forecast: Any) -> None:
        super().__init__(forecast, (0,) * len(jax.tree.leaves(forecast)), ())

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> Any:
        return support_between(*self.forecast._support())

    def cdf(self, value: Array) -> Array:
        return self.forecast.cdf(value)

    def icdf(self, q: Array) -> Array:
        return self.forecast.quantile(q)


class JointAdaptor(_Forwarding):
    """No k × k matrix is built or factorised."""

    support = constraints.real_vector
    has_rsample = True

    def __init__(self, forecast: Any) -> None:
        super().__init__(forecast, (1, 1, 2), forecast.loc.shape[-1:])

    @property
    def covariance_matrix(self) -> Array:
        return self.forecast.covariance()


batch_util.promote_batch_shape.register(_Forwarding, lambda stacked: type(stacked)(stacked.forecast))
