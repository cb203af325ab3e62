"""What `hindcast` and `predict` give for each row."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpost._io.columns import Columns
from jaxpost._io.source import InputError, Source
from jaxpost._status import Status
from jaxpost.distributions._families import has_bounds
from jaxpost.emos import Hindcast
from jaxpost.emos._model import COEFFICIENTS
from jaxpost.labelled._describe import Description, describe
from jaxpost.labelled._method import Method

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
OUTPUT_COLUMN = re.compile(
    r"scheme|obs|loc|scale|(raw_)?crps|status|family|transform|lower|upper|(log_)?df|p_wet|wet_mean|dispersion"
    r"|training_rows|[bgp][01]|q\d\d(\.\d+)?|member_\d+|p_above_.+"
)
STATUS_NAMES = pd.Series({status.value: status.name.lower() for status in Status})


def check_label_names(source: Source, columns: Columns) -> None:
    """The output holds the table's own label columns beside those named here."""
    derived = {columns.time_label, columns.lead_label} - {columns.time, columns.lead_column}
    for name in columns.labels:
        if name in derived or OUTPUT_COLUMN.fullmatch(str(name)):
            source.fail(f"the output has its own {source.noun} {name!r}. Rename that of the input.")


def check_levels(role: str, levels: Sequence[float]) -> None:
    for level in levels:
        if not 0 < level < 1:
            raise InputError(f"{role} must lie between 0 and 1, as 0.9 does; got {level}.")


def interval_ends(level: float) -> tuple[float, float]:
    check_levels("--level", [level])
    return (1 - level) / 2, (1 + level) / 2


@dataclasses.dataclass(frozen=True)
class Products:
    """What the user wants to read off each forecast."""

    quantiles: tuple[float, ...]
    thresholds: tuple[float, ...]
    members: int = 0

    def __post_init__(self) -> None:
        check_levels("--quantile", self.quantiles)
        if not np.isfinite(self.thresholds).all():
            raise InputError(f"--threshold must be a finite number; got {self.thresholds}.")
        if not isinstance(self.members, int | np.integer) or not 0 <= self.members <= 1000:
            raise InputError(f"--ensemble must be a number of members, up to 1000; got {self.members!r}.")

    @property
    def levels(self) -> dict[str, float]:
        """By column: q05 for 0.05, q97.5 for 0.975, and the members at even steps of probability."""
        named = {f"q{'0' if level < 0.1 else ''}{100 * level:.10g}": level for level in self.quantiles}
        digits, steps = len(str(self.members)), self.members + 1
        return named | {f"member_{number:0{digits}}": number / steps for number in range(1, steps)}

    @property
    def exceedances(self) -> dict[str, float]:
        return {f"p_above_{limit:.10g}": limit for limit in self.thresholds}


def result_names(method: Method, products: Products) -> list[str]:
    """The columns that follow `scheme`, in their order."""
    coefficients = COEFFICIENTS[{"student": 5, "zero_gamma": 6}.get(method.family, 4)]
    first = ["obs", "loc", "scale", *products.levels, *products.exceedances, "crps", "status", "raw_crps"]
    return list(dict.fromkeys([*first, *method.labels, *method.parameters, "training_rows", *coefficients]))


def _parameters(method: Method, forecast: Any) -> dict[str, Any]:
    parameters = dict(vars(forecast.base if has_bounds(method.family) else forecast))
    if method.family == "zero_gamma":
        wet, mean = forecast.p_wet, forecast.wet_mean
        return {
            "loc": wet * mean,
            "scale": mean * np.sqrt(wet * (1 - wet + forecast.dispersion)),
            **parameters,
        }
    return parameters


def results_of(
    obs: np.ndarray,
    raw_crps: np.ndarray,
    run: Hindcast,
    method: Method,
    products: Products,
    extra_levels: Sequence[float] = (),
) -> tuple[dict[str, Any], Description]:
    """The arrays among the `result_names`. All have one entry for each row."""
    forecast, levels = method.in_user_units(run.forecast), products.levels
    described = describe(
        obs, forecast, [*levels.values(), *extra_levels], list(products.exceedances.values())
    )
    described = on_bounds(described, method)
    return {
        "obs": obs,
        **_parameters(method, run.forecast),
        **dict(zip(levels, described.quantiles.T, strict=False)),
        **dict(zip(products.exceedances, described.above.T, strict=True)),
        "crps": described.crps,
        "status": np.asarray(run.status),
        "raw_crps": raw_crps,
        "training_rows": run.n,
        **dict(zip(COEFFICIENTS[run.coef.shape[-1]], run.coef.T, strict=True)),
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
