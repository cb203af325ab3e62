"""Where the obs falls within the forecast."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpost._numerics.arrays import check_count
from jaxpost._runtime.waiting import awaited
from jaxpost.diagnostics._cases import MOST_BINS, line_up
from jaxpost.distributions._base import Distribution, check_forecast, refuse_joint
from jaxpost.distributions._ensemble import Ensemble


@awaited
def pit(obs: ArrayLike, forecast: Distribution, *, key: Array | None = None) -> Array:
    """The probability integral transform `F(obs)` of each case: uniform if the forecast is calibrated.

    At a point mass it is drawn uniformly between `P(Y < obs)` and `P(Y ≤ obs)`, so forecasts that
    have point masses need a `key`. For an ensemble it is the obs's rank, scaled and randomised.
    """
    check_forecast(forecast)
    if key is None and forecast._has_point_masses:
        raise ValueError(
            f"key is needed: the PIT of {type(forecast).__name__} is randomised at its point masses"
        )
    low, high = forecast._pit_range(obs)
    position = 0.5 if key is None else jax.random.uniform(key, low.shape, low.dtype)
    return low + position * (high - low)


@awaited
def pit_histogram(obs: ArrayLike, forecast: Distribution, bins: int = 10) -> Array:
    """Counts (..., bins) of the PIT in equal bins of [0, 1]: flat if the forecast is calibrated.

    A case at a point mass is shared among the bins as its randomised PIT would be on average.
    """
    check_forecast(forecast)
    check_count("bins", bins, maximum=MOST_BINS)
    low, high = forecast._pit_range(obs)
    complete, (low, high) = line_up(obs=low, forecast=high)

    def share_below(edge: Array) -> Array:
        # Dividing only where the edge cuts a point mass keeps a tiny mass out of the gradient.
        cut = (low < edge) & (edge < high)
        share = jnp.where(cut, (edge - low) / jnp.where(cut, high - low, 1), low < edge)
        return jnp.where(edge >= 1, 1, share)

    def count(edges: Array) -> Array:
        return jnp.where(complete, share_below(edges[1]) - share_below(edges[0]), 0).sum(-1)

    # Divided as the ranks are, so that whole ranks land on the edges exactly.
    edges = jnp.arange(bins + 1, dtype=low.dtype) / lax.optimization_barrier(
        jnp.full(bins + 1, bins, low.dtype)
    )
    return jnp.moveaxis(lax.map(count, jnp.stack([edges[:-1], edges[1:]], -1)), 0, -1)


@awaited
def rank_histogram(obs: ArrayLike, members: ArrayLike) -> Array:
    """Counts (..., m + 1) of the rank of obs (..., n) among members (..., n, m).

    Ties are split evenly among the ranks that they could take. A case with members missing is
    spread over the ranks in proportion. Either way, a calibrated ensemble gives a flat histogram.
    """
    refuse_joint(members)
    forecast = Ensemble(members)  # type: ignore[arg-type]
    return pit_histogram(obs, forecast, np.shape(forecast.members)[-1] + 1)
