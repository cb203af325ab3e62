"""Describe a grid's results as the CF conventions ask: names and units where they are true, and else none."""

import importlib.metadata
import re
from collections.abc import Collection, Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxpost._io.calendars import is_monthly
from jaxpost._io.columns import as_tuple
from jaxpost._io.grids import references
from jaxpost._io.grids.encoding import calendar_of
from jaxpost._io.grids.layout import GridLayout
from jaxpost._io.grids.source import Grid
from jaxpost._io.method import Method
from jaxpost._io.written import STATUS_NAMES
from jaxpost.calibration._reasons import explained, source_of
from jaxpost.labelled._job import Job

CONVENTIONS = "CF-1.11"
_TEMPERATURE = re.compile(r"K|kelvin|celsius|fahrenheit|(°|deg(rees?)?)[_ ]?([CFK]|celsius|fahrenheit)", re.I)
_LEAD_UNITS = {1 / 60: "seconds", 1: "minutes", 60: "hours", 1440: "days", 10080: "weeks"}
_POSITIONS = {
    "latitude": (("lat", "latitude"), "degrees_north", 90),
    "longitude": (("lon", "longitude"), "degrees_east", 360),
}
LONG_NAMES = {
    "scheme": "calibration scheme",
    "family": "family of the forecast distribution",
    "transform": "transform of the values that were fitted",
    "lower": "lower bound of the forecast distribution",
    "upper": "upper bound of the forecast distribution",
    "crps": "continuous ranked probability score of the calibrated forecast",
    "raw_crps": "continuous ranked probability score of the raw forecast",
    "raw_mean": "mean of the raw forecast",
    "raw_sd": "standard deviation of the raw forecast",
    "training_rows": "number of rows that the fit was trained on",
    "df": "degrees of freedom of the forecast distribution",
    "p_wet": "probability of a value above 0",
}
_WITHOUT_DIMENSION = ("training_rows", "df", "p_wet", "xi")


def _quantity(grid: Grid, layout: GridLayout, known: Collection[Hashable]) -> dict[str, Any]:
    """What the input says of the quantity that is forecast. The obs have the last word."""
    stated: dict[Any, Any] = {}
    for source in (layout.columns.forecasts[0], *as_tuple(layout.columns.obs)):
        # cfgrib writes "unknown" where GRIB has no name or unit.
        stated |= {key: each for key, each in grid.attributes(source).items() if str(each) != "unknown"}
    if " " in str(stated.get("standard_name", "")).strip():  # such as "air_temperature standard_error"
        del stated["standard_name"]
    if str(stated.get("standard_name")).endswith("_temperature"):
        stated.setdefault("units_metadata", "temperature: on_scale")
    renamed = {} if layout.obs_dim is None or layout.obs_dim in known else {layout.obs_dim: "time"}
    stated["cell_methods"] = references.cell_methods(str(stated.get("cell_methods", "")), renamed, known)
    keys = ("standard_name", "units", "units_metadata", "cell_methods", "grid_mapping")
    return {key: stated[key] for key in keys if str(stated.get(key, ""))}


def _subject(grid: Grid, layout: GridLayout, quantity: dict[str, Any]) -> str:
    """The quantity in words. The long name of the obs would call a forecast observed."""
    if "standard_name" in quantity:
        return str(quantity["standard_name"]).replace("_", " ")
    first = layout.columns.forecasts[0]
    is_whole_forecast = len(layout.columns.forecasts) == 1
    return str(grid.attributes(first).get("long_name", first)) if is_whole_forecast else "the quantity"


