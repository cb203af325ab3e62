"""Forecast a block of days at a time, so that memory does not grow with the period."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxpost import copula, downscaling
from jaxpost._status import Status
from jaxpost.distributions import ZeroGamma
from jaxpost.labelled._describe import describe, mean_and_deviation
from jaxpost.labelled._forecasts import Products
from jaxpost.labelled.downscale._model import Model

_DAYS_IN_A_PASS = 64  # of the network
_VALUES_IN_A_BLOCK = 1 << 25


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Job:
    model: Model
    network: downscaling.Model
    """On the grid to forecast."""
    coarse: np.ndarray
    coarse_days: np.ndarray
    """The `days`, and those round them that the network looks at."""
    days: np.ndarray
    obs: np.ndarray | None
    land: np.ndarray
    """(rows, columns): the cells to forecast."""
    is_new: np.ndarray
    """For each of those, whether it had no obs in training."""
    statuses: np.ndarray
    """Of each day."""
    products: Products
    seed: int

    @property
    def coords(self) -> np.ndarray:
        return self.network.grid.coords[self.land.ravel()]


class Block(NamedTuple):
    """Each array is (days, cells to forecast)."""

    days: slice
    forecast: ZeroGamma
    results: dict[str, np.ndarray]
    members: np.ndarray
    """(days, members, cells)"""


def _marginals(job: Job, first: np.datetime64, days: np.ndarray) -> ZeroGamma:
    """The calendar places the network's windows, so a day's forecast does not depend on `--from`."""
    reach = job.network.architecture.days
    dates = first + np.arange(-reach, _DAYS_IN_A_PASS + reach)
    dates = dates[
        (dates >= days[0] - reach - (days[0] - first).astype(int) % reach) & (dates <= days[-1] + reach)
    ]
    coarse = np.full((len(dates), *job.coarse.shape[1:]), np.nan, np.float32)
    _, ours, theirs = np.intersect1d(dates, job.coarse_days, return_indices=True)
    coarse[ours] = job.coarse[theirs]
    with jax.enable_x64(False):
        forecast = downscaling.predict(job.network, coarse, dates)
    return jax.tree.map(lambda leaf: np.asarray(leaf)[np.searchsorted(dates, days)][:, job.land], forecast)


def _members(job: Job, first: np.datetime64, forecast: ZeroGamma) -> np.ndarray:
    days, cells = forecast.shape
    if not job.products.members:
        return np.zeros((days, 0, cells), np.float32)
    with jax.enable_x64(False):  # with the date in the key, each daily run has its own draws
        key = jax.random.fold_in(jax.random.key(job.seed), int(first.astype(int)) % (1 << 31))
        return np.asarray(copula.sample(key, job.model.copula, forecast, job.coords, job.products.members))


def _block(job: Job, days: slice, forecast: ZeroGamma) -> Block:
    products, members = job.products, _members(job, job.days[days.start], forecast)
    obs = np.full(forecast.shape, np.nan, np.float32) if job.obs is None else job.obs[days][:, job.land]
    drawn = dict(zip(products.member_levels, members.swapaxes(0, 1), strict=True))
    levels = {name: level for name, level in products.levels.items() if name not in drawn}
    with jax.enable_x64(True):
        flat = jax.tree.map(lambda leaf: leaf.ravel().astype(float), forecast)
        described = describe(
            obs.ravel().astype(float), flat, [*levels.values()], [*products.exceedances.values()]
        )
        mean, deviation = mean_and_deviation(flat)
    of_day = job.statuses[days, None]
    results = {
        "obs": obs,
        "loc": mean,
        "scale": deviation,
        **dict(zip(levels, described.quantiles.T, strict=True)),
        **dict(zip(products.exceedances, described.above.T, strict=True)),
        "crps": described.crps,
        "status": np.where((of_day == Status.OK) & job.is_new, Status.NEW_SITE, of_day),
        "p_wet": forecast.p_wet,
        "wet_mean": forecast.wet_mean,
        "dispersion": forecast.dispersion,
    }
    return Block(
        days, forecast, {name: each.reshape(obs.shape) for name, each in results.items()} | drawn, members
    )


def blocks(job: Job) -> Iterator[Block]:
    passes = job.days.astype(int) // _DAYS_IN_A_PASS
    length = max(_VALUES_IN_A_BLOCK // (job.land.size * (len(job.products.levels) + 20)), 1)
    for number in np.unique(passes):
        begin, end = np.searchsorted(passes, [number, number + 1]).tolist()
        forecast = _marginals(job, np.datetime64(int(number) * _DAYS_IN_A_PASS, "D"), job.days[begin:end])
        for first in range(begin, end, length):
            own = slice(first - begin, min(first + length, end) - begin)
            part = jax.tree.map(lambda leaf, own=own: leaf[own], forecast)
            yield _block(job, slice(first, begin + own.stop), part)
