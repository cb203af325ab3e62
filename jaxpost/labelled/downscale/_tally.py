"""Sums and samples of the forecasts as they pass, for the summary and the report."""

import functools
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxpost._status import Status
from jaxpost.distributions import ZeroGamma
from jaxpost.labelled._forecasts import status_counts
from jaxpost.labelled.downscale._blocks import Block, Job
from jaxpost.labelled.downscale._verification import (
    area_coverage,
    area_crps,
    area_interval,
    climatology_crps,
    mean_of,
)

_SAMPLED_CASES = 200_000
_FEWEST_DAYS_OF_A_CLIMATE = 30
_MEMBERS_SHOWN = 3


class Day(NamedTuple):
    """One day's maps, of the cells that are forecast."""

    wetness: float
    date: np.datetime64
    obs: np.ndarray
    forecast: ZeroGamma
    members: np.ndarray


class Tally:
    def __init__(self, job: Job) -> None:
        self.job, days, cells = job, len(job.days), int(job.land.sum())
        self.statuses = status_counts(np.zeros(0, int))
        self.statuses[Status.MASKED] = days * (job.land.size - cells)
        self.sums = {name: np.zeros(cells) for name in ("cases", "crps", "obs", "loc", "days", "forecast")}
        """For each cell. `forecast` is over all `days`, and the others are over the `cases` with an obs."""
        self.area_obs, self.area_mean = np.full((2, days), np.nan)
        self.area_members = np.full((days, job.products.members), np.nan)
        """A day's means are over the cells with an obs, or over all if none has one."""
        self.wettest: Day | None = None
        self._samples: list[tuple[np.ndarray, ZeroGamma]] = []
        self._rng = np.random.default_rng(0)

    def add(self, block: Block) -> None:
        results, obs = block.results, block.results["obs"]
        is_scored, is_forecast = np.isfinite(results["crps"]), np.isfinite(results["loc"])
        self.statuses += status_counts(results["status"].ravel())
        self.sums["cases"] += is_scored.sum(0)
        self.sums["days"] += is_forecast.sum(0)
        self.sums["forecast"] += np.nansum(results["loc"], 0)
        for name in ("crps", "obs", "loc"):
            self.sums[name] += results[name].sum(0, float, where=is_scored)

        cells = np.where(is_scored.any(1, keepdims=True), is_scored, is_forecast)
        count = cells.sum(1)
        observed, expected = (
            mean_of(each.sum(1, float, where=cells), count) for each in (obs, results["loc"])
        )
        self.area_obs[block.days], self.area_mean[block.days] = observed, expected
        self.area_members[block.days] = mean_of(
            block.members.sum(2, float, where=cells[:, None]), count[:, None]
        )

        # By the forecast, as a day that is chosen by its obs makes any forecast look too dry.
        day = int(np.nan_to_num(expected, nan=-1).argmax())
        if expected[day] > (self.wettest.wetness if self.wettest else -1):
            own = jax.tree.map(
                lambda leaf: leaf[day].copy(), (obs, block.forecast, block.members[:, :_MEMBERS_SHOWN])
            )
            self.wettest = Day(expected[day], self.job.days[block.days][day], *own)
        kept = is_scored & (self._rng.random(obs.shape) * len(self.job.days) * obs.shape[1] < _SAMPLED_CASES)
        self._samples.append(jax.tree.map(lambda leaf: leaf[kept], (obs, block.forecast)))

    @property
    def sample(self) -> tuple[np.ndarray, ZeroGamma]:
        """Obs and their forecasts, drawn evenly from all."""
        return jax.tree.map(lambda *parts: np.concatenate(parts), *self._samples)

    @functools.cached_property
    def climatology(self) -> np.ndarray:
        """In each cell, the CRPS of its obs of the period as a forecast. It is NaN if they are few."""
        job = self.job
        if job.obs is None:
            return np.full(job.land.sum(), np.nan)
        days = np.flatnonzero(job.statuses != Status.MISSING_INPUT)
        rows = [climatology_crps(job.obs[days, row][:, cells]) for row, cells in enumerate(job.land)]
        return np.where(self.sums["cases"].max() >= _FEWEST_DAYS_OF_A_CLIMATE, np.concatenate(rows), np.nan)

    @property
    def area_interval(self) -> np.ndarray:
        return area_interval(self.area_members)

    def summary(self) -> pd.Series:
        cases = self.sums["cases"]
        totals = {
            "crps": self.sums["crps"].sum(),
            "climatology": (self.climatology * cases)[cases > 0].sum(),
            "bias": (self.sums["loc"] - self.sums["obs"]).sum(),
        }
        means = {name: float(mean_of(total, cases.sum())) for name, total in totals.items()}
        area = self.area_obs, self.area_members
        return pd.Series(
            {
                "cases": cases.sum(),
                **means,
                "area_crps": area_crps(*area),
                "area_coverage": area_coverage(*area),
            }
        )