def _long_name(job: Job, name: str, subject: str, units: str) -> str:
    entrants = job.entrants.values()
    if job.products.are_joined and name.startswith("member_"):
        return f"member {int(name[7:])}: a scenario of {subject} across the cells and leads of a run"
    if name in job.products.levels:
        quantile = f"{100 * job.products.levels[name]:.4g}% quantile of the calibrated forecast of {subject}"
        return f"member {int(name[7:])}: {quantile}" if name.startswith("member_") else quantile
    if name in job.products.exceedances:
        return f"probability that {subject} is above {job.products.exceedances[name]:.10g} {units}".strip()
    if name.startswith("raw_p_above_"):
        return f"raw forecast's {_long_name(job, name.removeprefix('raw_'), subject, units)}"
    if name in LONG_NAMES:
        return LONG_NAMES[name]
    for entrant in entrants:
        if name in entrant.coefficients:
            return f"coefficient {entrant.coefficients[name]}"
    # Where a family has no `loc` and `scale`, those columns hold its moments.
    own, moment = {"loc": ("location", "mean"), "scale": ("scale", "standard deviation")}.get(
        name, [name] * 2
    )
    meanings = dict.fromkeys(own if name in each.method.parameters else moment for each in entrants)
    root = "the square root of " * any(each.method.transform == "sqrt" for each in entrants)
    return f"{' or '.join(meanings)} of the forecast distribution of {root}{subject}"


def _difference(units: str) -> dict[str, Any]:
    """The attributes of a difference between two values that have these units, if any."""
    is_temperature = _TEMPERATURE.fullmatch(units)
    return ({"units": units} if units else {}) | (
        {"units_metadata": "temperature: difference"} if is_temperature else {}
    )


def _reason_attributes(methods: Sequence[Method], name: str, subject: str, units: str) -> dict[str, Any]:
    """`methods` are those of the schemes that give this reason."""
    targets = " or ".join(dict.fromkeys(explained(method.fitted_family) for method in methods))
    root = "the square root of " * any(method.transform == "sqrt" for method in methods)
    long_name = f"contribution of {source_of(name)} to the {targets} of the forecast distribution of "
    found = {"long_name": long_name + root + subject}
    firsts = [(method, method.fitted_family.parameters[0]) for method in methods]
    if all(first.link == "identity" and method.is_in_user_units(first.name) for method, first in firsts):
        return found | _difference(units)
    return found | ({"units": "1"} if all(first.link == "logit" for _, first in firsts) else {})


def _result_attributes(job: Job, name: str, quantity: dict[str, Any], subject: str) -> dict[str, Any]:
    def taken(*keys: str) -> dict[str, Any]:
        return {key: quantity[key] for key in keys if key in quantity}

    if name == "status":
        return taken("grid_mapping") | {
            "standard_name": "status_flag",
            "long_name": "status of the calibrated forecast",
            "flag_values": STATUS_NAMES.index.to_numpy(np.int8),
            "flag_meanings": " ".join(STATUS_NAMES),
        }
    methods, units = [entrant.method for entrant in job.entrants.values()], str(quantity.get("units", ""))
    if explaining := [entrant.method for entrant in job.entrants.values() if name in entrant.reasons]:
        return _reason_attributes(explaining, name, subject, units) | taken("grid_mapping")
    found = {"long_name": _long_name(job, name, subject, units)} | taken("grid_mapping")
    has_units = all(method.is_in_user_units(name) for method in methods)
    # The location of a bounded family may lie beyond the bound, so it is no value of the quantity.
    is_centre = name == "loc" and has_units and not any(method.has_bounds for method in methods)
    if name in job.products.levels or is_centre:
        return found | quantity | {"ancillary_variables": "status"}
    if name in job.products.exceedances:
        return found | {"units": "1", "ancillary_variables": "status"}
    if name.startswith("raw_p_above_"):
        return found | {"units": "1"}
    if name == "raw_mean":
        return found | taken("units", "units_metadata")
    if name in ("crps", "raw_crps", "raw_sd") or (has_units and name != "loc"):
        return found | _difference(units)
    if has_units:
        return found | taken("units", "units_metadata")
    return found | ({"units": "1"} if name in _WITHOUT_DIMENSION else {})


