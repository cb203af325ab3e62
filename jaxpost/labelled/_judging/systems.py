"""The files of a comparison: each is read a set of places at a time."""

import dataclasses
import functools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpost._io import coordinates, layouts, row_labels, statements, values, vocabulary
from jaxpost._io.columns import Columns
from jaxpost._io.forms.form import Form, FormOptions
from jaxpost._io.forms.opening import open_forecast
from jaxpost._io.inputs import Input
from jaxpost._io.observations.reports import places_in
from jaxpost._io.opening import Given
from jaxpost._io.places import Places
from jaxpost._io.source import Rows, Table
from jaxpost._io.units import stated_units
from jaxpost._io.written import read_forecasts, written_rows
from jaxpost.labelled._computing import computing
from jaxpost.labelled._describe import describe
from jaxpost.labelled._judging.forecasts import Forecast
from jaxpost.labelled._judging.options import columns_of
from jaxpost.labelled._judging.reading import read_form, warn_of_written
from jaxpost.labelled._run_rows import issue_times

_ROW = "\0row"


class Batch(NamedTuple):
    """Rows of one system. Each array has an entry for each."""

    table: Rows
    rows: np.ndarray
    """Where they are in the table."""
    valid: np.ndarray
    lead: np.ndarray
    issued: np.ndarray
    place: np.ndarray
    """Its number among the places of all systems, or −1."""
    obs: np.ndarray
    forecast: Forecast
    bounds: tuple[float, float] = (-np.inf, np.inf)
    """Obs beyond these were written as the bound."""

    def take(self, rows: np.ndarray) -> "Batch":
        arrays = {name: each[rows] for name, each in self._asdict().items() if isinstance(each, np.ndarray)}
        return self._replace(forecast=self.forecast.take(rows), **arrays)


def _has_obs(given: Given) -> bool:
    source = given.source
    names = source.names if isinstance(source, Table) else list(source.dataset.data_vars)  # type: ignore[attr-defined]
    usual = any(vocabulary.named(each, names) for each in (vocabulary.OBS, vocabulary.LIKE_OBS))
    return given.columns.obs is not None or usual or bool(layouts.harp_obs(source, names))


