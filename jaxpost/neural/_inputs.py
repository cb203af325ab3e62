"""The network's inputs, and the scaling that is learnt for them from the training rows."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpost._runtime.records import saved_as
from jaxpost.calibration import Cases
from jaxpost.calibration._calendar import DAY
from jaxpost.calibration._reasons import BIAS, ERRORS, SEASON, reason_for
from jaxpost.calibration._rows import FlatRows
from jaxpost.families import Family
from jaxpost.neural._history import Recent

_YEAR = 365.2425 * DAY
_FURTHEST = 6.0  # standard deviations, at which an input is clipped
_ROWS_FOR_SCALING = 8192


class Column(NamedTuple):
    reason: str
    """What an explanation counts it under."""
    values: np.ndarray
    is_centred: bool = True
    """Otherwise 0 has a meaning, such as no error, and it is only scaled."""
    is_of_site: bool = False
    follows_forecast: bool = False
    """Whether it is taken less the line in the forecast that fits it best."""


def _change_from_last_run(rows: FlatRows, mean: np.ndarray) -> np.ndarray:
    """The forecast less that of the run before it, for the same site and valid time."""
    is_next = (np.diff(rows.time) == 0) & (np.diff(rows.site) == 0) & (np.diff(rows.lead) > 0)
    return np.append(np.where(is_next, -np.diff(mean), np.nan), np.nan)


def _steps_to_other_leads(rows: FlatRows, mean: np.ndarray) -> list[np.ndarray]:
    """The same run's forecasts for the leads round each, less its own. They show a front or a clear day."""
    issued, found = rows.time - rows.lead, []
    order = np.lexsort((rows.lead, issued, rows.site))
    for shift in (-2, -1, 1, 2):
        other = np.empty_like(order)
        other[order] = order[np.clip(np.arange(len(order)) + shift, 0, len(order) - 1)]
        is_beside = (issued[other] == issued) & (rows.site[other] == rows.site)
        is_beside[order[: max(-shift, 0)]] = is_beside[order[len(order) - max(shift, 0) :]] = False
        found.append(np.where(is_beside, mean[other] - mean, np.nan))
    return found


def columns_of(cases: Cases, rows: FlatRows, regressor: np.ndarray, recent: Recent) -> list[Column]:
    """The first is the forecast."""
    columns = [Column(BIAS, regressor)]
    if cases.spread is not None:
        spread = rows.flat(cases.spread)
        columns += [Column(BIAS, spread), Column(BIAS, np.sqrt(spread))]
    columns += [Column(BIAS, rows.lead / DAY), Column(BIAS, np.log(rows.lead + 360.0))]
    mean = rows.flat(cases.mean)
    steps = _change_from_last_run(rows, mean), *_steps_to_other_leads(rows, mean)
    columns += [Column(BIAS, each, is_centred=False) for each in steps]
    columns += [
        Column(reason_for(name), rows.flat(each), follows_forecast=True)
        for name, each in cases.predictors.items()
    ]
    if cases.coords is not None:
        lon, lat, height = cases.coords[rows.site].T
        where = np.cos(np.radians(lon)), np.sin(np.radians(lon)), lat, height
        columns += [Column(BIAS, each) for each in where]
    day = 2 * np.pi * rows.time / DAY
    columns += [Column(BIAS, np.cos(day).round(9)), Column(BIAS, np.sin(day).round(9))]
    columns += [Column(ERRORS, each, is_centred=False, is_of_site=True) for each in recent.of_site.values()]
    columns += [Column(ERRORS, each, is_centred=False) for each in recent.of_others.values()]
    year = 2 * np.pi * rows.time / _YEAR
    return columns + [
        Column(SEASON, wave(k * year), is_centred=False) for k in (1, 2) for wave in (np.cos, np.sin)
    ]


