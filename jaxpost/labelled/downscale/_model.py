"""A trained downscaling network with its copula, and what it must find in new data."""

import dataclasses
import warnings
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpost import copula, downscaling
from jaxpost._io.downscaling.fields import Field, Plane
from jaxpost._io.source import InputError
from jaxpost._io.units import stated_units
from jaxpost._runtime.records import saved_as

_FAR = 8  # standard deviations, between a whole map's mean and that of training


def _map_means(values: np.ndarray) -> np.ndarray:
    """(days, fields), from (days, ..., fields)."""
    flat = values.reshape(len(values), -1, values.shape[-1])
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a missing map's mean is NaN
        return np.array([np.nanmean(day, 0, float) for day in flat])


@saved_as("downscaling_input")
class Known(NamedTuple):
    """Some of the model's inputs, as they were in training."""

    labels: tuple[str, ...]
    units: tuple[str | None, ...]
    mean: np.ndarray
    deviation: np.ndarray

    @classmethod
    def of(cls, fields: Sequence[Field], values: np.ndarray) -> "Known":
        """`values` are (days, ..., fields)."""
        moments = np.zeros((2, len(fields)))
        for number, field in enumerate(fields):
            if np.isnan(own := values[..., number]).all():
                field.grid.fail(
                    f"{field.label!r} has no value on the days and points of training. Leave it out."
                )
            own = own[:: -(-own.size // (1 << 24))]
            moments[:, number] = np.nanmean(own, dtype=float), np.nanstd(own, dtype=float)
        return cls(tuple(each.label for each in fields), tuple(each.units for each in fields), *moments)

    def strange_days(self, source: str, values: np.ndarray) -> np.ndarray:
        """The days on which a map is far from all of training, as in other units. Warns of its field."""
        if not self.labels:
            return np.zeros(len(values), bool)
        means = _map_means(values)
        is_far = (np.abs(means - self.mean) > _FAR * self.deviation) & (self.deviation > 0)
        for number in np.flatnonzero(is_far.any(0)):
            warnings.warn(
                f"{source}: {self.labels[number]!r} is about {means[is_far[:, number], number][0]:.4g}, "
                f"and was about {self.mean[number]:.4g} in training. Are its units the same?",
                UserWarning,
                stacklevel=2,
            )
        return is_far.any(1)


@saved_as("labelled.downscale.Model")
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Model:
    """What `fit` learnt. `jaxpost.save` writes it, and `predict` forecasts with it."""

    network: downscaling.Model
    """The distribution of rain in each cell."""
    copula: copula.Fit
    """The dependence between the cells. Its range is in km."""
    held_out: dict[str, float]
    """The `crps` of the days of training, each from the network that left it out, and `climatology`'s."""
    _rain: str
    _rain_attributes: dict[str, str]
    _predictors: Known
    _static: Known
    _static_values: np.ndarray
    _minutes: tuple[int, ...]
    """The times of day of the coarse fields, or none if they are daily."""
    _dims: tuple[str, str]
    _in_degrees: bool
    _observed: np.ndarray
    """(rows, columns): the cells that had obs."""
    _days: np.ndarray
    """The dates that had obs."""

    @property
    def until(self) -> pd.Timestamp:
        """The last day of training."""
        return pd.Timestamp(self._days.max())

    @property
    def _units(self) -> str | None:
        return stated_units(self._rain_attributes)

    @property
    def _fine(self) -> Plane:
        return Plane(self._dims, self.network.grid.y, self.network.grid.x, self._in_degrees)

    @property
    def _coarse(self) -> Plane:
        return Plane(self._dims, self.network.grid.coarse_y, self.network.grid.coarse_x, self._in_degrees)

    def __repr__(self) -> str:
        return (
            f"<downscaling of {self._rain} in {self._observed.sum():,} cells from "
            f"{', '.join(self._predictors.labels)}, trained up to {self.until:%Y-%m-%d}>"
        )


def checked_model(model: Any, role: Hashable) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"{role}: this is not a model that `jaxpost downscale fit` made. Fit one with that.")
    return model
