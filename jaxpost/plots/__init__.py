"""Matplotlib figures. A plot of one panel draws on `ax` and returns it; the others return their figure."""

from jaxpost.plots._diagnostics import (
    coverage,
    economic_value,
    isotonic_reliability,
    pit_histogram,
    rank_histogram,
    reliability,
    roc,
    spread_error,
)
from jaxpost.plots._effects import effects
from jaxpost.plots._hierarchy import storm_chains, storm_parameters
from jaxpost.plots._joint import correlation_matrix, lead_correlations, lead_variances
from jaxpost.plots._maps import field_map, risk_maps
from jaxpost.plots._rain import cross_correlation, exceedance_curve, member_maps, roc_by_threshold
from jaxpost.plots._series import coefficient_paths, fan
from jaxpost.plots._skill import skill

__all__ = [
    "coefficient_paths",
    "correlation_matrix",
    "coverage",
    "cross_correlation",
    "economic_value",
    "effects",
    "exceedance_curve",
    "fan",
    "field_map",
    "isotonic_reliability",
    "lead_correlations",
    "lead_variances",
    "member_maps",
    "pit_histogram",
    "rank_histogram",
    "reliability",
    "risk_maps",
    "roc",
    "roc_by_threshold",
    "skill",
    "spread_error",
    "storm_chains",
    "storm_parameters",
]
