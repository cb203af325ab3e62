"""Read an archive of coarse fields and fine rain into the arrays that training takes."""

import contextlib
import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxpost import downscaling
from jaxpost._io.columns import as_tuple
from jaxpost._io.downscaling import reading
from jaxpost._io.downscaling.fields import Field, Plane
from jaxpost._io.downscaling.roles import Inputs
from jaxpost._io.grids.references import value_attributes
from jaxpost._io.opening import Data
from jaxpost.labelled.downscale import _inputs
from jaxpost.labelled.downscale._layout import coordinates_of
from jaxpost.labelled.downscale._model import Known, Model

_COARSE_MARGIN = 8  # points round the fine grid that are kept of a wide coarse one


class Archive(NamedTuple):
    """The arguments of `jaxpost.downscaling.fit`, in float32. NaN means missing."""

    obs: xr.DataArray
    """(days, rows, columns), with the input's coordinates."""
    coarse: np.ndarray
    """(days, steps, coarse rows, coarse columns, fields)"""
    time: np.ndarray
    grid: downscaling.Grid
    static: np.ndarray
    """(rows, columns, fields)"""


class Contents(NamedTuple):
    """What a model remembers of an archive, beside its arrays."""

    predictors: Known
    static: Known
    minutes: tuple[int, ...]
    fine: Plane


def _around(fine: Plane, coarse: Plane) -> Plane:
    """The part of the coarse grid that matters to the fine one, with both axes rising."""
    x = np.unwrap(coarse.x, period=360) if coarse.in_degrees else coarse.x
    if coarse.in_degrees and np.ptp(x) > 300:  # a global grid is cut open on the far side
        middle = np.unwrap(fine.x, period=360).mean()
        x = (x - middle + 180) % 360 + middle - 180
    coarse = dataclasses.replace(coarse, y=np.sort(coarse.y), x=np.unique(x))
    near = [each <= _COARSE_MARGIN * coarse.spacing + each.min() for each in _inputs.beyond(coarse, fine)]
    return dataclasses.replace(coarse, y=coarse.y[near[0]], x=coarse.x[near[1]])


def _training_days(predictors: Sequence[Field], rain: Field, until: np.datetime64 | None) -> np.ndarray:
    ours, theirs = _inputs.days_of_all(predictors), _inputs.days_of_all([rain])
    if not len(days := np.intersect1d(ours, theirs)):
        rain.grid.fail(
            f"the rain, {theirs[0]} to {theirs[-1]}, shares no day with the coarse fields, "
            f"{ours[0]} to {ours[-1]}."
        )
    if until is not None and until < days[0]:
        rain.grid.fail(f"--until is {until}, and the first day is {days[0]}. Give a later date.")
    return days if until is None else days[days <= until]


def read_archive(
    inputs: Inputs,
    names: tuple[Any, Any, Any],
    until: np.datetime64 | None,
    start: Model | None,
    missing: Any,
) -> tuple[Archive, Contents]:
    """`names` are those given for the rain, the predictors and the static fields. A `start` has its own."""
    rain = (None if start is None else inputs.known_rain(names[0], start._rain)) or inputs.rain(names[0])
    fine, missing, source = rain.plane, as_tuple(missing), inputs.main.source
    if start is None:
        predictors, fixed = inputs.predictors(names[1], rain), inputs.static(names[2], rain)
        days, minutes = _training_days(predictors, rain, until), _inputs.minutes_of_all(predictors)
        _inputs.check_within(source, fine, plane := _around(fine, predictors[0].plane))
        coarse = reading.read_coarse(predictors, [None] * len(predictors), days, minutes, plane, missing)
        static = reading.read_static(fixed, [None] * len(fixed), fine, missing)
        contents = Contents(Known.of(predictors, coarse), Known.of(fixed, static[None]), minutes, fine)
        units, stated = None, value_attributes(rain.grid.attributes(rain.name))
    else:
        predictors = inputs.known_predictors(start._predictors.labels)
        days = _training_days(predictors, rain, until)
        _inputs.check_within(source, fine, plane := start._coarse)
        coarse = _inputs.coarse_for(start, predictors, days, missing)
        static = _inputs.static_for(start, inputs, fine, missing)
        start._predictors.strange_days(source, coarse)
        contents = Contents(start._predictors, start._static, start._minutes, fine)
        units, stated = start._units, start._rain_attributes
    values = reading.read_rain(rain, units, days, fine, missing)
    coords = coordinates_of(rain, days, rain.grid, fine)[0].coords
    labels = {name: each for name, each in coords.items() if set(each.dims) <= {"time", *fine.dims}}
    obs = xr.DataArray(values, labels, ("time", *fine.dims), rain.name, stated)
    return Archive(obs, coarse, days, downscaling.Grid(fine.y, fine.x, plane.y, plane.x), static), contents


def read(
    data: Data,
    *,
    rain: Hashable | None = None,
    predictors: str | Sequence[Hashable] | None = None,
    static: str | Sequence[Hashable] | None = None,
    observations: "Data | None" = None,
    grid: "Data | None" = None,
    missing: float | str | Sequence[float | str] = (),
) -> Archive:
    """The checked arrays that `fit` would train on, for your own use of `jaxpost.downscaling`.

    The arguments are those of `fit`. The days are those that the rain and the coarse fields share, in order.
    A wide coarse grid is cut to the surroundings of the fine one.

    Returns:
        The obs, coarse fields, dates, grids and static fields.

    Raises:
        InputError: If the data cannot be used.
    """
    with contextlib.closing(Inputs.open(data, observations, grid, missing)) as inputs:
        return read_archive(inputs, (rain, predictors, static), None, None, missing)[0]
