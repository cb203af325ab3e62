"""What the output keeps of the raw forecast, so that skill can be worked out once the obs have come."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpost._io import values
from jaxpost._io.archive import Archive
from jaxpost._io.moments import moments
from jaxpost._io.source import Rows
from jaxpost.distributions import Censored, Distribution, Ensemble, Normal
from jaxpost.labelled._describe import describe, take_rows
from jaxpost.labelled._forecasts import Products
from jaxpost.labelled._judging.forecasts import Forecast, is_above


def raw_summary(archive: Archive, rows: np.ndarray, products: Products) -> dict[str, np.ndarray]:
    """By the `raw_names`."""
    raw = take_rows(archive.raw, rows)
    if isinstance(raw, Ensemble):
        members = np.asarray(raw.members)
        mean, spread = moments(members) if members.shape[1] > 1 else (members[:, 0], 0 * members[:, 0])
    else:  # the moments as they were given, before any censoring
        mean, spread = archive.mean[rows], np.asarray(archive.spread)[rows]
    above = map(Forecast(raw).chance_above, products.exceedances.values())
    return dict(
        zip(products.raw_names, [mean, np.where(np.isnan(spread), 0 * mean, spread), *above], strict=True)
    )


def rebuilt_raw(
    table: Rows,
    missing: Any,
    obs: np.ndarray,
    crps: np.ndarray,
    support: tuple[float, float],
    thresholds: Sequence[float],
) -> tuple[Forecast, bool]:
    """The raw forecast of written rows, and whether any of its scores rests on its two moments alone.

    `crps` is the raw forecast's where that is known. The moments stand for a normal distribution, censored to
    the `support` of the calibrated one.
    """

    def numbers(name: str) -> Any:
        return values.numbers(table, name, missing) if name in table.names else np.full(len(obs), np.nan)

    mean, sd = numbers("raw_mean"), numbers("raw_sd")
    if np.isnan(mean).all():
        return Forecast(crps=crps), False
    normal: Distribution = Normal(mean, np.maximum(sd, 1e-12 * (1 + np.abs(mean))))
    if np.isfinite(support).any():
        ends: Any = (np.full(len(obs), end) for end in support)
        normal = Censored(normal, *ends)
    names = Products((), tuple(thresholds)).raw_names[2:]
    above = {
        limit: np.where(sd == 0, is_above(mean, limit), numbers(name))
        for limit, name in zip(thresholds, names, strict=True)
    }
    is_lacking = np.isnan(crps) & ~np.isnan(obs + mean)
    if is_lacking.any():
        crps = np.where(is_lacking, describe(obs, normal, ()).crps, crps)
    return Forecast(normal, above=above, crps=crps), bool(((is_lacking | bool(thresholds)) & (sd > 0)).any())
