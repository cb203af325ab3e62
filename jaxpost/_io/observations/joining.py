"""Put separate obs beside their forecasts, so that the rest works as on one file."""

import dataclasses
import logging
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from jaxpost._io import coordinates, statements, values, vocabulary
from jaxpost._io.columns import Columns
from jaxpost._io.converting import with_units_by_column
from jaxpost._io.inputs import Input
from jaxpost._io.observations.matches import Awaited, report
from jaxpost._io.observations.roles import obs_input
from jaxpost._io.observations.sites import at_sites, is_field, with_sites
from jaxpost._io.observations.stations import join_reports
from jaxpost._io.observations.tidying import tidied
from jaxpost._io.source import Source, Table, listing
from jaxpost._io.units import Conversion, conversion, stated_units

_OF_THE_FILE = ("grid_mapping", "coordinates", "_FillValue", "missing_value")
_RANGES = ("valid_range", "valid_min", "valid_max")


def _with_dataset(grid: Any, dataset: Any, *more: Any) -> Any:
    """To close the new Dataset is to close the files of the grid, and those of `more` sources."""

    def close() -> None:
        for each in (grid, *more):
            if not isinstance(each, Table) and each.source != "Dataset":
                each.dataset.close()

    dataset.set_close(close if grid.source != "Dataset" else None)
    return dataclasses.replace(grid, dataset=dataset)


def without_own_obs(source: Any, other: str) -> Source:
    """So that a pattern of predictors cannot take them. `other` names the obs that take their place."""
    names = source.names if isinstance(source, Table) else list(source.dataset.data_vars)
    if not (own := vocabulary.named(vocabulary.OBS, names)):
        return source
    logging.getLogger("jaxpost").info("%s: %s takes the place of %s.", source.source, other, listing(own))
    if isinstance(source, Table):
        return dataclasses.replace(source, frame=source.frame.drop(columns=own))
    return _with_dataset(source, source.dataset.drop_vars(own))


def _free_name(source: Source, wanted: Hashable) -> Hashable:
    names: list[Hashable] = [wanted, "obs", *(f"obs_{number}" for number in range(2, len(source.names) + 3))]
    return next(name for name in names if source.find(name) is None)


def _in_table(data: Input, name: Hashable, found: np.ndarray, attributes: Mapping[Any, Any]) -> Input:
    """The table's own obs stay where the separate ones have none."""
    table: Any = data.source
    if data.columns.obs is not None:
        own = values.numbers(table, name, data.columns.missing)
        remembered = next((unit.given for unit in data.columns.units if unit.column == name), None)
        given = stated_units(table.attributes(name)) or remembered
        wanted = stated_units(attributes)
        change = conversion(given, wanted) if given and wanted else Conversion()
        found = found if change is None else np.where(np.isnan(found), change(own), found)
        attributes = {**table.attributes(name), **attributes}
    frame = table.frame.copy(deep=False)
    frame[name] = found
    table = dataclasses.replace(table, frame=frame, stated={**table.stated, name: attributes})
    return data._replace(source=table, columns=dataclasses.replace(data.columns, obs=name))


def _in_grid(data: Input, name: Hashable, found: Any, step: Any, obs: Input) -> Input:
    """`step` is each forecast's place along the first dimension of the obs, if that is their own time."""
    grid: Any = data.source
    stated = obs.source.attributes(obs.columns.obs)
    found.attrs = {key: each for key, each in stated.items() if key not in _OF_THE_FILE + _RANGES}
    assert data.layout is not None
    layout = dataclasses.replace(
        data.layout,
        fills={**data.layout.fills, name: []},
        valid_ranges={**data.layout.valid_ranges, name: (-np.inf, np.inf)},
        packed=tuple(each for each in data.layout.packed if each != name),
        obs_dim=None if step is None else found.dims[0],
        obs_index=step,
    )
    grid = _with_dataset(grid, grid.dataset.assign({name: found}), obs.source)
    return data._replace(source=grid, layout=layout).with_columns(dataclasses.replace(data.columns, obs=name))


def _warn_of_other_things(forecasts: Input, obs: Input) -> None:
    """Places are matched one by one, and need no such warning."""

    def stated(data: Input, name: Hashable) -> statements.Statements:
        places = [
            *coordinates.coordinate_names(data.source),
            *vocabulary.named(vocabulary.STATION, data.source.names),
        ]
        return statements.single(
            statements.stated_by(data.source, name, [*places, *forecasts.columns.groups])
        )

    ours, theirs = stated(forecasts, forecasts.columns.forecasts[0]), stated(obs, obs.columns.obs)
    statements.warn_if_they_differ(obs.source.source, theirs, "that of the forecasts", ours)


def opened_obs(forecasts: Input, source: Source, given: Columns, is_remembered: bool = False) -> Input:
    """The obs in `source` with their roles, and at the forecasts' stations if they are a field."""
    if is_field(source) and not is_field(forecasts.source):
        source = at_sites(
            source, with_sites(dataclasses.replace(given, sites={}), forecasts.source, named=False)
        )
    if isinstance(source, Table):
        source = tidied(source, forecasts, given)
    obs = obs_input(source, forecasts, given, is_remembered)
    if isinstance(source, Table):
        obs = obs._replace(source=with_units_by_column(source, obs.columns))
    return obs


def joined(forecasts: Input, source: Source, given: Columns, awaited: Awaited | None = None) -> Input:
    """`source` holds the obs. In a daily run, `given` are a model's columns, and obs may be `awaited`."""
    obs = opened_obs(forecasts, source, given, is_remembered=awaited is not None)
    _warn_of_other_things(forecasts, obs)
    name, step, dims = forecasts.columns.obs, None, None
    name = _free_name(forecasts.source, obs.columns.obs) if name is None else name
    if forecasts.layout is not None:
        from jaxpost._io.observations import fields

        dims = fields.shared_dims(forecasts, obs)
    if dims is None:
        found, earlier, matches = join_reports(forecasts, obs, given.coords, awaited)
    else:
        found, step, earlier, matches = fields.join_field(forecasts, obs, dims, awaited)
    report(obs.source.source, matches, is_daily=awaited is not None)
    if forecasts.layout is None:
        forecasts = _in_table(forecasts, name, found, obs.source.attributes(obs.columns.obs))
    else:
        forecasts = _in_grid(forecasts, name, found, step, obs)
    return forecasts._replace(awaited_obs=earlier)
