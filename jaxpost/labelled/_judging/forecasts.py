"""A system's forecasts in any form, and the scores that the form can give."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpost import scores
from jaxpost._io.units import Conversion
from jaxpost._runtime import chunks
from jaxpost.distributions import Distribution, Ensemble
from jaxpost.labelled._describe import Description, describe, take_rows
from jaxpost.labelled._judging.ensembles import ensemble_scores

CRPS, QUANTILE_SCORE = "crps", "quantile_score"
TIE = 2e-7
_ROWS_PER_CHUNK = 4096


def brier_name(threshold: float) -> str:
    return f"brier_{threshold:.10g}"


def twcrps_name(threshold: float) -> str:
    return f"twcrps_{threshold:.10g}"


def _tie_limit(threshold: Any) -> Any:
    """A value that is the threshold but for float32, packing or a change of units is not above it."""
    return threshold + TIE * abs(threshold)


def is_above(values: np.ndarray, threshold: float) -> np.ndarray:
    return values > _tie_limit(threshold)


class Asked(NamedTuple):
    """The scores that are wanted, beside the CRPS."""

    thresholds: tuple[float, ...] = ()
    levels: tuple[float, ...] = ()
    """Those of a quantile score, which is fair to a system that has only these quantiles."""
    is_crps_fair: bool = True
    """It is not if one system has a few quantiles, and another has other ones or a whole distribution."""

    @property
    def fair_names(self) -> list[str]:
        return [name for name in self.names if self.is_crps_fair or "crps" not in name]

    @property
    def names(self) -> list[str]:
        by_threshold = [name(each) for each in self.thresholds for name in (brier_name, twcrps_name)]
        return [CRPS, *[QUANTILE_SCORE] * bool(self.levels), *by_threshold]


def _twcrps_chunk(_: None, chunk: tuple[Any, Distribution], threshold: Any) -> Any:
    return scores.twcrps(*chunk, threshold)


def _above_chunk(_: None, forecast: Distribution, threshold: Any) -> Any:
    return 1 - forecast.cdf(threshold)


class Forecast(NamedTuple):
    """Each array has an entry for each row. There may be a distribution or quantiles, and probabilities."""

    distribution: Distribution | None = None
    quantiles: np.ndarray | None = None
    levels: tuple[float, ...] = ()
    """Ascending."""
    above: Mapping[float, np.ndarray] = {}
    """The probability of exceeding each threshold, where that is given. It then comes first."""
    crps: Any = None
    """If it is known already."""
    change: Conversion = Conversion()
    """From its own units to those of the obs."""

    def take(self, rows: np.ndarray) -> "Forecast":
        if isinstance(self.distribution, Ensemble):  # members lie in memory a column at a time
            members: Any = np.asarray(self.distribution.members).T.take(rows, 1).T
            return self._replace(distribution=None).take(rows)._replace(distribution=Ensemble(members))
        distribution, quantiles, above, crps = take_rows((*self[:2], dict(self.above), self.crps), rows)
        return self._replace(distribution=distribution, quantiles=quantiles, above=above, crps=crps)

    @property
    def middle(self) -> np.ndarray:
        """The median, or the nearest that it has."""
        return self.at_levels([min(self.levels, key=lambda level: abs(level - 0.5), default=0.5)])[:, 0]

    @property
    def is_given(self) -> Any:
        """The rows that have a forecast."""
        if isinstance(self.distribution, Ensemble):
            members = np.asarray(self.distribution.members)
            is_given = ~np.isnan(members[:, 0])
            is_given[~is_given] = ~np.isnan(members[~is_given]).all(1)
            return is_given
        arrays = jax.tree.leaves(self[:2]) or [np.fmax.reduce(list(self.above.values()) or [self.crps])]
        return ~np.any([np.isnan(each).reshape(len(each), -1).any(1) for each in arrays], 0)

    def _in_own_units(self, values: Any) -> Any:
        return values if self.change == Conversion() else (values - self.change.offset) / self.change.scale

    def at_levels(self, levels: Sequence[float]) -> np.ndarray:
        """(rows, levels), in the units of the obs, and NaN for a quantile that it does not give."""
        if self.distribution is not None:
            blank = np.full(self.distribution.shape, np.nan)
            return self.change(describe(blank, self.distribution, levels).quantiles)
        found = np.full((len(self.is_given), len(levels)), np.nan)
        for column, level in enumerate(levels):
            if self.quantiles is not None and (same := np.isclose(self.levels, level)).any():
                found[:, column] = self.change(self.quantiles[:, same.argmax()])
        return found

    def _in_chunks(self, kernel: chunks.Kernel, batch: Any, threshold: float) -> np.ndarray:
        assert self.distribution is not None
        shape, shared = self.distribution.shape, (np.float64(threshold),)
        return np.asarray(
            chunks.map_chunks(kernel, None, batch, shape=shape, size=_ROWS_PER_CHUNK, shared=shared)
        )

    def chance_above(self, threshold: float) -> Any:
        """By its distribution, in its own units. None if it has none."""
        if isinstance(self.distribution, Ensemble):
            members = np.asarray(self.distribution.members)
            with np.errstate(invalid="ignore"):
                return is_above(members, threshold).sum(1) / (~np.isnan(members)).sum(1)
        return (
            None if self.distribution is None else self._in_chunks(_above_chunk, self.distribution, threshold)
        )

    def _with_given_chance(self, threshold: float, found: Any) -> Any:
        for key, given in self.above.items():
            if np.isclose(key, threshold, 1e-6, 1e-9):
                return given if found is None else np.where(np.isnan(given), found, given)
        return found

    def _twcrps(self, obs: np.ndarray, threshold: float) -> Any:
        """Like `_crps`, all in its own units."""
        if self.distribution is not None:
            return self._in_chunks(_twcrps_chunk, (obs, self.distribution), threshold)
        if self.quantiles is None:
            return None
        raised = np.maximum(obs, threshold), np.maximum(self.quantiles, threshold)
        return scores.crps_quantiles(*raised, np.array(self.levels))

    def _crps(self, obs: np.ndarray) -> Any:
        if self.crps is not None:
            return self.crps
        if self.distribution is None:
            return (
                None
                if self.quantiles is None
                else scores.crps_quantiles(obs, self.quantiles, np.array(self.levels))
            )
        return describe(obs, self.distribution, ()).crps

    def scored(self, obs: np.ndarray, asked: Asked) -> tuple[dict[str, np.ndarray], dict[float, np.ndarray]]:
        """The scores that this form can give, by name, and its probabilities above the thresholds."""
        own_obs, thresholds = self._in_own_units(obs), self._in_own_units(np.array(asked.thresholds))
        if isinstance(self.distribution, Ensemble):
            (crps, *weighted), above = ensemble_scores(
                own_obs, self.distribution.members, thresholds, _tie_limit(thresholds)
            )
        else:
            crps, weighted = self._crps(own_obs), [self._twcrps(own_obs, each) for each in thresholds]
            above = list(map(self.chance_above, thresholds))
        amounts = {CRPS: crps, **dict(zip(map(twcrps_name, asked.thresholds), weighted, strict=True))}
        found = {
            name: Conversion(self.change.scale)(np.asarray(each))
            for name, each in amounts.items()
            if each is not None
        }
        if asked.levels and not np.isnan(quantiles := self.at_levels(asked.levels)).all(0).any():
            found[QUANTILE_SCORE] = np.asarray(scores.crps_quantiles(obs, quantiles, np.array(asked.levels)))
        chances = dict(zip(asked.thresholds, map(self._with_given_chance, thresholds, above), strict=True))
        chances = {threshold: each for threshold, each in chances.items() if each is not None}
        found |= {
            brier_name(threshold): (each - is_above(obs, threshold)) ** 2
            for threshold, each in chances.items()
        }
        return found, chances

    def described(self, obs: np.ndarray, ends: Sequence[float]) -> Description:
        """NaN for what its form does not give. Quantiles place the obs between two of their levels."""
        if self.distribution is not None:
            return describe(obs, self.distribution, ends)
        unknown, crps = np.full(len(obs), np.nan), self._crps(obs)
        if self.quantiles is None:
            return Description(unknown, unknown, self.at_levels(ends), unknown, (unknown, unknown))
        edges = np.array([0, *self.levels, 1])
        pit = (
            edges[(self.quantiles < obs[:, None]).sum(1)],
            edges[(self.quantiles <= obs[:, None]).sum(1) + 1],
        )
        return Description(np.asarray(crps), unknown, self.at_levels(ends), unknown, pit)
