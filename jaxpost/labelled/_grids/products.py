"""The variables that a job gives on a grid, and the Dataset that holds them."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from jaxpost._io.grids.encoding import calendar_of
from jaxpost._io.grids.labels import flattened
from jaxpost._io.grids.layout import Dims, GridLayout
from jaxpost._io.grids.source import Grid
from jaxpost._io.times import in_units
from jaxpost._io.written import LEAD_ATTRIBUTE, TIME_ATTRIBUTE
from jaxpost._status import Status
from jaxpost.labelled._grids.attributes import described
from jaxpost.labelled._job import Job


class ResultField(NamedTuple):
    dims: Dims
    dtype: type
    filler: float


def _method_labels(job: Job) -> dict[str, Any]:
    """As coordinates. One that differs between the schemes is along their dimension."""
    labels = pd.DataFrame([entrant.method.labels for entrant in job.entrants.values()])
    return {
        str(name): each.tolist()[0] if each.nunique(dropna=False) == 1 else ("scheme", each.tolist())
        for name, each in labels.items()
    }


def fields(job: Job, layout: GridLayout) -> dict[str, ResultField]:
    labels = _method_labels(job)
    kinds: dict[str, Any] = {"status": (np.int8, Status.BEFORE_START), "training_rows": (np.int32, 0)}
    scheme = ("scheme",) if job.trains else ()
    return {
        name: ResultField(
            (*(() if name in ("obs", "raw_crps", *job.products.raw_names) else scheme), *layout.sizes),
            *kinds.get(name, (np.float64, np.nan)),
        )
        for name in job.columns
        if name not in labels
    }


def is_wanted(job: Job, layout: GridLayout) -> np.ndarray:
    valid = layout.valid.to_numpy()
    return np.ones(valid.shape, bool) if job.start is None else np.asarray(valid >= job.start)


def steps(job: Job, layout: GridLayout) -> dict[Hashable, np.ndarray]:
    """For each dimension of time, the steps that have results, unless all have."""
    wanted = is_wanted(job, layout)
    flags = [np.moveaxis(wanted, axis, 0).reshape(size, -1).any(1) for axis, size in enumerate(wanted.shape)]
    return {dim: np.flatnonzero(each) for dim, each in zip(layout.rows, flags, strict=True) if not each.all()}


def result_sizes(job: Job, layout: GridLayout) -> dict[Hashable, int]:
    return {"scheme": len(job.names), **layout.sizes} | {
        dim: len(each) for dim, each in steps(job, layout).items()
    }


def on_dims(
    job: Job,
    layout: GridLayout,
    sizes: Mapping[Hashable, int],
    masked: np.ndarray,
    rows: np.ndarray,
    results: dict[str, dict[str, Any]],
) -> dict[str, np.ndarray]:
    """A block's results, from those of its `rows`. The rows run over `sizes`."""
    arrays, kept = {}, steps(job, layout)
    for name, field in fields(job, layout).items():
        schemes = job.names if "scheme" in field.dims else job.names[:1]
        values: np.ndarray = np.full((len(schemes), len(masked)), field.filler, field.dtype)
        if name == "status":
            values[:, masked] = Status.MASKED
        for position, scheme in enumerate(schemes if results else []):
            values[position, rows] = results[scheme].get(name, field.filler)
        variable = xr.Variable(("scheme", *sizes), values.reshape(-1, *sizes.values())).isel(kept)
        arrays[name] = (variable if "scheme" in field.dims else variable[0]).transpose(*field.dims).to_numpy()
    return arrays


def carried(job: Job, grid: Grid, layout: GridLayout) -> xr.Dataset:
    """The input's coordinates and attributes, and the variables that do not change with time."""
    dataset, columns = grid.dataset, layout.columns
    stated = [each.encoding | each.attrs for each in dataset.variables.values()]
    bounds = [facts.get(key) for facts in stated for key in ("bounds", "climatology")]
    changing = [name for name, each in dataset.data_vars.items() if set(each.dims) & set(layout.rows)]
    dropped = {*changing, columns.obs, *columns.forecasts} - {*bounds, *columns.labels}
    dropped |= {"scheme", *job.columns}
    member_dims = [dim for own in layout.members_of.values() for dim in own]
    spare = {*member_dims, layout.obs_dim} - {None, *layout.sizes}
    dataset = (
        dataset.drop_dims(spare)
        .drop_vars(dropped, errors="ignore")
        .isel(steps(job, layout), missing_dims="ignore")
    )
    return dataset.set_coords([name for name in columns.labels if name in dataset.data_vars])


def _lead_hours(layout: GridLayout) -> xr.Variable:
    return layout.lead.copy(data=in_units(layout.lead.to_numpy()))


def _valid_times(grid: Grid, layout: GridLayout) -> xr.Variable:
    """In the calendar of the issue times. The layout has the real dates of the same year, month and day."""
    issued = grid.variable(layout.columns.issue_time)
    calendar = calendar_of(issued)
    if calendar is None or issued.dtype.kind == "M":
        return layout.valid
    import cftime

    moments = layout.valid.to_numpy().astype("datetime64[s]").ravel().tolist()
    try:
        dates = [cftime.datetime(*each.timetuple()[:6], calendar=calendar) for each in moments]
    except ValueError:  # a lead in months has reached a day that the calendar lacks
        return layout.valid
    return layout.valid.copy(data=np.reshape(dates, layout.valid.shape))


def as_dataset(job: Job, grid: Grid, layout: GridLayout, arrays: Mapping[str, Any]) -> xr.Dataset:
    columns, kept = layout.columns, steps(job, layout)
    coordinates: dict[Any, Any] = {
        "scheme": job.names if job.trains else job.names[0],
        **_method_labels(job),
    }
    if columns.time is None:
        coordinates[columns.time_label] = _valid_times(grid, layout).isel(kept)
    if columns.lead is None:
        coordinates[columns.lead_label] = _lead_hours(layout).isel(kept)
    variables = {name: (field.dims, arrays[name]) for name, field in fields(job, layout).items()}
    roles = {TIME_ATTRIBUTE: columns.time_label, LEAD_ATTRIBUTE: columns.lead_label}
    dataset = carried(job, grid, layout).assign_coords(coordinates).assign(variables)
    dataset = described(dataset, job, grid, layout)
    dataset.encoding = {}
    return dataset.assign_attrs({key: str(name) for key, name in roles.items() if name is not None})


def as_rows(
    job: Job, layout: GridLayout, arrays: Mapping[str, np.ndarray]
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The labels and each scheme's results, as a table would give them. Masked cells are left out."""
    kept, columns, every = steps(job, layout), layout.columns, result_sizes(job, layout)
    sizes = {dim: every[dim] for dim in layout.cells + layout.pooled + layout.rows}
    flat = {
        name: flattened(xr.Variable(field.dims, arrays[name]), {"scheme": len(job.names), **sizes}).reshape(
            len(job.names), -1
        )
        for name, field in fields(job, layout).items()
    }
    rows = ~np.isin(flat["status"][0], [Status.MASKED, Status.BEFORE_START])
    variables = {columns.time_label: layout.valid}
    for name in columns.labels:
        variables[name] = layout.labels[name]
        if name == columns.issue_time and columns.lead is None:
            variables[columns.lead_label] = _lead_hours(layout)
    labels = {
        name: flattened(each.isel(kept, missing_dims="ignore"), sizes)[rows]
        for name, each in variables.items()
    }
    results = {
        scheme: {name: each[k, rows] for name, each in flat.items()} for k, scheme in enumerate(job.names)
    }
    return pd.DataFrame(labels), results
