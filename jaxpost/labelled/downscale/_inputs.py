"""What `fit` and `predict` both ask of their inputs."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxpost._io.columns import as_tuple
from jaxpost._io.downscaling import reading
from jaxpost._io.downscaling.fields import Field, Plane
from jaxpost._io.downscaling.roles import Inputs
from jaxpost._io.source import InputError, listing
from jaxpost._io.times import single_time
from jaxpost.labelled.downscale._model import Model


def check_whole(flag: str, value: Any, least: int) -> None:
    if not isinstance(value, int | np.integer) or not least <= value < 1 << 31:
        raise InputError(f"{flag} must be a whole number, {least} or more; got {value!r}.")


def day_of(value: Any, flag: str) -> np.datetime64 | None:
    return None if value is None else single_time(value, flag).astype("datetime64[D]")


def days_of_all(predictors: Sequence[Field]) -> np.ndarray:
    return np.unique(np.concatenate([reading.days_of(each) for each in predictors]))


def minutes_of_all(predictors: Sequence[Field]) -> tuple[int, ...]:
    return tuple(sorted({minute for each in predictors for minute in reading.minutes_of(each)}))


def is_complete(day: np.ndarray) -> bool:
    """Whether one day's coarse fields (steps, rows, columns, fields) have every map."""
    return bool(np.isfinite(day).any((1, 2)).all())


@contextlib.contextmanager
def named_errors(source: str) -> Iterator[None]:
    """What the array layer refuses is bad input too."""
    try:
        yield
    except InputError:
        raise
    except (ValueError, FloatingPointError) as error:
        raise InputError(f"{source}: {str(error).rstrip('.')}.") from None


def check_within(source: str, fine: Plane, coarse: Plane) -> None:
    """A cell may lie up to one coarse step beyond the outermost coarse points."""
    if fine.in_degrees != coarse.in_degrees:
        raise InputError(
            f"{source}: one grid is in degrees, and the other is a projection. Regrid one of them."
        )
    for offsets, axis in zip(beyond(fine, coarse), (coarse.y, coarse.x), strict=True):
        if len(axis) > 1 and offsets.max() > 1.001 * np.median(np.abs(np.diff(axis))):
            raise InputError(
                f"{source}: the fine grid covers {fine.extent}, but the coarse fields only {coarse.extent}. "
                "Cut the fine grid, or train on wider coarse fields."
            )


def beyond(ours: Plane, theirs: Plane) -> list[np.ndarray]:
    """How far each of our rows and columns lies outside their span."""
    span = np.unwrap(theirs.x, period=360) if theirs.in_degrees else theirs.x
    x = ours.x - theirs.in_degrees * 360 * np.round((ours.x - (span.min() + span.max()) / 2) / 360)
    return [np.abs(own - own.clip(axis.min(), axis.max())) for own, axis in ((ours.y, theirs.y), (x, span))]


def _clock_times(minutes: Sequence[int]) -> str:
    return "at " + listing(f"{each // 60:02}:{each % 60:02}" for each in minutes) if minutes else "once a day"


def coarse_for(model: Model, predictors: Sequence[Field], days: np.ndarray, missing: Any) -> np.ndarray:
    """The model's coarse fields, on its points and at its times of day."""
    given = minutes_of_all(predictors)
    if bool(given) != bool(model._minutes) or not set(model._minutes) <= set(given):
        predictors[0].grid.fail(
            f"the coarse fields come {_clock_times(given)}, and the model needs them "
            f"{_clock_times(model._minutes)}."
        )
    units = model._predictors.units
    return reading.read_coarse(predictors, units, days, model._minutes, model._coarse, as_tuple(missing))


def static_for(model: Model, inputs: Inputs, plane: Plane, missing: Any) -> np.ndarray:
    """The model's static fields on this grid. On the model's own cells, the input need not repeat them."""
    known, parts = model._static, [np.zeros((*plane.shape, 0), np.float32)]
    source = (inputs.target or inputs.main).source
    for number, field in enumerate(inputs.known_static(known.labels)):
        if field is not None and (plane.is_part_of(field.plane) or not plane.is_part_of(model._fine)):
            parts.append(reading.read_static([field], [known.units[number]], plane, as_tuple(missing)))
        elif plane.is_part_of(model._fine):
            parts.append(model._static_values[np.ix_(*plane.among(model._fine))][..., [number]])
        else:
            raise InputError(
                f"{source}: the model was not trained on this grid, so it needs the grid's static field "
                f"{known.labels[number]!r}. Add it, or give a file that has it with --grid (grid= in Python)."
            )
    static = np.concatenate(parts, -1)
    known.strange_days(source, static[None])
    return static