@saved_as("network_scaling")
class Scaling(NamedTuple):
    """An input is `(value − centre − trend · x) · stretch`, where x is the first input.

    On its link scale, a parameter is `shift + slope · x + size · correction`.
    """

    centre: np.ndarray
    trend: np.ndarray
    stretch: np.ndarray
    shift: np.ndarray
    slope: np.ndarray
    size: np.ndarray
    unit: np.ndarray
    """The error of a line in the forecast, in the units of the obs."""

    def signal(self, columns: list[Column], rows: np.ndarray) -> np.ndarray:
        return (columns[0].values[rows] - self.centre[0]) * self.stretch[0]

    def inputs(self, columns: list[Column], rows: np.ndarray) -> np.ndarray:
        """(rows, inputs) in float32. What is missing is 0."""
        signal, inputs = self.signal(columns, rows), np.empty((len(columns), len(rows)), np.float32)
        for k, column in enumerate(columns):
            inputs[k] = (column.values[rows] - self.centre[k] - self.trend[k] * signal) * self.stretch[k]
        return np.ascontiguousarray(np.clip(np.nan_to_num(inputs, copy=False), -_FURTHEST, _FURTHEST).T)

    def base(self, columns: list[Column], rows: np.ndarray) -> np.ndarray:
        """(rows, parameters)"""
        return self.shift + self.slope * np.clip(self.signal(columns, rows), -_FURTHEST, _FURTHEST)[:, None]

    def excess(self, columns: list[Column], rows: np.ndarray) -> np.ndarray:
        """How far each forecast lies beyond those that the network can speak for, in its own units."""
        apart = columns[0].values[rows] - self.centre[0]
        reach = _FURTHEST / self.stretch[0] if self.stretch[0] else 0.0
        return apart - np.clip(apart, -reach, reach)


def _line(values: np.ndarray, signal: np.ndarray) -> tuple[float, float, float]:
    """The intercept and the slope of least squares, and the error that is left."""
    spread = np.var(signal)
    slope = np.mean((values - values.mean()) * (signal - signal.mean())) / spread if spread > 1e-12 else 0.0
    intercept = values.mean() - slope * signal.mean()
    return intercept, slope, float(np.sqrt(np.mean((values - intercept - slope * signal) ** 2)))


def _scaled(column: Column, rows: np.ndarray, signal: np.ndarray) -> tuple[float, float, float]:
    """The centre, the trend and the stretch. A column that does not vary gets a stretch of 0."""
    values = column.values[rows]
    if not (present := np.isfinite(values)).any():
        return 0.0, 0.0, 0.0
    values = values[present]
    centre, trend, size = _line(values, signal[present] * column.follows_forecast)
    if not column.is_centred:
        centre, size = 0.0, float(np.sqrt(np.mean(values**2)))
    return centre, trend, 1 / size if size > 1e-7 * np.abs(values).max() + 1e-12 else 0.0


@functools.partial(jax.jit, static_argnums=0)
def _start(family: Family, obs: Array, centre: Array, residual: Array) -> Any:
    """Where the family starts a fit. One program compiles faster than its operations one by one."""
    numbers = (jnp.asarray(each, obs.dtype) for each in (centre, residual))
    return family._standardise(obs, jnp.full_like(obs, 1 / len(obs)), *numbers)[1:]


def scaling_of(
    family: Family, columns: list[Column], obs: np.ndarray, time: np.ndarray, rows: np.ndarray
) -> Scaling:
    """From the training `rows`, which are in the order of time."""
    covers_a_year = time[rows[-1]] - time[rows[0]] > 0.9 * _YEAR
    # Always the same number, so that the family's code is compiled once.
    rows = rows[np.linspace(0, len(rows) - 1, _ROWS_FOR_SCALING).round().astype(int)]
    centre, _, stretch = _scaled(columns[0], rows, np.zeros(len(rows)))
    signal = (columns[0].values[rows] - centre) * stretch
    scales = np.array([_scaled(column, rows, signal) for column in columns])
    scales[[column.reason == SEASON for column in columns], 2] = float(
        covers_a_year
    )  # else it cannot be learnt
    y: Any = obs[rows]
    level, slope, residual = _line(np.asarray(family._linearise(y), float), signal)
    least = 1e-6 * max(abs(level), 1e-3)
    shift, size, intercept, gain = (
        np.array(each, float) for each in _start(family, y, level, max(residual, least))
    )
    slopes = np.zeros(len(size))
    slopes[0] = size[0] * gain * slope
    unit = np.array(max(_line(y, signal)[2], least))
    centres, trends, stretches = scales.T
    return Scaling(centres, trends, stretches, shift + size * intercept, slopes, size, unit)
