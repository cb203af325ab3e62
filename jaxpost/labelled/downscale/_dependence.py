"""Fit the copula to forecasts of days that their network left out."""

import logging

import jax
import numpy as np

from jaxpost import copula, downscaling, scores, spatial
from jaxpost._status import Status, has_result
from jaxpost.labelled.downscale._archive import Archive
from jaxpost.labelled.downscale._verification import climatology_crps

_KERNEL = spatial.Matern(0.5, nugget=True)
_MOST_ROWS = 48  # and columns: a large grid is sampled, as a kernel has few parameters
_MOST_DAYS = 4000


def fit_dependence(
    key: jax.Array, network: downscaling.Model, archive: Archive, observed: np.ndarray, in_degrees: bool
) -> tuple[copula.Fit, dict[str, float]]:
    """The copula, and the scores of the forecasts that it was fitted to."""
    rng, recent = np.random.default_rng(0), slice(-_MOST_DAYS, None)
    # At random, and not at even steps, so that close neighbours are among them.
    rows = np.sort(rng.permutation(np.flatnonzero(observed.any(1)))[:_MOST_ROWS])
    columns = np.sort(rng.permutation(np.flatnonzero(observed[rows].any(0)))[:_MOST_ROWS])
    (obs, coarse, days, grid, static), cells = archive, observed[np.ix_(rows, columns)]
    network = downscaling.regrid(network, grid.y[rows], grid.x[columns], static=static[np.ix_(rows, columns)])
    forecast = downscaling.predict_held_out(network, coarse[recent], days[recent])
    marginals = jax.tree.map(lambda leaf: np.asarray(leaf)[:, cells], forecast)
    rain = np.where(np.isnan(marginals.p_wet), np.nan, obs.data[recent, rows[:, None], columns][:, cells])
    held_out = {
        "crps": float(np.nanmean(scores.crps(rain, marginals))),
        "climatology": float(np.average(climatology_crps(rain), weights=np.isfinite(rain).sum(0))),
    }
    coords, distance = network.grid.coords[cells.ravel()], "chordal" if in_degrees else "plane"
    found = (
        copula.fit(key, rain, marginals, coords, kernel=_KERNEL, distance=distance)
        if len(coords) > 1
        else None
    )
    if found is None or not has_result(found.status):
        logging.getLogger("jaxpost").info(
            "Too few cells have obs on the same days, so members have independent cells."
        )
        found = copula.Fit(
            jax.numpy.ones(()), 1.0, status=int(Status.RANGE_AT_BOUND), kernel=_KERNEL, distance=distance
        )
    return found, held_out