@dataclasses.dataclass(eq=False)
class File:
    """A system or, if `hindcast` wrote it, a system for each of its schemes."""

    name: str
    data: Input
    form: Form
    numbers: np.ndarray = dataclasses.field(init=False)
    """For each of its own places, the number among the places of all systems, or −1."""
    doubts: list[dict[str, tuple[int, str]]] = dataclasses.field(default_factory=list)
    """Those of each block that was read."""
    _table: dict[str, Batch] | None = None

    @classmethod
    def of(cls, name: str, given: Given, options: Mapping[str, Any]) -> "File":
        given = given._replace(columns=columns_of(options))
        form_options = FormOptions(*(options[key] for key in FormOptions._fields))
        return cls(name, *open_forecast(given, form_options, _has_obs(given)))

    @property
    def groups(self) -> list[Hashable]:
        return list(self.data.columns.by)

    @functools.cached_property
    def _located(self) -> tuple[Places, Any]:
        layout = self.data.layout
        dims = None if layout is None else list(layout.sizes)
        return places_in(self.data.source, self.groups, self.data.columns.coords, dims)

    @property
    def places(self) -> Places:
        return self._located[0]

    def coords_of(self, numbers: np.ndarray) -> tuple[np.ndarray, Sequence[Hashable]] | None:
        """Where these places are, (n, 2), and the names of the two axes, if this file says."""
        places, axes = self.places, coordinates.plane_axes(list(self.places.names))
        if not places.has_position and not axes:
            return None
        own = (
            places.position[:, :2]
            if places.has_position
            else places.names[axes].apply(pd.to_numeric, errors="coerce")
        )
        coords = np.full((max(self.numbers.max(), numbers.max()) + 2, 2), np.nan)
        coords[self.numbers] = own
        return coords[numbers], ("longitude", "latitude") if places.has_position else axes

    @functools.cached_property
    def _titles(self) -> dict[str, str]:
        """By scheme, the system's name."""
        if self.form.kind != "written":
            return {"": self.name}
        schemes = list(map(values.as_name, self.data.source.cells("scheme").drop_duplicates()))
        return {each: f"{self.name}:{each}" if len(schemes) > 1 else self.name for each in schemes}

    @property
    def systems(self) -> list[str]:
        return list(self._titles.values())

    @property
    def units(self) -> str | None:
        """Those of its forecasts and its obs, which agree by now."""
        columns, source = self.data.columns, self.data.source
        names = [columns.obs, "q50" if self.form.kind == "written" else None]
        stated: list[str | None] = [self.form.units, *(unit.used for unit in columns.units)]
        stated += [stated_units(source.attributes(name)) for name in names if name in source.names]
        return next(filter(None, stated), None)

    def _read(self, table: Rows, columns: Columns, place_of: Any) -> Iterator[tuple[str, Batch]]:
        def batch(table: Rows, labels: Any, obs: np.ndarray, forecast: Forecast) -> Batch:
            times = labels.time, labels.lead, issue_times(table, columns, labels)
            return Batch(table, np.arange(len(obs)), *times, place_of(table), obs, forecast)

        if self.form.kind == "obs":
            labels, obs = (
                row_labels.read_labels(table, columns)[0],
                values.numbers(table, columns.forecast, columns.missing),
            )
            yield self.name, batch(table, labels, obs, Forecast())
        elif self.form.kind == "written":
            table, labels, obs = written_rows(table, columns)
            every = batch(table, labels, obs, Forecast())
            for number in np.unique(labels.station):
                rows = np.flatnonzero(labels.station == number)
                method, forecast, status = read_forecasts(own := table.take(rows), columns.missing)
                with computing(table.workload):
                    warn_of_written(own, obs[rows], describe(obs[rows], forecast, (0.05, 0.95)), status)
                bounds = (method.lower, method.upper) if method.is_censored else (-np.inf, np.inf)
                title = self._titles[values.as_name(labels.at(rows[:1])["scheme"].iloc[0])]
                yield title, every.take(rows)._replace(forecast=Forecast(forecast), bounds=bounds)
        else:
            archive, found = read_form(table, columns, self.form, self.data.time_is_guessed)
            yield self.name, batch(archive.table, archive.labels, archive.obs, found)

    @property
    def statements(self) -> statements.Statements:
        """What it says that its values are of. Places and times are matched one by one."""
        source, columns = self.data.source, self.data.columns
        name = "q50" if self.form.kind == "written" and "q50" in source.names else columns.forecasts[0]
        skipped = [*columns.labels, *coordinates.coordinate_names(source), *self.places.names]
        return statements.single(statements.stated_by(source, name, skipped)) if not self.form.events else {}

    def _read_table(self) -> dict[str, Batch]:
        # The rows that are read are fewer if members have a row each, or if a forecast was written twice.
        table: Any = self.data.source
        table = dataclasses.replace(table, frame=table.frame.assign(**{_ROW: np.arange(len(table))}))
        entry = self._located[1]

        def place_of(rows: Table) -> np.ndarray:
            return self.numbers[entry[rows.frame[_ROW].to_numpy()]]

        return dict(self._read(table, self.data.columns, place_of))

    @property
    def whole_table(self) -> dict[str, Batch]:
        if self._table is None:  # in Python 3.11, `cached_property` lets one file be read at a time
            self._table = self._read_table()
        return self._table

    def places_of_block(self, where: Mapping[Hashable, Any]) -> np.ndarray:
        return self.numbers[self._located[1].isel(where, missing_dims="ignore").to_numpy().ravel()]

    def _block(self, is_wanted: np.ndarray) -> dict[str, Batch]:
        """The smallest box of rows and columns that holds the wanted cells."""
        from jaxpost._io.grids import blocks
        from jaxpost._io.grids.source import read_block

        grid: Any = self.data.source
        layout, entry = self.data.layout, self._located[1]
        assert layout is not None
        index = dict(
            zip(
                entry.dims, np.nonzero(np.atleast_1d(is_wanted[self.numbers[entry.to_numpy()]])), strict=False
            )
        )
        if any(not len(each) for each in index.values()):
            return {}
        where: Any = {
            dim: blocks.as_cut(np.unique(index.get(dim, np.arange(layout.sizes[dim]))))
            for dim in layout.cells
        }
        variables = read_block(grid.source, {name: grid.variable(name) for name in layout.variables}, where)
        block, columns, *_ = blocks.unpack(grid.source, layout, where, variables, False, frozenset())
        if block is None:
            return {}
        entry = entry.isel(where, missing_dims="ignore")
        self.doubts.append(block.doubts)
        return dict(self._read(block, columns, lambda rows: self.numbers[rows.on_rows(entry)]))

    def batches(self, is_wanted: np.ndarray) -> dict[str, Batch]:
        """`is_wanted` has an entry for each place of all systems, and a last one for −1."""
        found = self.whole_table if self.data.layout is None else self._block(is_wanted)
        kept = {name: np.flatnonzero(is_wanted[each.place]) for name, each in found.items()}
        return {
            name: each if len(kept[name]) == len(each.rows) else each.take(kept[name])
            for name, each in found.items()
            if len(kept[name])
        }

    def close(self) -> None:
        if self.data.layout is not None:
            from jaxpost._io.grids.blocks import warn_of_doubts

            warn_of_doubts(self.data.source.source, self.doubts)
            self.data.source.release(())  # type: ignore[attr-defined]
