"""An ensemble as a distribution, so that every score and diagnostic takes raw forecasts too."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpost._numerics.arrays import as_array, as_floats, common_shape, magnitude, ratio
from jaxpost._numerics.mistakes import check_paired
from jaxpost._numerics.sorting import pair_distance_sum
from jaxpost._numerics.thresholds import as_stored
from jaxpost.distributions._above import at_least
from jaxpost.distributions._base import Distribution, check_forecast


def check_members(obs: Any, members: Any, event_axes: int = 0) -> tuple[int, ...]:
    """Check that `members` is `obs` with a member axis, and return the shape of the cases."""
    obs_shape, shape = np.shape(obs), np.shape(members)
    split = len(obs_shape) - event_axes
    axis = len(shape) - event_axes - 1
    if split < 0 or axis < split or shape[axis + 1 :] != obs_shape[split:] or 0 in shape[axis:]:
        layout = "obs (..., k) and members (..., m, k)" if event_axes else "obs (...) and members (..., m)"
        raise ValueError(
            f"members needs a member axis: expected {layout}; got obs {obs_shape}, members {shape}"
        )
    cases = {"obs": obs_shape[:split], "members (without the member axis)": shape[:axis]}
    check_paired(**cases)
    return common_shape(**cases)


def check_cases(obs: Any, forecast: Any) -> None:
    """Check that `forecast` is a distribution and, if it is an ensemble, that it has a member axis."""
    check_forecast(forecast)
    if isinstance(forecast, Ensemble):
        check_members(as_array(obs), forecast.members)
    else:
        check_paired(obs=np.shape(obs), forecast=forecast.shape)


def centre(members: Array, present: Array, axis: int) -> tuple[Array, Array]:
    """The members' mean, with `axis` kept, and their deviations: 0 for those that are not present.

    Measured from one of the members, equal members deviate by exactly 0, and not by rounding.
    """
    anchor = lax.stop_gradient(jnp.where(present, members, -jnp.inf).max(axis, keepdims=True))
    anchor = jnp.where(jnp.isfinite(anchor), anchor, 0)
    shifted = jnp.where(present, members - anchor, 0)
    mean = ratio(shifted.sum(axis, keepdims=True), present.sum(axis, keepdims=True).astype(members.dtype), 0)
    return anchor + mean, jnp.where(present, shifted - mean, 0)


def ensemble_crps(y: Array, members: Array, *, fair: bool = False, network: bool = False) -> Array:
    errors = members - y[..., None]  # small numbers, so that the sums below do not cancel in float32
    present = ~jnp.isnan(errors)
    count = present.sum(-1).astype(errors.dtype)
    distance = magnitude(jnp.where(present, errors, 0)).sum(-1)
    return ratio(distance, count) - ratio(pair_distance_sum(errors, network), count * (count - fair))


class Ensemble(Distribution):
    """Equally likely `members` (..., m). Those that are NaN are left out.

    `cdf` is the share of members at or below a value. `quantile` puts the i-th smallest member
    at i / (m + 1) and interpolates, so that the intervals of a calibrated ensemble have their
    nominal coverage; beyond the outermost members it is constant. `variance` divides by m − 1.
    There is no density.
    """

    members: Array
    _has_point_masses = True

    @property
    def shape(self) -> tuple[int, ...]:
        if np.ndim(self.members) == 0 or np.shape(self.members)[-1] == 0:
            raise ValueError(f"members needs a last axis with a member in it; got {np.shape(self.members)}")
        return np.shape(self.members)[:-1]

    def __getitem__(self, index: Any) -> Self:
        return type(self)(self.members[(*(index if isinstance(index, tuple) else (index,)), slice(None))])

    def _at(self, method: str, argument: str, value: Any) -> Array:
        return super()._at(method, argument, as_stored(value, self.members) if method == "_cdf" else value)

    def _end_masses(self) -> tuple[Array, Array]:
        lowest, highest = jnp.nanmin(self.members, -1), jnp.nanmax(self.members, -1)
        return self.cdf(lowest), (self.members == highest[..., None]).sum(-1) / self._count

    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> Array:
        size = (*np.atleast_1d(np.asarray(shape, int)).tolist(), *self.shape)
        return self._at("_pick", "shape", jax.random.uniform(key, size, self._dtype))

    def to_numpyro(self) -> Any:
        raise TypeError("an ensemble has no density, so it has no NumPyro form")

    def _call(self, method: str, *values: Array) -> Array:
        members, *clean = as_floats(self.members, *values)
        missing = jnp.isnan(members).all(-1)
        for value in clean:
            missing |= jnp.isnan(value)
        result = getattr(Ensemble(members), method)(*(jnp.where(missing, 0.5, value) for value in clean))
        return jnp.where(missing, jnp.nan, result)

    def _pit_range(self, y: Any) -> tuple[Array, Array]:
        check_members(as_array(y), self.members)
        return self._at("_lowest_rank", "obs", y), self._at("_highest_rank", "obs", y)

    @property
    def _present(self) -> Array:
        return ~jnp.isnan(self.members)

    @property
    def _count(self) -> Array:
        return self._present.sum(-1).astype(self.members.dtype)

    def _lowest_rank(self, y: Array) -> Array:
        return (self.members < y[..., None]).sum(-1) / (self._count + 1)

    def _highest_rank(self, y: Array) -> Array:
        return ((self.members <= y[..., None]).sum(-1) + 1) / (self._count + 1)

    def _order_statistics(self, *ranks: Array) -> list[Array]:
        ordered = jnp.nan_to_num(jnp.sort(self.members), posinf=jnp.inf, neginf=-jnp.inf)
        ordered = jnp.expand_dims(ordered, range(ranks[0].ndim + 1 - ordered.ndim))
        last = jnp.maximum(self._count - 1, 0)
        return [
            jnp.take_along_axis(ordered, jnp.clip(r, 0, last).astype(int)[..., None], -1)[..., 0]
            for r in ranks
        ]

    def _pick(self, uniform: Array) -> Array:
        return self._order_statistics(jnp.floor(uniform * self._count))[0]

    def _log_prob(self, y: Array) -> Array:
        raise TypeError("an ensemble has no density, so it has no log score; use the CRPS")

    def _cdf(self, y: Array) -> Array:
        return ratio((self.members <= y[..., None]).sum(-1), self._count)

    def _quantile(self, q: Array) -> Array:
        position = q * (self._count + 1) - 1
        # A level that falls on a member must give that member exactly, as an obs may tie with it.
        miss = lax.stop_gradient(jnp.round(position) - position)
        position += jnp.where(jnp.abs(miss) < 2 * jnp.finfo(q.dtype).eps * (self._count + 1), miss, 0)
        rank = jnp.floor(position)
        low, high = self._order_statistics(rank, rank + 1)
        return jnp.where((q >= 0) & (q <= 1), low + (position - rank) * (high - low), jnp.nan)

    def _mean(self) -> Array:
        return centre(self.members, self._present, -1)[0][..., 0]

    def _variance(self) -> Array:
        deviations = centre(self.members, self._present, -1)[1]
        return ratio((deviations**2).sum(-1), self._count - 1)

    def _crps(self, y: Array) -> Array:
        return ensemble_crps(y, self.members)

    def _crps_above(self, y: Array, threshold: Array) -> Array:
        return ensemble_crps(y, at_least(self.members, threshold[..., None]))
