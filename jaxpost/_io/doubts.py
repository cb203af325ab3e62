"""Warnings on an archive that can be read, but may not be what the user takes it for."""

import re
from typing import Any

import numpy as np

from jaxpost._io.columns import Columns
from jaxpost._io.row_labels import RowLabels
from jaxpost._io.source import Rows, fold

_ROWS_TO_COMPARE = 2000
_FEWEST_TO_COMPARE = 20
_WORDS_FOR_DIRECTION = re.compile(r"(wi?nd|wave|swell)_?(from_|to_)?dir|wdir|dir(ection)?_?wind")
_SHORT_FOR_DIRECTION = re.compile(r"(^|_)(dd|wd|mwd|drct|dir|direction|d(?=10m))_?(\d+m?)?($|_)")
_ANGLES = re.compile(r"(arc_?)?deg(rees?)?([_ ]?(true|t))?|°|rad(ians?)?")
_GAP = np.timedelta64(548, "D")  # a year and a half, which no seasonal archive or reforecast leaves
_FEW_RUNS = 3


def _is_kelvin_beside_celsius(obs: np.ndarray, forecast: np.ndarray) -> Any:
    errors = np.abs(obs - forecast)
    if not np.fmax.reduce(errors) > 230:
        return np.False_
    apart = (errors > 230) & (errors < 320)
    # Quantities such as pressure in Pa have errors of this size too, but then not only of this size.
    return apart & (((errors > 60) & ~apart).sum() <= apart.sum() / 100)


def _other_units(obs: np.ndarray, forecast: np.ndarray) -> str | None:
    """What a sample of complete rows suggests."""
    distance = np.median(np.abs(obs - forecast))
    for fahrenheit, other in (obs, forecast), (forecast, obs):
        for name, freezing in ("Celsius", 0), ("kelvin", 273.15):
            converted = np.median(np.abs(fahrenheit - 32 - 1.8 * (other - freezing)))
            if 4 * converted < distance and converted < 10:
                return f"as if one were in Fahrenheit and the other in {name}"
    # Both measures must agree, as drizzle misleads the first, and one gross error the second.
    sizes = np.abs([obs, forecast])
    if (np.count_nonzero(sizes, axis=1) >= _FEWEST_TO_COMPARE).all():
        typical, total = [np.median(each[each > 0]) for each in sizes], sizes.sum(1)
        small, big = np.argsort(total)
        if 10 * typical[small] < typical[big] and 20 * total[small] < total[big]:
            return "as if one were in mm and the other in m, or one in Pa and the other in hPa"
    return None


def warn_of_units(table: Rows, obs: np.ndarray, forecast: np.ndarray) -> None:
    """For units that the data do not state."""
    if (apart := _is_kelvin_beside_celsius(obs, forecast)).any():
        doubt = "the obs and the forecast are about 273 apart. If one is in Celsius and the other in kelvin, "
        table.warn(apart, doubt + "convert it.")
        return
    complete = ~np.isnan(obs + forecast)
    rows = np.flatnonzero(complete)
    rows = rows[:: len(rows) // _ROWS_TO_COMPARE + 1]
    if len(rows) >= _FEWEST_TO_COMPARE and (guess := _other_units(obs[rows], forecast[rows])):
        table.warn(complete, f"the obs and the forecast are far apart, {guess}. If so, convert it.")


def _stated(table: Rows, columns: Columns, column: Any) -> dict[Any, Any]:
    """A block of a grid has no attributes, but its `columns` remember the units and the standard name."""
    variable = str(column).split("[")[0]
    units = {str(unit.column): unit.given for unit in columns.units}
    remembered = {"units": units.get(variable, ""), "standard_name": columns.about.get("quantity", ("",))[0]}
    return {**remembered, **table.attributes(None), **table.attributes(column)}


def _is_direction(column: Any, stated: dict[Any, Any], values: np.ndarray) -> bool:
    words = [re.sub(r"[\W_]+", "_", fold(each)) for each in (column, stated.get("long_name", ""))]
    standard_name = str(stated.get("standard_name", ""))
    if re.search(r"_(from|to)_direction$", standard_name) or any(map(_WORDS_FOR_DIRECTION.search, words)):
        return True
    # Such names and units may also be those of a temperature, or of a count of degree days.
    if _SHORT_FOR_DIRECTION.search(words[0]) or _ANGLES.fullmatch(fold(stated.get("units", ""))):
        low, high = np.fmin.reduce(values), np.fmax.reduce(values)
        is_temperature = "temp" in fold([*words, standard_name])
        in_radians = fold(stated.get("units", "")).startswith("rad")
        return bool(not is_temperature and (in_radians or (low >= -180 and high <= 360 and high - low > 135)))
    return False


def warn_of_directions(table: Rows, columns: Columns, forecast: np.ndarray) -> None:
    names = [name for name in (columns.obs, columns.forecasts[0]) if name is not None]
    if any(_is_direction(name, _stated(table, columns, name), forecast) for name in names):
        table.warn(
            np.ones(len(table), bool),
            "the values look like directions. The fits and the scores treat them as points on a line, where "
            "359° is far from 1°. Use the wind's components u and v instead.",
        )


def misdated_rows(table: Rows, labels: RowLabels) -> np.ndarray:
    """The few rows, if any, that a long gap parts from the rest. It warns of them."""
    misdated, days = np.zeros(len(labels.time), bool), labels.time.view(np.int64) // (24 * 60)
    if np.ptp(days) <= _GAP.astype(int):
        return misdated
    days -= days.min()
    present = np.flatnonzero(np.bincount(days))
    steps = np.diff(present)
    if not (is_gap := steps > _GAP.astype(int)).any():
        return misdated
    # Where the rows are always far apart, as those of chosen storms are, a long gap means nothing.
    is_gap &= is_gap.all() or steps > 10 * np.median(steps[~is_gap])
    period = np.searchsorted(present[1:][is_gap], days, "right")
    sizes = np.bincount(period)
    for number in np.flatnonzero(3 * sizes <= sizes.max()):
        rows = period == number
        if len(np.unique((labels.time[rows] - labels.lead[rows]).astype("datetime64[D]"))) <= _FEW_RUNS:
            misdated |= rows
    if misdated.any():
        first, rest = labels.time[misdated.argmax()], labels.time[~misdated]
        dates = np.datetime_as_string([first, rest.min(), rest.max()], "D")
        table.warn(
            misdated,
            f"the date ({dates[0]}) is years away from the rest, which run from {dates[1]} to {dates[2]}. "
            "Such a row is left out of training. Mend its date, or remove it.",
        )
    return misdated
