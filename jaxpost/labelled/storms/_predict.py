"""Forecast new storms with a fitted model."""

import dataclasses
import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import sparse

from jaxpost import storms
from jaxpost._io import limits
from jaxpost._io.columns import Columns, as_tuple
from jaxpost._io.opening import Data
from jaxpost._io.source import InputError, listing
from jaxpost._io.storms.reading import Storms, read_storms
from jaxpost._io.units import Conversion, conversion
from jaxpost._runtime.progress import Progress, reporting
from jaxpost._status import Status
from jaxpost.labelled._forecasts import QUANTILES, Products
from jaxpost.labelled.storms._model import Model, check_seed, fingerprint, heavy_rain
from jaxpost.labelled.storms._prediction import BOUND, Outlook, Prediction

_VALUES_PER_BATCH = 8_000_000
_FEWEST_DRAWS, _MOST_DRAWS = 20, 100_000
_BEYOND_EXPERIENCE = 3  # times the highest forecast in training
_FAR_HEAVIER = 10  # times the heavy rain of the archive


@dataclasses.dataclass(frozen=True)
class _Job:
    model: Model
    new: Storms
    products: Products
    """Without the members, which are fields here and not quantiles."""
    members: np.ndarray
    """(members, rows), to be filled."""
    draws: int
    seed: int

    @property
    def posterior(self) -> storms.Posterior:
        """Its ranges are in km, whichever kind of coordinates it was fitted on."""
        return dataclasses.replace(self.model.posterior, distance=self.new.distance)

    @property
    def threshold(self) -> float:
        """The one that a report shows: the first, or else a round amount of heavy rain."""
        if self.products.thresholds:
            return self.products.thresholds[0]
        decade = 10 ** np.floor(np.log10(self.model._heavy))
        return float(decade * np.select([self.model._heavy >= step * decade for step in (5, 2)], [5, 2], 1))


def _pixel_results(job: _Job, rows: np.ndarray) -> tuple[dict[str, np.ndarray], Outlook]:
    levels, thresholds = job.products.levels, job.products.exceedances
    forecast, coords, obs = job.new.forecast[rows], job.new.coords[rows], job.new.obs[rows]
    try:
        maps = storms.maps(
            job.posterior,
            forecast,
            coords,
            [*levels.values(), BOUND],
            [*thresholds.values(), job.threshold],
            obs=obs,
        )
    except ValueError as error:
        job.new.table.fail(str(error))
    mean, quantiles, chances, crps = jax.device_get((maps.mean, maps.quantiles, maps.exceedance, maps.crps))
    known = fingerprint(forecast)
    status = np.select(
        [
            np.isnan(mean),
            np.full(len(rows), bool(known) and known in job.model._fingerprints),
            forecast > _BEYOND_EXPERIENCE * job.model._highest,
        ],
        [Status.MISSING_INPUT, Status.IN_SAMPLE, Status.EXTRAPOLATED],
    )
    results = {
        "mean": mean,
        **dict(zip(levels, quantiles, strict=False)),
        **dict(zip(thresholds, chances, strict=False)),
    }
    results |= {"crps": crps, "status": status, "raw_crps": np.abs(forecast - obs)}
    return results, Outlook(rows, quantiles[-1], chances[-1])


def _basin_weights(job: _Job, rows: np.ndarray) -> tuple[pd.Index, Any]:
    """The storm's basins, and the matrix (basins, pixels) that averages those pixels that have a forecast."""
    labels = pd.Series(None, range(len(rows))) if job.new.basin is None else job.new.basin.iloc[rows]
    codes, names = pd.factorize(labels.where(~np.isnan(job.new.forecast[rows])), sort=True)
    inside = np.flatnonzero(codes >= 0)
    shares = 1 / np.bincount(codes[inside])[codes[inside]]
    return pd.Index(names), sparse.csr_array((shares, (codes[inside], inside)), (len(names), len(rows)))


