"""What `hindcast` and `predict` give for each row."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpost._io.columns import Columns
from jaxpost._io.method import Method
from jaxpost._io.source import InputError, Source
from jaxpost._io.written import OUTPUT_COLUMN, STATUS_NAMES
from jaxpost._status import Status
from jaxpost.calibration import Calibrated
from jaxpost.labelled._describe import Description, describe, mean_and_deviation
from jaxpost.labelled._schemes import Entrant

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


def check_names(source: Source, columns: Columns, entrants: Sequence[Entrant]) -> None:
    """The output holds the table's own label columns, the parameters and the coefficients side by side."""
    derived = {columns.time_label, columns.lead_label} - {columns.time, columns.lead_column}
    ours = result_names(entrants, Products((), ()))
    for name in columns.labels:
        if name in derived or name in ours or OUTPUT_COLUMN.fullmatch(str(name)):
            source.fail(f"the output has its own {source.noun} {name!r}. Rename that of the input.")
    general = {
        "scheme",
        "obs",
        "crps",
        "status",
        "raw_crps",
        "raw_mean",
        "raw_sd",
        "family",
        "transform",
        "lower",
        "upper",
        "training_rows",
    }
    for _, method, coefficients, _ in entrants:
        for name in [*method.parameters, *coefficients]:
            is_twice = name in coefficients and name in method.parameters
            if is_twice or name in general or re.fullmatch(r"q\d\d(\.\d+)?|member_\d+|p_above_.+", name):
                source.fail(
                    f"the output would have two {source.noun}s {name!r}. Rename that predictor or parameter."
                )


def check_levels(role: str, levels: Sequence[float]) -> None:
    for level in levels:
        if not 0 < level < 1:
            raise InputError(f"{role} must lie between 0 and 1, as 0.9 does; got {level}.")


def check_thresholds(thresholds: Sequence[float]) -> None:
    if np.asarray(thresholds).dtype.kind not in "iuf" or not np.isfinite(thresholds).all():
        raise InputError(f"--threshold must be a finite number; got {thresholds}.")


def interval_ends(level: float) -> tuple[float, float]:
    check_levels("--level", [level])
    return (1 - level) / 2, (1 + level) / 2


@dataclasses.dataclass(frozen=True)
class Products:
    """What the user wants to read off each forecast."""

    quantiles: tuple[float, ...]
    thresholds: tuple[float, ...]
    members: int = 0
    are_joined: bool = False

    def __post_init__(self) -> None:
        check_levels("--quantile", self.quantiles)
        check_thresholds(self.thresholds)
        if not isinstance(self.members, int | np.integer) or not 0 <= self.members <= 1000:
            raise InputError(f"--ensemble must be a number of members, up to 1000; got {self.members!r}.")

    @property
    def member_levels(self) -> dict[str, float]:
        """At even steps of probability. Joined members stand mid-step, which keeps nearly all the variance.

        At i / (m + 1), 50 members have 87% of it, and the spread of their sums would be too small.
        """
        count, digits = self.members, len(str(self.members))
        return {
            f"member_{number:0{digits}}": (number - 0.5) / count if self.are_joined else number / (count + 1)
            for number in range(1, count + 1)
        }

    @property
    def levels(self) -> dict[str, float]:
        """By column: q05 for 0.05, q97.5 for 0.975, and then the members."""
        named = {f"q{'0' if level < 0.1 else ''}{100 * level:.10g}": level for level in self.quantiles}
        return named | self.member_levels

    @property
    def exceedances(self) -> dict[str, float]:
        return {f"p_above_{limit:.10g}": limit for limit in self.thresholds}

    @property
    def raw_names(self) -> list[str]:
        return ["raw_mean", "raw_sd", *(f"raw_{name}" for name in self.exceedances)]


def result_names(entrants: Sequence[Entrant], products: Products) -> list[str]:
    """The columns that follow `scheme`, in their order."""
    names = ["obs", "loc", "scale", *products.levels, *products.exceedances, "crps", "status", "raw_crps"]
    names += [name for entrant in entrants for name in entrant.method.labels]
    names += [name for entrant in entrants for name in entrant.method.parameters]
    names += ["training_rows", *(name for entrant in entrants for name in entrant.coefficients)]
    return list(dict.fromkeys([*names, *products.raw_names]))


def results_of(
    obs: np.ndarray,
    raw_crps: np.ndarray,
    result: Calibrated,
    method: Method,
    products: Products,
    extra_levels: Sequence[float] = (),
) -> tuple[dict[str, Any], Description]:
    """The arrays among the `result_names`. All have one entry for each row."""
    forecast, levels = method.in_user_units(result.forecast), products.levels
    described = describe(
        obs, forecast, [*levels.values(), *extra_levels], list(products.exceedances.values())
    )
    described, parameters = on_bounds(described, method), dict(result.parameters or {})
    if not {"loc", "scale"} <= set(parameters):
        parameters = (
            dict(zip(("loc", "scale"), mean_and_deviation(result.forecast), strict=True)) | parameters
        )
    return {
        "obs": obs,
        **parameters,
        **dict(zip(levels, described.quantiles.T, strict=False)),
        **dict(zip(products.exceedances, described.above.T, strict=True)),
        "crps": described.crps,
        "status": np.asarray(result.status),
        "raw_crps": raw_crps,
        "training_rows": np.zeros(len(obs), np.int32)
        if result.training_rows is None
        else result.training_rows,
        **(result.coefficients or {}),
    }, described


def on_bounds(described: Description, method: Method) -> Description:
    """A bound's root, squared again, can miss it by rounding, and obs on it would fall outside."""
    for bound in filter(np.isfinite, (method.lower, method.upper)):
        on_bound = np.isclose(described.quantiles, bound, rtol=1e-14, atol=0)
        described = described._replace(quantiles=np.where(on_bound, bound, described.quantiles))
    return described


def status_counts(codes: np.ndarray) -> np.ndarray:
    return np.bincount(codes, minlength=max(Status) + 1)


def named_counts(counts: np.ndarray) -> pd.Series:
    """Those that are not 0, in the order of their codes."""
    present = np.flatnonzero(counts)
    return pd.Series(counts[present], pd.Index(STATUS_NAMES[present], name="status"), name="count")
