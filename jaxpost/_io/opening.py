"""Open whatever the user passed, as one table or one grid, with its obs beside it and in one unit."""

import dataclasses
import logging
import os
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import pandas as pd

from jaxpost._io import coordinates, formats, statements, vocabulary
from jaxpost._io.columns import Columns, Unit
from jaxpost._io.converting import in_one_unit, with_units_by_column
from jaxpost._io.extras import is_installed
from jaxpost._io.inference import Needs
from jaxpost._io.inputs import Input, with_roles
from jaxpost._io.observations.joining import joined, without_own_obs
from jaxpost._io.observations.matches import Awaited
from jaxpost._io.observations.sites import at_sites, is_field, with_sites
from jaxpost._io.runs import with_runs
from jaxpost._io.several import tables
from jaxpost._io.several.paths import NothingToReadError, expanded, has_no_rows
from jaxpost._io.source import InputError, Source, Table, listing
from jaxpost._io.units import stated_units

if TYPE_CHECKING:
    import xarray as xr

_One: TypeAlias = "pd.DataFrame | xr.Dataset | str | os.PathLike[str]"
Data: TypeAlias = "_One | Sequence[_One]"
_WITH_SHEETS = ("xlsx", "xls", "sqlite")


@dataclasses.dataclass(frozen=True)
class InBlocks:
    """Paths whose grid goes through Dask, if installed, so that its results need not fit in memory."""

    paths: Any


class Given(NamedTuple):
    """The inputs, opened, before any role is settled."""

    source: Source
    columns: Columns
    observations: Source | None
    files: tuple[Path, ...]
    why_no_obs: str = ""
    """If the separate obs turned out to hold nothing. Only a daily run goes on without them."""


def _kind(item: Any) -> str:
    if isinstance(item, Path):
        return formats.format_of(item)
    if isinstance(item, pd.DataFrame):
        return "DataFrame"
    if "xarray" in sys.modules and isinstance(item, sys.modules["xarray"].Dataset):
        return "Dataset"
    raise TypeError(
        f"data must be a pandas DataFrame, an xarray Dataset or a path; got {type(item).__name__}"
    )


def _is_grid(kind: str) -> bool:
    return kind == "Dataset" or kind in formats.GRID_FORMATS


def _open_grid(item: Any, kind: str, in_blocks: bool) -> Any:
    from jaxpost._io.grids.source import Grid

    if kind == "Dataset":
        return Grid.of(item)
    lazy = kind == "zarr" or (in_blocks and is_installed("dask"))
    return Grid(formats.open_grid(item, kind), str(item), item, lazy)


def _open_table(item: Any, kind: str, columns: Columns, sheet: str | None) -> Table:
    if kind == "DataFrame":
        return formats.from_frame(item)
    table = formats.read_table(item, kind, columns, sheet if kind in _WITH_SHEETS else None)
    return dataclasses.replace(table, path=item)


def _title(data: Any, items: Sequence[Any]) -> str:
    """What messages call several inputs."""
    given = list(data) if isinstance(data, list | tuple) else [data]
    if not isinstance(items[0], Path):
        return f"{len(items)} inputs"
    return os.fspath(given[0]) if len(given) == 1 else f"{items[0]} and {len(items) - 1} more"


