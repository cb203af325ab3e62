"""From rows to a `Forecast`, for each form but that which the commands write."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpost._io import values
from jaxpost._io.archive import Archive, read_archive
from jaxpost._io.columns import Columns
from jaxpost._io.form_names import Event
from jaxpost._io.forms import Form
from jaxpost._io.method import Method
from jaxpost._io.source import Rows
from jaxpost._io.written import read_parameters
from jaxpost.labelled._judging.forecasts import Forecast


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


def read_form(table: Rows, columns: Columns, form: Form, time_is_guessed: bool) -> tuple[Archive, Forecast]:
    """Each of the archive's rows has one forecast."""
    are_amounts = form.kind in ("raw", "quantiles")
    archive = read_archive(table, columns, Method(), time_is_guessed, are_amounts=are_amounts)
    table, found = archive.table, np.asarray(getattr(archive.raw, "members", ()))
    if form.method is not None:
        parameters = read_parameters(table, form.method, form.parameters, columns.missing)
        return archive, Forecast(form.method.rebuilt(parameters))
    forecast = Forecast(archive.raw) if form.kind == "raw" else Forecast()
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
    return archive, forecast._replace(above=above)
