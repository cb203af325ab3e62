"""Fit the copula to forecasts of days that their network left out."""

import dataclasses
import logging

import jax
import jax.numpy as jnp
import numpy as np

from jaxpost import copula, downscaling, scores, spatial
from jaxpost._status import Status, has_result
from jaxpost.distributions import ZeroGamma
from jaxpost.labelled.downscale._archive import Archive
from jaxpost.labelled.downscale._verification import LEVEL, area_coverage, climatology_crps, mean_of

_KERNEL = spatial.Matern(0.5, nugget=True)
_MOST_ROWS = 48  # and columns: a large grid is sampled, as a kernel has few parameters
_MOST_DAYS = 4000
_CELLS_OF_THE_AREA, _MEMBERS, _FEWEST_DAYS = 128, 39, 200
_STRETCHES = (1.0, 1.4, 2.0)
_LOG = logging.getLogger("jaxpost")


def _held_out(
    network: downscaling.Model, archive: Archive, observed: np.ndarray
) -> tuple[np.ndarray, ZeroGamma, np.ndarray]:
    """Obs and forecasts (days, cells), and the coordinates of those cells."""
    (obs, coarse, days, grid, static), rng, recent = (
        archive,
        np.random.default_rng(0),
        slice(-_MOST_DAYS, None),
    )
    # At random, and not at even steps, so that close neighbours are among them.
    rows = np.sort(rng.permutation(np.flatnonzero(observed.any(1)))[:_MOST_ROWS])
    columns = np.sort(rng.permutation(np.flatnonzero(observed[rows].any(0)))[:_MOST_ROWS])
    network = downscaling.regrid(network, grid.y[rows], grid.x[columns], static=static[np.ix_(rows, columns)])
    forecast, cells = (
        downscaling.predict_held_out(network, coarse[recent], days[recent]),
        observed[np.ix_(rows, columns)],
    )
    marginals = jax.tree.map(lambda leaf: np.asarray(leaf)[:, cells], forecast)
    rain = np.where(np.isnan(marginals.p_wet), np.nan, obs.data[recent, rows[:, None], columns][:, cells])
    return rain, marginals, network.grid.coords[cells.ravel()]


def _stretched(
    key: jax.Array, fit: copula.Fit, obs: np.ndarray, marginals: ZeroGamma, coords: np.ndarray
) -> copula.Fit:
    """With a longer range, if the interval of the area's mean rain needs one to hold as often as it says.

    The fit heeds the differences between cells, and so misses some of the error that a whole map shares.
    """
    cells = np.sort(np.random.default_rng(0).permutation(len(coords))[:_CELLS_OF_THE_AREA])
    obs, marginals = jax.tree.map(lambda leaf: leaf[:, cells], (obs, marginals))
    seen, coverages = np.isfinite(obs), []
    if seen.any(1).sum() < _FEWEST_DAYS:
        return fit
    total = mean_of(np.nansum(obs, 1), seen.sum(1))
    for stretch in _STRETCHES:
        trial = dataclasses.replace(fit, range=stretch * fit.range)
        members = np.asarray(copula.sample(key, trial, marginals, coords[cells], _MEMBERS))
        means = mean_of(members.sum(2, where=seen[:, None]), seen.sum(1, keepdims=True))
        coverages.append(area_coverage(total, means))
        if coverages[-1] >= LEVEL:
            break
    stretch = np.interp(LEVEL, np.maximum.accumulate(coverages), _STRETCHES[: len(coverages)])
    return dataclasses.replace(fit, range=float(stretch) * fit.range)


def fit_dependence(
    key: jax.Array, network: downscaling.Model, archive: Archive, observed: np.ndarray, in_degrees: bool
) -> tuple[copula.Fit, dict[str, float]]:
    """The copula, and the scores of the forecasts that it was fitted to."""
    obs, marginals, coords = _held_out(network, archive, observed)
    held_out = {
        "crps": float(np.nanmean(np.asarray(scores.crps(obs, marginals)))),
        "climatology": float(np.average(climatology_crps(obs), weights=np.isfinite(obs).sum(0))),
    }
    keys, distance = jax.random.split(key), "chordal" if in_degrees else "plane"
    if len(coords) > 1:
        fit = copula.fit(keys[0], obs, marginals, coords, kernel=_KERNEL, distance=distance)
        if has_result(fit.status):
            return _stretched(keys[1], fit, obs, marginals, coords), held_out
    _LOG.info("Too few cells have obs on the same days, so the cells of a member are independent.")
    status = int(Status.RANGE_AT_BOUND)
    return copula.Fit(jnp.ones(()), 1.0, status=status, kernel=_KERNEL, distance=distance), held_out
