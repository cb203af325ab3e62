"""The table of forecasts that `hindcast` and `predict` return."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpost._numerics.status import Status
from jaxpost.distributions._families import has_bounds
from jaxpost.emos import Hindcast
from jaxpost.emos._model import COEFFICIENTS
from jaxpost.labelled._archive import Archive
from jaxpost.labelled._describe import Description, describe
from jaxpost.labelled._method import Method
from jaxpost.labelled._table import InputError

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
_OUTPUT_COLUMN = re.compile(
    r"scheme|obs|loc|scale|(raw_)?crps|status|family|transform|lower|upper|(log_)?df|p_wet|wet_mean|dispersion"
    r"|training_rows|[bgp][01]|q\d\d(\.\d+)?|member_\d+|p_above_.+"
)
STATUS_NAMES = pd.Series({status.value: status.name.lower() for status in Status})


def check_label_names(archive: Archive) -> None:
    """The output holds the table's own label columns beside those named here."""
    for column in archive.labels.columns:
        if _OUTPUT_COLUMN.fullmatch(str(column)):
            archive.table.fail(f"the output has its own column {column!r}. Rename that column of the input.")


def check_levels(role: str, levels: Sequence[float]) -> None:
    for level in levels:
        if not 0 < level < 1:
            raise InputError(f"{role} must lie between 0 and 1, as 0.9 does; got {level}.")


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


def forecast_table(
    archive: Archive,
    rows: np.ndarray,
    scheme: str,
    run: Hindcast,
    method: Method,
    products: Products,
    extra_levels: Sequence[float] = (),
    raw_crps: np.ndarray | None = None,
) -> tuple[pd.DataFrame, Description]:
    """`run` has one entry for each of the archive's `rows`."""
    obs, levels = archive.obs[rows], products.levels
    forecast = method.in_user_units(run.forecast)
    described = describe(obs, forecast, [*levels.values(), *extra_levels], products.thresholds)
    for bound in (method.lower, method.upper):
        # A bound's root, squared again, can miss it by rounding, and obs on it would fall outside.
        on_bound = np.isclose(described.quantiles, bound, rtol=1e-14, atol=0)
        described = described._replace(quantiles=np.where(on_bound, bound, described.quantiles))
    further = _parameters(method, run.forecast)
    results = {
        "scheme": scheme,
        "obs": obs,
        "loc": further.pop("loc"),
        "scale": further.pop("scale"),
        **dict(zip(levels, described.quantiles.T, strict=False)),
        **{
            f"p_above_{limit:.10g}": p
            for limit, p in zip(products.thresholds, described.above.T, strict=True)
        },
        "crps": described.crps,
        "status": STATUS_NAMES[np.asarray(run.status)].to_numpy(),
        **({} if raw_crps is None else {"raw_crps": raw_crps}),
        "family": method.family,
        "transform": method.transform,
        **({"lower": method.lower, "upper": method.upper} if has_bounds(method.family) else {}),
        **further,
        "training_rows": run.n,
        **dict(zip(COEFFICIENTS[run.coef.shape[-1]], run.coef.T, strict=True)),
    }
    labels = archive.labels.iloc[rows].reset_index(drop=True)
    return pd.concat([labels, pd.DataFrame(results, index=labels.index)], axis=1), described


def count_statuses(names: pd.Series) -> pd.Series:
    """In the order of their codes."""
    return names.value_counts().reindex(list(STATUS_NAMES)).dropna().astype(int).rename_axis("status")
