"""From rows to a `Forecast`, with warnings of what would spoil its scores."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpost._io import values
from jaxpost._io.accumulations import warn_of_sums
from jaxpost._io.archive import Archive, read_archive
from jaxpost._io.columns import Columns
from jaxpost._io.doubts import warn_of_units
from jaxpost._io.forms.form import Form
from jaxpost._io.forms.names import Event
from jaxpost._io.method import Method
from jaxpost._io.source import Rows, Table
from jaxpost._io.written import read_parameters
from jaxpost._status import Status
from jaxpost.labelled._describe import Description, take_rows
from jaxpost.labelled._judging.forecasts import Forecast
from jaxpost.labelled._screening import warn_of_gross_values

_MOST_ROWS_CHECKED = 100_000


def _quantiles(table: Rows, found: np.ndarray, levels: Sequence[float]) -> Forecast:
    """The least and the greatest value, at levels 0 and 1, say nothing that a score can use."""
    order = [each for each in np.argsort(levels) if 0 < levels[each] < 1]
    if not order:
        table.fail("it has no quantile at a level between 0 and 1.")
    quantiles = found[:, order]
    if (quantiles[:, 0] > quantiles[:, -1]).mean() > 0.5:
        table.fail(
            "its quantiles fall as their levels rise. If they are probabilities, give --probability-columns."
        )
    table.warn(np.diff(quantiles).min(1, initial=0) < 0, "the quantiles cross. They are scored as they are.")
    return Forecast(quantiles=quantiles, levels=tuple(levels[each] for each in order))


def _chances(archive: Archive, column: Any, found: np.ndarray, event: Event) -> np.ndarray:
    table = archive.table
    if (is_beyond := np.abs(found - 0.5) > 0.5 + 1e-6).any():
        table.fail(
            f"{column!r} holds {found[is_beyond][0]:g} at {table.place(is_beyond)}, which is no probability. "
            "Divide per cents by 100."
        )
    table.warn(
        event.ties_are_above & (archive.obs == event.threshold),
        f"the obs equals {event.threshold:g}. That is scored as not above it, though the forecast counts it "
        "so.",
    )
    return np.clip(found if event.is_above else 1 - found, 0, 1)


def _suspects(archive: Archive) -> Archive:
    """Of a large table, the series with the largest errors and spreads, as only such values spoil a mean."""
    if len(archive.obs) <= _MOST_ROWS_CHECKED or not isinstance(archive.table, Table):
        return archive
    series, count = archive.labels.series, archive.labels.series.max() + 1
    worst = np.zeros(count)
    np.fmax.at(
        worst,
        series,
        np.fmax(np.abs(archive.obs - archive.mean), 0 if archive.spread is None else archive.spread),
    )
    is_checked = np.zeros(count, bool)
    is_checked[np.argsort(-worst)[: max(count * _MOST_ROWS_CHECKED // len(series), 1)]] = True
    rows = np.flatnonzero(is_checked[series])
    labels = archive.labels.take(rows)
    arrays = ("obs", "raw", "transformed_obs", "members", "mean", "spread", "misdated")
    return dataclasses.replace(
        archive,
        table=archive.table.take(rows),
        labels=labels._replace(series=values.numbered(labels.series)),
        **{name: take_rows(getattr(archive, name), rows) for name in arrays},
    )


def read_form(table: Rows, columns: Columns, form: Form, time_is_guessed: bool) -> tuple[Archive, Forecast]:
    """Each of the archive's rows has one forecast."""
    are_amounts = form.kind in ("raw", "quantiles")
    archive = read_archive(table, columns, Method(), time_is_guessed, are_amounts=are_amounts)
    table, found = archive.table, np.asarray(getattr(archive.raw, "members", ()))
    if form.method is not None:
        parameters = read_parameters(table, form.method, form.parameters, columns.missing)
        return archive, Forecast(form.method.rebuilt(parameters))
    forecast = Forecast()
    if form.kind == "raw":
        forecast = Forecast(archive.raw)
        warn_of_sums(archive)
        warn_of_gross_values(_suspects(archive))
    if form.kind == "quantiles":
        forecast = _quantiles(table, found, form.levels)
    given = {
        name: (values.numbers(table, name, columns.missing), event) for name, event in form.beside.items()
    }
    above = {event.threshold: _chances(archive, name, each, event) for name, (each, event) in given.items()}
    for position, event in enumerate(form.events):
        name = columns.forecasts[position % len(columns.forecasts)]
        above[event.threshold] = _chances(
            archive, name, found[:, position] / (100 if form.in_per_cent else 1), event
        )
    if len(above) > 1 and np.nansum(above[max(above)] - above[min(above)]) > 1e-6 * len(table):
        table.fail(
            "its probabilities are read as those of exceeding a threshold, but they rise with the threshold. "
            "Name the columns as p_below_0 or p_above_0."
        )
    return archive, forecast._replace(above=above)


def _warn_of_gross_obs(table: Rows, obs: np.ndarray, described: Description) -> None:
    """A hindcast leaves such an obs out of its summary, but keeps it in its output."""
    error, width = np.abs(obs - described.mean), np.diff(described.quantiles[:, -2:])[:, 0]
    if (~np.isnan(error)).any():
        table.warn(
            (error > 10 * width) & (error > 30 * np.nanquantile(error, 0.9, method="lower")),
            "the obs is so far from its forecast that it looks like a gross error. It is scored as it is. "
            "Mend it, or declare a code with --missing.",
        )


def warn_of_written(table: Rows, obs: np.ndarray, described: Description, status: np.ndarray) -> None:
    """Of the forecasts that `hindcast` or `predict` wrote. The last two quantiles are an interval's ends."""
    table.warn(
        (status == Status.IN_SAMPLE) & ~np.isnan(described.crps),
        "the model had seen later obs (in_sample), so these forecasts score better than new ones will.",
    )
    warn_of_units(table, obs, described.mean)  # a table of forecasts does not state its own
    _warn_of_gross_obs(table, obs, described)
