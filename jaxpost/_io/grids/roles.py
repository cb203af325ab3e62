"""Find the roles of a Dataset's variables and dimensions that the user left out."""

import dataclasses
import logging
import warnings
from collections.abc import Hashable

from jaxpost._io import inference, obs_labels, predictors, vocabulary
from jaxpost._io.columns import Columns, as_tuple
from jaxpost._io.grids import labels, reforecasts
from jaxpost._io.grids.source import Grid
from jaxpost._io.inference import Needs, free_names, the_one
from jaxpost._io.vocabulary import named


def _dims(grid: Grid, *names: Hashable) -> set[Hashable]:
    return {dim for name in names if name is not None for dim in grid.variable(name).dims}


def _member_dims(grid: Grid, columns: Columns, name: Hashable) -> list[Hashable]:
    dims = grid.variable(name).dims
    if columns.member_id is not None:
        return [dim for dim in dims if dim in _dims(grid, columns.member_id)]
    return named(vocabulary.MEMBER_ID, dims) or named(vocabulary.PERCENTILE, dims)


def _fields(grid: Grid, names: list[Hashable]) -> list[Hashable]:
    """Those that hold numbers on the most dimensions, and are not the bounds of a coordinate."""
    bounds = {
        each.attrs.get("bounds", each.encoding.get("bounds")) for each in grid.dataset.variables.values()
    }
    ranks = {
        name: grid.variable(name).ndim
        for name in names
        if name not in bounds and grid.variable(name).dtype.kind in "iuf"
    }
    return [name for name, rank in ranks.items() if rank == max(ranks.values())]


def _with_forecasts(grid: Grid, columns: Columns, needs: Needs) -> Columns:
    if columns.names_forecasts:
        return columns
    free = [name for name in free_names(grid, columns) if name in grid.dataset.data_vars]
    ensembles = [name for name in free if _member_dims(grid, columns, name)]
    ensembles = [name for name in ensembles if grid.variable(name).ndim > 1] or [
        name for name in ensembles if grid.variable(name).dtype.kind == "f" and _fields(grid, free) == [name]
    ]
    if not ensembles and columns.member_id is None:
        return inference.with_side_by_side_forecasts(grid, columns, [] if needs.obs else _fields(grid, free))
    return dataclasses.replace(columns, members=(the_one(grid, ensembles, "the forecast", "--members"),))


def _with_member_id(grid: Grid, columns: Columns) -> Columns:
    if columns.member_id is not None or len(as_tuple(columns.members)) != 1:
        return columns
    spare = _dims(grid, *columns.members) - _dims(grid, columns.obs, *columns.labels)
    dims = _member_dims(grid, columns, columns.members[0]) or sorted(spare, key=str)
    return dataclasses.replace(
        columns, member_id=the_one(grid, dims, "the members' dimension", "--member-id")
    )


def _time_candidates(grid: Grid, columns: Columns) -> list[Hashable]:
    dims = _dims(grid, *columns.forecasts)
    free = [name for name in free_names(grid, columns) if _dims(grid, name) <= dims]
    if columns.issue_time is None and not inference.issue_times(grid, free):
        return free
    # Runs of different lengths leave gaps in a table of valid times. That of a reforecast lacks its years.
    years = set(reforecasts.year_dims(dims))
    unfit = [
        name
        for name in named(vocabulary.VALID_TIME, free)
        if grid.cells(name).isna().any() or not years <= _dims(grid, name)
    ]
    return [name for name in free if name not in unfit]


