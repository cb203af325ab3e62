"""The censored model's location and scale at each pixel, as functions of the forecast round it."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpost._numerics.arrays import power
from jaxpost._numerics.linalg import dense
from jaxpost._runtime.lean import lean_jit
from jaxpost._runtime.records import saved_as
from jaxpost._runtime.tracing import host_or_traced
from jaxpost.storms._smoothing import smooth
from jaxpost.storms._tobit import log_density, maximise

SCALES = (24.0, 60.0, 144.0)  # km
_PRIOR_SD = 10.0  # of a standardised coefficient: it only settles what the data leave open


def root(rain: Any) -> Any:
    """NaN for what is no amount of rain."""
    if not isinstance(rain, jax.core.Tracer):
        return np.sqrt(rain)
    valid = jnp.isfinite(rain) & (rain >= 0)
    return jnp.where(valid, power(jnp.where(valid, rain, 0), 0.5), jnp.nan)


def predictors(forecast: Any, places: np.ndarray, scales: tuple[float, ...]) -> Any:
    """(n, 1 + scales): `√forecast`, and the root of its smooth at each scale."""
    own = root(forecast)
    return host_or_traced(own).stack([own, *(root(smooth(own, places, scale)) for scale in scales)], 1)


def _linear(loc: Array, log_scale: Array, highest: Array, columns: Array) -> tuple[Array, Array]:
    middle = columns[..., 1 + (columns.shape[-1] - 1) // 2]
    return loc[0] + dense.dot(columns, loc[1:]), log_scale[0] + log_scale[1] * jnp.minimum(middle, highest)


@saved_as("storm_regression")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Regression:
    """The location and the log scale of `√obs`, before a storm's own shifts."""

    loc: Array
    """(2 + scales,): the intercept, and the slopes on `√forecast` and on the root of each smooth."""
    log_scale: Array
    """(2,): the intercept, and the slope on the root of the middle smooth."""
    highest: Array
    """The most that this root was in training. Beyond that the scale is held, as it would run away."""
    scales: tuple[float, ...] = dataclasses.field(metadata={"static": True})
    """The standard deviation of each smooth, in km."""
    spacing: float = dataclasses.field(metadata={"static": True})
    """The width of a training pixel, in km."""

    def columns(self, forecast: Any, places: np.ndarray, spacing: float) -> Any:
        """The `predictors` of a new storm. Finer pixels are first averaged to the size of those in training.

        The root of a mean is more than the mean of the roots, so small cells would otherwise count for less.
        """
        if spacing < 0.9 * self.spacing:
            forecast = smooth(forecast, places, math.sqrt((self.spacing**2 - spacing**2) / 12))
        return predictors(forecast, places, self.scales)

    @jax.jit
    def at(self, columns: Array) -> tuple[Array, Array]:
        """The location (..., n) and the scale (..., n), which are NaN where the forecast is."""
        missing = jnp.isnan(columns).any(-1)
        loc, log_scale, highest = (
            each.astype(columns.dtype) for each in (self.loc, self.log_scale, self.highest)
        )
        loc, log_scale = _linear(loc, log_scale, highest, jnp.where(missing[..., None], 0, columns))
        return jnp.where(missing, jnp.nan, loc), jnp.where(missing, jnp.nan, jnp.exp(log_scale))


class Mixture(NamedTuple):
    """For each storm, the distribution of `(√obs − loc) / scale` before censoring: normals (s, nodes)."""

    log_weight: Any
    mean: Any
    log_sd: Any


def _log_likelihood(coef: Array, data: tuple[Array, Array, Array, Mixture]) -> Array:
    roots, columns, used, errors = data
    loc, log_scale = _linear(coef[:-2], coef[-2:], jnp.asarray(jnp.inf, coef.dtype), columns)
    log_weight, mean, log_sd = (each.T[..., None] for each in errors)
    parts = log_weight + log_density(roots, loc + jnp.exp(log_scale) * mean, log_scale + log_sd)
    total = (used * jax.nn.logsumexp(parts, 0)).sum() - (coef**2).sum() / (2 * _PRIOR_SD**2)
    return total / jnp.maximum(used.sum(), 1)


@lean_jit()
def fit_regression(roots: Array, columns: Array, errors: Mixture) -> tuple[dict[str, Array], Array]:
    """The arrays of a `Regression` of pixels (s, m), as if independent, and whether it converged."""
    used = jnp.isfinite(roots) & jnp.isfinite(columns).all(-1)
    roots, columns = jnp.where(used, roots, 0), jnp.where(used[..., None], columns, 0)
    # In these units the solver takes the same steps for rain in mm and in metres.
    unit = jnp.where(roots.any(), roots.sum() / jnp.maximum((roots > 0).sum(), 1).astype(roots.dtype), 1)
    units = unit ** jnp.array([1] + [0.5] * (columns.shape[-1] - 1), roots.dtype)
    data = roots / unit, columns / units, used.astype(roots.dtype), errors
    start = jnp.zeros((columns.shape[-1] + 3, 1), roots.dtype)
    coef, converged = maximise(_log_likelihood, start, jax.tree.map(lambda leaf: leaf[..., None], data))
    coef, middle = coef[:, 0], 1 + (columns.shape[-1] - 1) // 2
    loc = unit * coef[:-2].at[1:].divide(units)
    log_scale = jnp.stack([coef[-2] + jnp.log(unit), coef[-1] / units[middle]])
    return {"loc": loc, "log_scale": log_scale, "highest": columns[..., middle].max()}, converged[0]