class _Inputs:
    """What one argument stands for."""

    def __init__(self, data: Any) -> None:
        self.in_blocks = isinstance(data, InBlocks)
        data = data.paths if self.in_blocks else data
        self.items = expanded(data)
        self.title, self.kinds = _title(data, self.items), list(map(_kind, self.items))
        self.has_sheets = any(kind in _WITH_SHEETS for kind in self.kinds)
        self.files = tuple(item for item in self.items if isinstance(item, Path))

    def _stacked_tables(self, columns: Columns, sheet: str | None) -> Table:
        table = tables.read_alike_text(self.files, columns) if set(self.kinds) == {"text"} else None
        if table is None:
            found, empty = [], []
            for item, kind in zip(self.items, self.kinds, strict=True):
                if kind == "text" and has_no_rows(item):
                    empty.append(item.name)
                else:
                    found.append(_open_table(item, kind, columns, sheet))
            if not found:
                raise NothingToReadError(f"{self.title}: there are no rows.")
            if empty:
                logging.getLogger("jaxpost").info(
                    "%s: there are no rows in %s.", self.title, listing(empty, 5)
                )
            table = tables.stack_tables(found)
        return dataclasses.replace(table, source=self.title)

    def open(self, columns: Columns, sheet: str | None, are_obs: bool = False) -> Source:
        """`columns` help to find a file's header."""
        are_grids = list(map(_is_grid, self.kinds))
        if any(are_grids) and not all(are_grids):
            grid, table = (self.items[are_grids.index(each)] for each in (True, False))
            which = (
                f"{grid} is a grid, and {table} a table" if len(self.files) == len(self.items) else self.title
            )
            raise InputError(f"{which}. Give only grids or only tables, and any obs with --observations.")
        if all(are_grids):
            grids = (_open_grid(*each, self.in_blocks) for each in zip(self.items, self.kinds, strict=True))
            if len(self.items) == 1:
                return next(grids)
            from jaxpost._io.several.grids import stack_grids

            return stack_grids(grids, self.title, columns.missing, are_obs)
        if len(self.items) == 1 and not (are_obs and self.kinds == ["text"] and has_no_rows(self.items[0])):
            source = _open_table(self.items[0], self.kinds[0], columns, sheet)
        else:
            source = self._stacked_tables(columns, sheet)
        if source.frame.empty:
            raise NothingToReadError(f"{source.source}: there are no rows.")
        return tables.with_file_column(source, columns)


def open_source(data: Any, columns: Columns, sheet: str | None) -> Source:
    return open_all(data, None, columns, sheet).source


def open_all(data: Any, observations: Any, columns: Columns, sheet: str | None) -> Given:
    ours, theirs, obs, why_no_obs = _Inputs(data), None, None, ""
    try:
        theirs = None if observations is None else _Inputs(observations)
    except NothingToReadError as error:
        why_no_obs = str(error)
    if sheet is not None and not ours.has_sheets and not (theirs and theirs.has_sheets):
        subject = ours.title if ours.files else "data"
        raise InputError(f"{subject}: --sheet is for Excel workbooks and SQLite files, and this is not one.")
    source = ours.open(columns, sheet)
    try:
        if theirs is not None:
            obs = theirs.open(columns, None if ours.has_sheets else sheet, are_obs=True)
    except NothingToReadError as error:
        why_no_obs = str(error)
    if isinstance(obs, Table) and obs.source == "DataFrame":
        obs = dataclasses.replace(obs, source="observations")
    files = ours.files + (theirs.files if theirs else ())
    return Given(at_sites(source, columns), columns, obs, files, why_no_obs)


def open_given(data: Any, options: Mapping[str, Any]) -> Given:
    """`options` are a command's input options."""
    fields = {field.name for field in dataclasses.fields(Columns)}
    roles = {name: value for name, value in options.items() if name in fields}
    given = open_all(data, options["observations"], Columns(**roles), options["sheet"])
    if given.why_no_obs:
        raise InputError(given.why_no_obs)
    sources = [each for each in (given.source, given.observations) if each is not None]
    if not any(None not in map(each.find, given.columns.coords) for each in sources):
        for name in given.columns.coords:
            sources[-1].column(name, "--coords")
    return given


def _by_place(data: Input, coords: Sequence[Any]) -> Input:
    """A table with no groups, but with several places, has a series for each."""
    source, position = data.source, list(coordinates.coordinate_names(data.source, coords)[:2])
    if not isinstance(source, Table) or data.columns.groups:
        return data
    for names in (vocabulary.named(vocabulary.STATION, source.names)[:1], position):
        if names and len(source.frame[names].drop_duplicates()) > 1:
            return data.with_columns(dataclasses.replace(data.columns, by=names))
    return data