def _with_times(grid: Grid, given: Columns, columns: Columns, needs: Needs) -> Columns:
    if (
        columns.time is not None
        and columns.issue_time is None
        and inference.issue_times(grid, [columns.time])
    ):
        logging.getLogger("jaxpost").info("%s: %s is the issue time.", grid.source, columns.time)
        columns = dataclasses.replace(columns, time=None, issue_time=columns.time)
    columns = inference.with_times(grid, columns, _time_candidates(grid, columns), needs)
    lead_dims = _dims(grid, columns.lead_column)
    # Where several leads have their own obs, those show which time it is.
    shown = any(grid.dataset.sizes[dim] > 1 for dim in lead_dims & _dims(grid, columns.obs))
    if inference.is_time_guessed(given, columns) and not shown:
        which = inference.WHICH_TIME.format(columns.time)
        if named(vocabulary.LEAD_FROM_ISSUE, [columns.lead]):
            grid.fail(f"it is not clear which time {columns.time!r} is. {which}")
        if lead_dims:
            doubt = f"{grid.source}: {columns.time!r} is read as the valid time. {which}"
            warnings.warn(doubt, UserWarning, stacklevel=2)
    return columns


def _check_labels_of_obs(grid: Grid, columns: Columns) -> None:
    """A merge keeps the coordinates that came with the obs, if their names differ from the forecast's."""
    if columns.obs is None:
        return
    dims, obs_dims = _dims(grid, *columns.forecasts), _dims(grid, columns.obs)
    labels = [name for name in grid.dataset.variables if _dims(grid, name) <= dims & obs_dims]
    obs_labels.check_obs_place(grid, labels)
    if not obs_dims <= dims or reforecasts.year_dims(dims):
        return
    free = [name for name in labels if name not in columns.used]
    issued = inference.issue_times(grid, [*free, *as_tuple(columns.issue_time)])
    # A plain `time` may be the issue time, unless another is. Beside no valid time, it was checked as one.
    plain = named(vocabulary.ANY_TIME, free) if issued and columns.time is not None else []
    clocks = [name for name in plain if name not in issued] + named(vocabulary.OBS_TIME, free)
    obs_labels.check_obs_time(grid, columns, clocks)


def grid_roles(grid: Grid, given: Columns, needs: Needs) -> Columns:
    """`given` is looked up already."""
    if not needs.guess:
        labels.warn_of_positions(grid, given.groups)
        columns, _ = inference.checked_times(grid, given, _time_candidates(grid, given))
        _check_labels_of_obs(grid, columns)
        return predictors.with_found_extras(grid, columns.checked(grid))
    variables = [name for name in free_names(grid, given) if name in grid.dataset]
    columns = inference.with_obs(grid, given, variables) if needs.obs else given
    columns = _with_member_id(grid, _with_times(grid, given, _with_forecasts(grid, columns, needs), needs))
    inference.check_percentiles(grid, columns.member_id, needs)
    rows = _dims(grid, columns.time, columns.issue_time)
    if not columns.groups:  # a table that is stored as NetCDF has its stations along the rows
        stations = [
            name for name in named(vocabulary.STATION, grid.names) if set() < _dims(grid, name) <= rows
        ]
        columns = dataclasses.replace(columns, by=stations[:1])
    columns = columns.checked(grid)
    _check_labels_of_obs(grid, columns)
    inference.announce(grid, given, columns, [])
    columns = dataclasses.replace(columns, pool=labels.in_place_of_positions(grid, columns.pool, columns.by))
    dims = _dims(grid, *columns.forecasts)

    def suits(name: Hashable) -> bool:
        variable = grid.variable(name)
        is_field = name in grid.dataset.data_vars and variable.dtype.kind in "biuf"
        return is_field and set() < set(variable.dims) <= dims

    if (
        not columns.has_spread
        and (found := named(vocabulary.MEMBER_ID, dims))
        and grid.dataset.sizes[found[0]] > 1
    ):
        grid.fail(
            f"{columns.forecast!r} has members along {found[0]!r}. Give it as --members, not --forecast."
        )
    columns = predictors.with_extras(grid, columns, suits)
    cases = dims - _dims(grid, columns.member_id)
    predictors.check_models(grid, columns, lambda name: bool(_dims(grid, name) - cases))
    return columns
