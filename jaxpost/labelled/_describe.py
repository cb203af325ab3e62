"""Reduce forecast distributions to the numbers that tables hold."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpost._runtime import chunks
from jaxpost.distributions import Distribution

_ROWS_PER_CHUNK = 2048


class Description(NamedTuple):
    crps: np.ndarray
    mean: np.ndarray
    quantiles: np.ndarray
    above: np.ndarray
    """The probability of exceeding each threshold."""
    pit: tuple[np.ndarray, np.ndarray]
    """The probability below the obs, without and with any mass at it."""


def _describe_chunk(_: None, chunk: tuple[Array, Distribution], levels: Array, thresholds: Array) -> Any:
    obs, forecast = chunk
    quantiles, below = forecast.quantile(levels[:, None]), forecast.cdf(thresholds[:, None])
    return (
        forecast._at("_crps", "obs", obs),
        forecast.mean(),
        quantiles.T,
        1 - below.T,
        forecast._pit_range(obs),
    )


def describe(
    obs: np.ndarray, forecast: Distribution, levels: Sequence[float], thresholds: Sequence[float] = ()
) -> Description:
    """Every leaf of `forecast` has the rows as its first axis."""
    shared = np.array(levels, float), np.array(thresholds, float)
    result = chunks.map_chunks(
        _describe_chunk, None, (obs, forecast), shape=obs.shape, size=_ROWS_PER_CHUNK, shared=shared
    )
    return Description(*jax.tree.map(np.asarray, result))


def _moments_chunk(_: None, forecast: Distribution) -> tuple[Array, Array]:
    return forecast.mean(), forecast.variance() ** 0.5


def mean_and_deviation(forecast: Distribution) -> tuple[np.ndarray, np.ndarray]:
    result = chunks.map_chunks(_moments_chunk, None, forecast, shape=forecast.shape, size=_ROWS_PER_CHUNK)
    return jax.tree.map(np.asarray, result)


def take_rows(tree: Any, index: np.ndarray | tuple[np.ndarray, ...]) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], tree)
