"""The Dataset of downscaled forecasts: its coordinates, its variables and their CF attributes."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from jaxpost._io.downscaling import reading
from jaxpost._io.downscaling.fields import Field, Plane
from jaxpost._io.grids import references
from jaxpost._io.grids.encoding import calendar_of
from jaxpost._io.grids.source import Grid
from jaxpost._io.written import STATUS_NAMES, TIME_ATTRIBUTE
from jaxpost._status import Status
from jaxpost.labelled._forecasts import Products
from jaxpost.labelled._grids.attributes import CONVENTIONS, LONG_NAMES, name_positions, program_name
from jaxpost.labelled.downscale._model import Model


def _attributes(model: Model, products: Products) -> dict[str, dict[str, Any]]:
    """Of each variable, in the order in which `jaxpost predict` writes them."""
    rain = dict(model._rain_attributes)
    if methods := references.cell_methods(rain.pop("cell_methods", ""), {}, ()):
        rain["cell_methods"] = methods
    amount, members = {"units": rain["units"]} if "units" in rain else {}, products.member_levels
    forecast, share = rain | {"ancillary_variables": "status"}, {"units": "1"}
    described: dict[str, tuple[str, dict[str, Any]]] = {
        "obs": ("observed rain", rain),
        "loc": ("mean of the forecast distribution of rain", amount),
        "scale": ("standard deviation of the forecast distribution of rain", amount),
    }
    for name, level in products.levels.items():
        is_member = name in members
        words = f"member {int(name[7:])}: one joint draw" if is_member else f"{100 * level:.4g}% quantile"
        described[name] = f"{words} of the downscaled forecast of rain", forecast
    for name, limit in products.exceedances.items():
        words = f"probability that rain is above {limit:.10g} {rain.get('units', '')}".strip()
        described[name] = words, share | {"ancillary_variables": "status"}
    flags = {"flag_values": STATUS_NAMES.index.to_numpy(np.int8), "flag_meanings": " ".join(STATUS_NAMES)}
    described |= {
        "crps": ("continuous ranked probability score of the downscaled forecast", amount),
        "status": ("status of the downscaled forecast", {"standard_name": "status_flag", **flags}),
        "p_wet": (LONG_NAMES["p_wet"], share),
        "wet_mean": ("mean rain, if it rains", amount),
        "dispersion": ("1 / shape of the gamma distribution of rain, if it rains", share),
    }
    return {name: {"long_name": words, **facts} for name, (words, facts) in described.items()}


def _time(field: Field, days: np.ndarray) -> xr.Variable:
    """The input's own stamps and calendar, if it has one stamp for each of the days."""
    clock, own = field.grid.variable(field.clock), reading.days_of(field)
    found, rows, _ = np.intersect1d(own, days, return_indices=True)
    is_daily = len(found) == len(days) and not reading.minutes_of(field) and calendar_of(clock)
    dates = np.ravel(clock.to_numpy())[rows] if is_daily else days.astype("datetime64[s]")
    return xr.Variable("time", dates, {"standard_name": "time"})


def _own_axes(plane: Plane) -> xr.Dataset:
    names = (
        ("latitude", "longitude")
        if plane.in_degrees
        else ("projection_y_coordinate", "projection_x_coordinate")
    )
    units = {} if plane.in_degrees else {"units": "km"}
    axes = zip(plane.dims, (plane.y, plane.x), names, strict=True)
    return xr.Dataset(coords={dim: (dim, axis, {"standard_name": name, **units}) for dim, axis, name in axes})


def _axes(owner: Grid, plane: Plane) -> tuple[xr.Dataset, Hashable | None]:
    """The coordinates of the fine grid, with their bounds, and the name of its projection."""
    dataset, dims = owner.dataset, set(plane.dims)
    on_it = [name for name, each in dataset.variables.items() if each.dims and set(each.dims) <= dims]
    names = [name for name in on_it if name in dataset.coords or dataset[name].ndim == 1]
    bounds = [(dataset[name].encoding | dataset[name].attrs).get("bounds") for name in names]
    mappings = [
        owner.attributes(name).get("grid_mapping") for name, each in dataset.items() if dims <= set(each.dims)
    ]
    mapping = next((each for each in mappings if each in dataset.variables), None)
    further = {
        name: dataset.variables[name].compute() for name in (*bounds, mapping) if name in dataset.variables
    }
    return xr.Dataset(further, {name: dataset.variables[name].compute() for name in names}), mapping


def coordinates_of(
    timed: Field, days: np.ndarray, owner: Grid | None, plane: Plane
) -> tuple[xr.Dataset, Hashable | None]:
    """Those of the days and of the fine grid, and the name of its projection. `owner` is the grid's input."""
    axes, mapping = (_own_axes(plane), None) if owner is None else _axes(owner, plane)
    return axes.copy(deep=True).assign_coords(time=_time(timed, days)), mapping


def layout_of(
    model: Model, products: Products, timed: Field, days: np.ndarray, owner: Grid | None, plane: Plane
) -> tuple[xr.Dataset, list[str]]:
    """The result with every cell masked, which takes no memory, and the names of the variables to fill."""
    dataset, mapping = coordinates_of(timed, days, owner, plane)
    for name, label in (("scheme", "downscale"), ("family", "zero_gamma")):
        dataset.coords[name] = (), label, {"long_name": LONG_NAMES[name]}
    attributes = _attributes(model, products)
    for name, facts in attributes.items():
        masked = np.int8(Status.MASKED) if name == "status" else np.float32(np.nan)
        facts |= {} if mapping is None else {"grid_mapping": mapping}
        dataset[name] = ("time", *plane.dims), np.broadcast_to(masked, (len(days), *plane.shape)), facts
    references.drop_dangling(dataset, set(dataset.variables))
    name_positions(dataset)
    about = {"title": "Downscaled forecasts of rain", "history": f"{program_name()} downscale predict"}
    return dataset.assign_attrs(about | {"Conventions": CONVENTIONS, TIME_ATTRIBUTE: "time"}), list(
        attributes
    )