def _basin_means(job: _Job, rows: np.ndarray, weights: Any, advance: Callable[[float], None]) -> np.ndarray:
    """(basins, draws). The first fields are kept as the members, and no other outlives its batch."""
    forecast, wanted = job.new.forecast[rows], len(job.members)
    draws, means, done = max(wanted, job.draws if weights.shape[0] else 0), [], 0
    if not draws or np.isnan(forecast).all():
        return np.zeros((0, 1))
    # A storm gets the same fields whatever else the file holds.
    key = jax.random.fold_in(jax.random.key(job.seed), fingerprint(forecast) % 2**32)
    size = int(np.clip(_VALUES_PER_BATCH // len(rows), 1, draws))
    for batch in storms.predict_batches(key, job.posterior, forecast, job.new.coords[rows], draws, size=size):
        fields = np.asarray(batch)
        job.members[done : done + len(fields), rows] = fields[: max(wanted - done, 0)]
        means.append(weights @ fields.T)
        advance((done := done + len(fields)) / draws)
    return np.hstack(means)


def _basin_table(job: _Job, rows: np.ndarray, weights: Any, means: np.ndarray) -> dict[str, Any]:
    found = {
        "pixels": np.diff(weights.indptr),
        "forecast": weights @ job.new.forecast[rows],
        "obs": weights @ job.new.obs[rows],
        "mean": means.mean(1),
    }
    found |= {name: np.quantile(means, level, axis=1) for name, level in job.products.levels.items()}
    return found | {name: (means > limit).mean(1) for name, limit in job.products.exceedances.items()}


def _warn_of_doubts(model: Model, new: Storms) -> None:
    def warn(doubt: str) -> None:
        warnings.warn(f"{new.table.source}: {doubt}", UserWarning, stacklevel=4)

    # A day of drizzle is far lighter than a storm, so only a wide gap on that side tells.
    heavy = heavy_rain(new.forecast)
    if heavy > _FAR_HEAVIER * model._heavy or heavy < model._heavy / 200:
        warn(
            f"heavy rain is {heavy:.3g} in these forecasts, and was {model._heavy:.3g} in the model's "
            "archive. Check that the units and the period of the sums are the same."
        )
    stated = next((unit.given for unit in new.columns.units), None)
    if stated is not None and not model._columns.units and conversion(stated, "mm") != Conversion():
        warn(
            f"the rain is in {stated}, and the model's archive stated none. Check that the units are the "
            "same."
        )
    if new.basin is not None and len(gaps := new.basin[np.isnan(new.forecast)].dropna().unique()):
        warn(f"some pixels of basin {listing(gaps, 5)} have no forecast. Its rain is the mean of the others.")


def predict(
    model: Model,
    data: Data,
    *,
    quantiles: Sequence[float] = QUANTILES,
    thresholds: Sequence[float] = (),
    ensemble: int = 0,
    basin: Hashable | None = None,
    draws: int = 1000,
    storm: Hashable | Sequence[Hashable] | None = None,
    forecast: Hashable | None = None,
    obs: Hashable | None = None,
    coords: str | Sequence[Hashable] | None = None,
    missing: Any = (),
    encoding: str | None = None,
    sheet: str | None = None,
    seed: int = 0,
    progress: Progress = False,
) -> Prediction:
    """Turn storms' forecasts into probabilities, for pixels and basins. It is `jaxpost storms predict`.

    The pixels may be of another size, and have another kind of coordinates, than those of the fit. Any obs
    are scored, and change no forecast.

    Args:
        model: From `fit` or `jaxpost.load`.
        data: A DataFrame with a row for each pixel of each storm, a Dataset, or the paths of such files.
        quantiles: The probabilities of the quantiles to give.
        thresholds: Amounts of rain, in the model's units, whose probability of being passed is given.
        ensemble: The number of members. Each is a whole field of rain for its storm.
        basin: The column that names each pixel's basin. It is empty outside the basins.
        draws: The number of fields that a basin's distribution comes from.
        storm: As in `fit`, like `forecast`, `obs`, `coords`, `missing`, `encoding` and `sheet`. By default
            they are those of the fit, or else the usual ones.
        forecast: The forecast rain.
        obs: Any observed rain.
        coords: The longitude and the latitude, or x and y in km.
        missing: Further values that mean missing.
        encoding: That of a text file which is not Unicode.
        sheet: The table to read from a workbook that has several.
        seed: The same seed gives the same members and basins.
        progress: True draws a bar. A function hears each task's name and the share that is done.

    Returns:
        The forecasts, with a summary of each storm and each basin.

    Raises:
        InputError: If the data cannot be used, or the model is not one of storms.
    """
    if not isinstance(model, Model):
        raise InputError(f"this {type(model).__name__} is no model of storms. Use `jaxpost storms fit`.")
    check_seed(seed)
    if not isinstance(draws, int | np.integer) or not _FEWEST_DRAWS <= draws <= _MOST_DRAWS:
        raise InputError(f"--draws must be from {_FEWEST_DRAWS} to {_MOST_DRAWS:,}; got {draws!r}.")
    products, member_names = (
        Products(as_tuple(quantiles), as_tuple(thresholds)),
        list(Products((), (), ensemble).levels),
    )
    missing = (*model._columns.missing, *as_tuple(missing))
    given = Columns(obs, forecast=forecast, by=storm, coords=coords, missing=missing, encoding=encoding)
    new = read_storms(data, given, sheet, model._columns, basin, _FAR_HEAVIER * model._heavy)
    count, shown = len(new.table), [*products.levels, *products.exceedances]
    names = ["mean", *products.levels, *member_names, *products.exceedances]
    names += ["status"] if new.columns.obs is None else ["crps", "status", "raw_crps"]
    basin_columns = {f"basin_{name}": name for name in ("mean", *shown) if basin is not None}
    if taken := [name for name in (*names, *basin_columns) if name in new.table.names]:
        new.table.fail(f"the output has its own {new.table.noun} {listing(taken)}. Rename that of the input.")
    limits.VALUES.check(new.table.source, count * len(names), "Ask for fewer members, or give fewer storms.")
    _warn_of_doubts(model, new)

    job = _Job(model, new, products, np.full((ensemble, count), np.nan, np.float32), draws, seed)
    results: dict[str, np.ndarray] = dict(zip(member_names, job.members, strict=True))
    results |= {name: np.full(count, np.nan) for name in (*names, *basin_columns) if name not in results}
    outlooks, basins, done = {}, {}, 0
    with jax.enable_x64(True), reporting(progress) as report:
        report("Forecasting", 0)
        for name, rows in new.rows.items():

            def advance(share: float, before: int = done, size: int = len(rows)) -> None:
                report("Forecasting", (before + share * size) / count)

            found, outlooks[name] = _pixel_results(job, rows)
            labels, weights = _basin_weights(job, rows)
            means = _basin_means(job, rows, weights, advance)
            if len(labels):
                basins[name] = pd.DataFrame(_basin_table(job, rows, weights, means), labels)
                of_pixels = basins[name].reindex(new.basin.iloc[rows])  # type: ignore[union-attr]
                found |= {column: of_pixels[own].to_numpy() for column, own in basin_columns.items()}
            for column in found.keys() & results.keys():
                results[column][rows] = found[column]
            advance(1)
            done += len(rows)
    results["status"] = results["status"].astype(np.int8)
    ordered = {name: results[name] for name in (*names, *basin_columns)}
    basin_table = pd.concat(basins, names=["storm", "basin"]) if basins else pd.DataFrame()
    return Prediction(model, new, products, ordered, outlooks, basin_table, job.threshold)