def with_single_rows(data: Input) -> Input:
    """A forecast that several tables hold counts once."""
    if not isinstance(data.source, Table):
        return data
    return data._replace(source=tables.without_repeats(data.source, data.columns))


def completed(
    data: Input, given: Given, model: Columns | None = None, awaited: Awaited | None = None
) -> Input:
    """Once the roles are settled: with any separate obs, and in one unit, which is that of any `model`."""
    data = with_single_rows(data)
    if isinstance(data.source, Table):
        data = data._replace(source=with_units_by_column(data.source, data.columns))
    if given.observations is not None:
        data = joined(data, given.observations, given.columns, awaited)
    elif data.columns.obs is not None:
        statements.warn_if_obs_differ(data.source, data.columns.obs, data.columns.forecasts[0])
    return in_one_unit(data, model)._replace(files=given.files)


def raw_input(given: Given, needs: Needs) -> Input:
    """Forecasts that no model has seen, and their obs."""
    source, columns, obs = given.source, given.columns, given.observations
    if obs is not None:
        if is_field(source) and not is_field(obs):
            columns = with_sites(columns, obs)
            source = at_sites(source, columns)
        given, source = given._replace(columns=columns), without_own_obs(source, obs.source)
        columns, needs = dataclasses.replace(columns, obs=None), needs._replace(obs=False)
    data = with_roles(source, columns, needs)
    data = _by_place(data, columns.coords) if obs is not None or columns.coords or not needs.lead else data
    if needs.units:
        return completed(data, given)
    data = with_single_rows(data)._replace(files=given.files)
    return data if obs is None else joined(data, obs, given.columns)


def _with_runs_of_grid(data: Input) -> Input:
    """They are found from all of its times, so that every block has the same."""
    if (layout := data.layout) is None:
        return data
    from jaxpost._io.grids.labels import flattened

    sizes = dict(layout.valid.sizes)
    labels = [layout.labels[name] for name in data.columns.groups]
    groups = [pd.factorize(flattened(each, sizes))[0] for each in labels if set(each.dims) <= set(sizes)]
    time, lead = flattened(layout.valid, sizes), flattened(layout.lead, sizes).astype("timedelta64[m]")
    return data.with_columns(with_runs(data.source.source, data.columns, time, lead, *groups))


def for_results(data: Input) -> Input:
    """Results keep a grid's own index beside the identifier that names its cells. A model does not."""
    if data.layout is None:
        return data
    from jaxpost._io.grids.layout import with_positions

    grid: Any = data.source
    layout = with_positions(grid, data.layout)
    return data._replace(layout=layout, columns=layout.columns)


def open_input(data: Any, options: Mapping[str, Any], for_model: bool = False) -> Input:
    """An archive to train on. `options` are the command's input options."""
    opened = _with_runs_of_grid(raw_input(open_given(data, options), Needs()))
    columns = opened.columns
    about = statements.single(statements.stated_by(opened.source, columns.forecasts[0], columns.used))
    opened = opened.with_columns(dataclasses.replace(columns, about=about))
    return opened if for_model else for_results(opened)


def with_obs_of_written(data: Input, given: Given) -> Input:
    """Forecasts that `hindcast` or `predict` wrote stay in their units, and separate obs are converted."""
    if given.observations is None:
        return data
    columns, stated = data.columns, data.source.attributes
    units = stated_units(stated("q50") if "q50" in data.source.names else {}) or stated_units(stated("obs"))
    data = joined(data, given.observations, given.columns)
    if units is None:
        return data
    model = dataclasses.replace(columns, mean=None, sd=None, units=(Unit(columns.obs, units, units),))
    converted = in_one_unit(data.with_columns(dataclasses.replace(model, forecast=columns.obs)), model)
    return converted.with_columns(dataclasses.replace(columns, units=converted.columns.units))
