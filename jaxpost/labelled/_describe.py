"""Reduce forecast distributions to the numbers that tables hold."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpost._numerics import chunks
from jaxpost.distributions import Distribution
from jaxpost.labelled._table import InputError

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
_ROWS_PER_CHUNK = 2048


class Description(NamedTuple):
    crps: np.ndarray
    mean: np.ndarray
    quantiles: np.ndarray


def check_levels(role: str, levels: Sequence[float]) -> None:
    for level in levels:
        if not 0 < level < 1:
            raise InputError(f"{role} must lie between 0 and 1, as 0.9 does; got {level}.")


def quantile_name(level: float) -> str:
    """q05 for 0.05, and q97.5 for 0.975."""
    return f"q{'0' if level < 0.1 else ''}{100 * level:.10g}"


def _describe_chunk(_: None, chunk: tuple[Array, Distribution], levels: Array) -> tuple[Array, ...]:
    obs, forecast = chunk
    return (
        forecast._at("_crps", "obs", obs),
        forecast.mean(),
        jnp.transpose(forecast.quantile(levels[:, None])),
    )


def describe(obs: np.ndarray, forecast: Distribution, levels: Sequence[float]) -> Description:
    """Every leaf of `forecast` has the rows as its first axis."""
    shared = (np.array(levels, float),)
    result = chunks.map_chunks(
        _describe_chunk, None, (obs, forecast), shape=obs.shape, size=_ROWS_PER_CHUNK, shared=shared
    )
    return Description(*map(np.asarray, result))


def take_rows(tree: Any, index: np.ndarray | tuple[np.ndarray, ...]) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], tree)
