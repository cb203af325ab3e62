"""Average forecasts: their parameters if they are of one family, and otherwise their quantiles."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpost._runtime import chunks
from jaxpost.calibration import Calibrated
from jaxpost.distributions import Distribution, Ensemble
from jaxpost.families import Family

QUANTILES = 100
_ROWS_PER_CHUNK = 2048


def _quantiles(_: None, forecast: Distribution) -> Array:
    return forecast.quantile(((np.arange(QUANTILES) + 0.5) / QUANTILES).astype(forecast._dtype)[:, None]).T


def _forecast(family: Family | None, values: Array) -> Distribution:
    if family is None:
        return Ensemble(values)
    forecast = family._of_values(dict(zip(family._names, values.T, strict=True)))
    is_known = ~jnp.isnan(values).any(1)
    return jax.tree.map(lambda leaf: jnp.where(is_known, leaf, jnp.nan).astype(values.dtype), forecast)


def _crps(family: Family | None, chunk: tuple[Array, Array]) -> Array:
    return _forecast(family, chunk[1])._at("_crps", "obs", chunk[0])


def pairs(count: int) -> list[tuple[int, int]]:
    return list(itertools.combinations(range(count), 2))


class Mixer(NamedTuple):
    """For flat rows. A forecast is held as values (rows, k) that can be averaged."""

    family: Family | None

    def _map(self, kernel: Any, batch: Any, rows: int) -> Any:
        settings = None if kernel is _quantiles else self.family
        return jax.tree.map(
            np.asarray, chunks.map_chunks(kernel, settings, batch, shape=(rows,), size=_ROWS_PER_CHUNK)
        )

    def values(self, result: Calibrated) -> np.ndarray:
        """They are 0 where there is no forecast."""
        if self.family is None:
            return np.nan_to_num(self._map(_quantiles, result.forecast, len(result.status)))
        return np.nan_to_num(np.stack([result.parameters[name] for name in self.family._names], 1))

    def forecast(self, values: np.ndarray) -> tuple[Distribution, dict[str, np.ndarray] | None]:
        """And the family's parameters by name."""
        parameters = None if self.family is None else dict(zip(self.family._names, values.T, strict=True))
        return self._map(_forecast, values, len(values)), parameters

    def scores(self, obs: np.ndarray, parts: Sequence[np.ndarray]) -> np.ndarray:
        """(rows, parts + pairs): each part's CRPS, and then how much less than that of its two parts each
        pair's even blend has."""
        alone = [self._map(_crps, (obs, each), len(obs)) for each in parts]
        gains = [
            (alone[i] + alone[j]) / 2 - self._map(_crps, (obs, (parts[i] + parts[j]) / 2), len(obs))
            for i, j in pairs(len(parts))
        ]
        return np.stack([*alone, *gains], 1)
