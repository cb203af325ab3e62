"""Bring obs and forecasts within what the family and the transform allow, or refuse them."""

import logging
from collections.abc import Hashable
from typing import Any

import numpy as np

from jaxpost._io.source import Rows
from jaxpost.calibration._gross_rules import is_like_a_code
from jaxpost.families._base import Family

ROUNDING = 0.01
"""An amount so far below 0 is 0, as left by subtracting accumulations."""
_LEAST_ROUNDING = 1e-5
_ENOUGH_TO_TELL_THE_UNITS = 30
_HIGH_BOUND = 500  # 9999 beyond such a bound may be real, as a visibility in metres is


def note_rows(table: Rows, rows: np.ndarray, remark: str) -> None:
    if rows.any():
        place = f"in {rows.sum()} rows, from {table.place(rows)}"
        logging.getLogger("jaxpost").info("%s: %s, %s", table.source, place, remark)


def rounding_of(values: np.ndarray) -> float:
    """It is less for rain in metres or as a rate, whose largest values are small too."""
    if (values > 0).sum() < _ENOUGH_TO_TELL_THE_UNITS:
        return ROUNDING
    return float(np.clip(np.nanmax(values) / 20, _LEAST_ROUNDING, ROUNDING))


class Bounds:
    """Checks one column after another, and then gives one note for all of them."""

    def __init__(self, table: Rows, method: Any) -> None:
        """`method` is the `Method` that the values must suit."""
        self._table, self._method = table, method
        self._rounded, self._beyond = np.zeros((2, len(table)), bool)

    def _not_negative(self, column: Hashable, values: np.ndarray) -> np.ndarray:
        method = self._method
        is_amount = method.fitted_family._limits[0] == 0 or (method.is_censored and method.lower > 0)
        if not (is_amount or method.transform == "sqrt") or not (negative := values < 0).any():
            return values
        cause = "--transform sqrt" if method.transform == "sqrt" else f"--family {method.family}"
        problem = f"is negative, which {cause} rules out. Mend it, or declare it with --missing."
        self._table.refuse(column, values < -rounding_of(values) * (1 + 1e-6), problem)
        self._rounded |= negative
        return np.where(negative, 0.0, values)

    def _without_codes(self, column: Hashable, values: np.ndarray) -> np.ndarray:
        """A code beyond a censored bound must not pass for a value at the bound."""
        lower, upper = self._method.lower, self._method.upper
        if not self._method.is_censored or not (beyond := (values < lower) | (values > upper)).any():
            return values
        coded, bound = beyond.copy(), np.abs(np.clip(values[beyond], lower, upper))
        is_far = np.abs(values[beyond]) > np.where(bound < _HIGH_BOUND, 5, 50) * bound
        coded[beyond] = is_far & is_like_a_code(values[beyond])
        doubt = "a value far beyond the bounds looks like a code, and counts as missing. See --missing."
        self._table.warn(coded, doubt)
        self._beyond |= beyond & ~coded
        return np.where(coded, np.nan, values) if coded.any() else values

    def forecasts(self, column: Hashable, values: np.ndarray) -> np.ndarray:
        """They stay beyond a censored bound, as how far beyond it they are helps to calibrate them."""
        return self._without_codes(column, self._not_negative(column, values))

    def obs(self, column: Hashable, obs: np.ndarray) -> np.ndarray:
        method, table = self._method, self._table
        obs = method.censored(self.forecasts(column, obs))
        problem = f"lies outside the bounds {method.lower:g} and {method.upper:g}. See --lower and --upper."
        table.refuse(column, (obs < method.lower) | (obs > method.upper), problem)
        family = method.fitted_family
        if family.support != Family.support:
            impossible = ~family._supports(method.transformed(obs)) & ~np.isnan(obs)
            cure = "it" if obs[impossible].any() else "0, such as truncated_normal"
            problem = f"is impossible for --family {method.family}. Use a family that allows {cure}."
            table.refuse(column, impossible, problem)
        return obs

    def give_notes(self) -> None:
        remark = "a value is just below 0, as rounding leaves it, and is read as 0."
        note_rows(self._table, self._rounded, remark)
        bounds = f"{self._method.lower:g} and {self._method.upper:g}"
        remark = f"an obs or a raw forecast lies outside the bounds {bounds}, and counts at the bound."
        note_rows(self._table, self._beyond, remark)
