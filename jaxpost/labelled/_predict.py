"""Forecast a new table with a fitted model."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpost._numerics.status import Status, has_result
from jaxpost.emos import Hindcast, _operation
from jaxpost.emos._schemes import Adaptive, scheme_name
from jaxpost.labelled._archive import Archive, Data, computing, read_archive
from jaxpost.labelled._columns import as_tuple
from jaxpost.labelled._describe import take_rows
from jaxpost.labelled._fit import last_verified
from jaxpost.labelled._forecasts import QUANTILES, Products, count_statuses, forecast_table
from jaxpost.labelled._model import Model, positions, series_keys, station_keys

_ERRORS_GO_STALE = np.timedelta64(7, "D")


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Prediction:
    forecasts: pd.DataFrame
    """A row for each input row."""
    statuses: pd.Series
    """How many rows have each status."""
    model: Model
    """The model with the table's verified rows in its running errors. Other schemes' is unchanged."""


def _with_stations(model: Model, archive: Archive) -> Model:
    """A pooled fit serves a new station too, which starts with no running errors."""
    stations = tuple(dict.fromkeys([*model._stations, *station_keys(archive)]))
    more, trained = (0, len(stations) - len(model._stations)), model._trained
    if isinstance(model.scheme, Adaptive):
        sums = np.pad(trained.memory.sums, [(0, 0), more, (0, 0)])
        trained = trained._replace(memory=trained.memory._replace(sums=sums))
    verified = np.pad(model._verified, [(0, 0), more], constant_values=np.datetime64("NaT", "m"))
    return dataclasses.replace(model, _stations=stations, _trained=trained, _verified=verified)


def _warn_of_units(model: Model, archive: Archive) -> None:
    least, most = model._mean_range
    far = np.abs(archive.mean - (least + most) / 2) > 3 * (most - least)
    if far.any():
        message = (
            f"{archive.table.source}: in {far.sum()} rows, from row {archive.table.frame.index[far][0]}, the "
            "forecast is far outside all that the model was fitted on. Check its units, such as kelvin."
        )
        warnings.warn(message, UserWarning, stacklevel=3)


def _is_stale(model: Model, archive: Archive, fit: np.ndarray, fresh: np.ndarray) -> np.ndarray:
    issue = archive.time - archive.lead
    if not isinstance(model.scheme, Adaptive):
        return (issue - np.fmax.reduce(model._verified, 1)[fit]) / np.timedelta64(1, "D") > model.scheme.days
    rows = pd.DataFrame({"series": archive.series, "station": archive.station, "at": issue})
    errors = rows.assign(at=archive.time, latest=archive.time)[fresh].sort_values("at")
    rows = rows.sort_values("at")
    latest = pd.merge_asof(rows, errors, on="at", by=["series", "station"])["latest"].set_axis(rows.index)
    return ~(
        issue - np.fmax(latest.sort_index().to_numpy(), model._verified[fit, archive.station])
        <= _ERRORS_GO_STALE
    )


def _carried_on(
    model: Model, archive: Archive, fit_of_series: np.ndarray, fresh: np.ndarray, sums: Any
) -> Model:
    until, known = archive.time[fresh].max(initial=model._until), fit_of_series >= 0
    memory, days = model._trained.memory, (until - model._until) / np.timedelta64(1, "D")
    all_sums = _operation.faded(model._method.fitted_family, model.scheme, memory.sums, days)
    all_sums[fit_of_series[known]] += np.asarray(sums)[known]
    index = fit_of_series[archive.series[fresh]], archive.station[fresh]
    return dataclasses.replace(
        model,
        _until=until,
        _trained=model._trained._replace(memory=memory._replace(sums=all_sums)),
        _verified=np.fmax(model._verified, last_verified(model._verified.shape, index, archive.time[fresh])),
    )


def _flagged(run: Hindcast, known: np.ndarray, stale: np.ndarray, in_sample: np.ndarray) -> Hindcast:
    flag = np.where(in_sample, Status.IN_SAMPLE, np.where(stale, Status.STALE, run.status))
    status = np.where(known, np.where(has_result(run.status), flag, run.status), Status.UNKNOWN_GROUP)
    return dataclasses.replace(run, status=status, n=np.where(known, run.n, 0))  # type: ignore[arg-type]


def predict(
    model: Model,
    data: Data,
    *,
    quantiles: Sequence[float] = QUANTILES,
    thresholds: Sequence[float] = (),
    ensemble: int = 0,
    missing: float | str | Sequence[float | str] = (),
    date_order: str | None = None,
    encoding: str | None = None,
) -> Prediction:
    """Forecast each row of a table that has the columns of the model's own. It needs no obs.

    Groups are matched by name. Rows with an obs update the running errors of `Adaptive`, for the
    forecasts issued after them.

    Args:
        thresholds: give the probability of exceeding each.
        ensemble: give this many calibrated members, the quantiles at even steps of probability.
        missing, date_order, encoding: beyond those that the model was fitted with.
    """
    if not isinstance(model, Model):
        raise TypeError(f"model must come from jaxpost.labelled.fit; got {type(model).__name__}")
    products, known_columns = Products(as_tuple(quantiles), as_tuple(thresholds), ensemble), model._columns
    columns = dataclasses.replace(
        known_columns,
        missing=(*known_columns.missing, *as_tuple(missing)),
        date_order=date_order or known_columns.date_order,
        encoding=encoding or known_columns.encoding,
    )
    archive = read_archive(data, columns, model._method, needs_obs=False)
    _warn_of_units(model, archive)
    model = _with_stations(model, archive)
    station = positions(station_keys(archive), model._stations)[archive.station]
    fit_of_series = positions(series_keys(archive), model._series)
    archive, known = dataclasses.replace(archive, station=station), fit_of_series[archive.series] >= 0
    verified = model._verified[fit_of_series[archive.series], station]
    fresh = known & archive.complete & ~(archive.time <= verified)

    trained = take_rows(model._trained, fit_of_series)
    trained = trained._replace(coef=np.where(fit_of_series[:, None] >= 0, trained.coef, np.nan))
    with computing(len(archive.obs)):
        series = archive.as_series(fresh)
        run, sums = _operation.apply(model._method.fitted_family, model.scheme, trained, series, model._until)
        run = take_rows(run, (archive.series, archive.slot))
        in_sample = archive.time - np.maximum(archive.lead, np.timedelta64(1, "m")) < model._until
        run = _flagged(run, known, _is_stale(model, archive, fit_of_series[archive.series], fresh), in_sample)
        rows = np.arange(len(known))
        table, _ = forecast_table(archive, rows, scheme_name(model.scheme), run, model._method, products)
    if sums is not None:
        model = _carried_on(model, archive, fit_of_series, fresh, sums)
    return Prediction(forecasts=table, statuses=count_statuses(table["status"]), model=model)