def _obs_attributes(grid: Grid, layout: GridLayout, quantity: dict[str, Any], subject: str) -> dict[Any, Any]:
    stated = {} if layout.columns.obs is None else dict(grid.attributes(layout.columns.obs))
    own = {key: each for key, each in references.value_attributes(stated).items() if str(each) != "unknown"}
    own.pop("cell_methods", None)
    return {"long_name": f"observation of {subject}"} | own | quantity


def _name_times(dataset: xr.Dataset, layout: GridLayout) -> None:
    columns, variables = layout.columns, dataset.variables
    clocks = {columns.time_label: "time", columns.issue_time: "forecast_reference_time"}
    for name, standard_name in clocks.items():
        if name in variables and calendar_of(variables[name]):  # text and numbers such as 20240131 are not
            variables[name].attrs["standard_name"] = standard_name
    if columns.lead_label in variables:
        lead = variables[columns.lead_label]
        minutes = 60 if columns.lead is None else columns.lead_unit
        if lead.dtype.kind in "iuf" and minutes in _LEAD_UNITS:
            lead.attrs.setdefault("units", _LEAD_UNITS[minutes])
        # Hours that stand for a number of months are not the time between the two.
        is_nominal = columns.lead is None and is_monthly(columns.lead_unit)
        if (lead.dtype.kind == "m" or "units" in lead.attrs) and not is_nominal:
            lead.attrs["standard_name"] = "forecast_period"


def name_positions(dataset: xr.Dataset) -> None:
    """CF knows a latitude or a longitude by its units."""
    for standard_name, (names, units, reach) in _POSITIONS.items():
        for name, variable in dataset.coords.variables.items():
            stated = variable.attrs
            is_named = stated.get("standard_name", str(name).lower()) in names
            is_in_degrees = stated.get("units", units) in (units, "degrees", "degree")
            if (
                is_named
                and is_in_degrees
                and variable.dtype.kind in "iuf"
                and not (abs(variable) > reach).any()
            ):
                stated |= {"standard_name": standard_name, "units": units}


def program_name() -> str:
    try:
        return f"jaxpost {importlib.metadata.version('jaxpost')}"
    except importlib.metadata.PackageNotFoundError:  # run from a copy of the source
        return "jaxpost"


def described(dataset: xr.Dataset, job: Job, grid: Grid, layout: GridLayout) -> xr.Dataset:
    """The results, with their attributes. Those that came from the input stay, as far as they still hold."""
    dataset, ours = dataset.copy(), {"scheme", *job.columns}
    axes = {*dataset.dims, *(name for name, each in dataset.coords.items() if not each.dims)}
    quantity = _quantity(grid, layout, axes)
    subject = _subject(grid, layout, quantity)
    dataset.variables["obs"].attrs = _obs_attributes(grid, layout, quantity, subject)
    # A reference to an input variable named `status`, say, must not come to mean ours.
    references.drop_dangling(dataset, set(dataset.variables) - ours)
    if "grid_mapping" not in dataset.variables["obs"].attrs:
        quantity.pop("grid_mapping", None)
    for name in ours & set(dataset.coords):
        dataset.variables[name].attrs = {"long_name": LONG_NAMES.get(name, name)}
        if name in ("lower", "upper") and "units" in quantity:
            dataset.variables[name].attrs["units"] = quantity["units"]
    for name in ours & set(dataset.data_vars) - {"obs"}:
        dataset.variables[name].attrs = _result_attributes(job, name, quantity, subject)
    _name_times(dataset, layout)
    name_positions(dataset)
    # With no time of day in it, the same input gives the same file.
    history = [*as_tuple(dataset.attrs.get("history") or None), f"{program_name()} {job.title}"]
    dataset.attrs = {"title": f"Calibrated forecasts of {subject}"} | references.global_attributes(
        dataset.attrs
    )
    return dataset.assign_attrs(Conventions=CONVENTIONS, history="\n".join(map(str, history)))
