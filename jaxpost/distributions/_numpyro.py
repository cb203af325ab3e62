"""Any distribution as a NumPyro one. Only `to_numpyro` imports this module."""

from typing import Any

import numpy as np
import numpyro.distributions
from jax import Array
from jax.core import Tracer
from numpyro.distributions import constraints


def _everywhere_finite(bound: Any) -> bool:
    """A traced bound may be infinite, and then no transform leads onto it."""
    return not isinstance(bound, Tracer) and bool(np.isfinite(np.asarray(bound)).all())


class Adaptor(numpyro.distributions.Distribution):
    """Hands each call to `forecast`. With a point mass it can be observed, but not a latent site of NUTS."""

    pytree_data_fields = ("forecast",)

    def __init__(self, forecast: Any) -> None:
        self.forecast = forecast
        super().__init__(batch_shape=forecast.shape)

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> Any:
        lower, upper = self.forecast._support()
        if _everywhere_finite(lower):
            closed = _everywhere_finite(upper)
            return constraints.interval(lower, upper) if closed else constraints.greater_than_eq(lower)
        return constraints.less_than_eq(upper) if _everywhere_finite(upper) else constraints.real

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.forecast.sample(key, sample_shape)

    def log_prob(self, value: Array) -> Array:
        return self.forecast.log_prob(value)

    def cdf(self, value: Array) -> Array:
        return self.forecast.cdf(value)

    def icdf(self, q: Array) -> Array:
        return self.forecast.quantile(q)

    @property
    def mean(self) -> Array:
        return self.forecast.mean()

    @property
    def variance(self) -> Array:
        return self.forecast.variance()


class JointAdaptor(numpyro.distributions.Distribution):
    """Hands each call to a joint `forecast`, so that no k × k matrix is built or factorised."""

    pytree_data_fields = ("forecast",)
    support = constraints.real_vector
    has_rsample = True

    def __init__(self, forecast: Any) -> None:
        self.forecast = forecast
        super().__init__(batch_shape=forecast.shape, event_shape=forecast.loc.shape[-1:])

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

    @property
    def covariance_matrix(self) -> Array:
        return self.forecast.covariance()
