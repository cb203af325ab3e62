"""Calibration statistics.

The cases lie along the last axis of obs, and leading axes are batch axes. Cases with a missing
obs or forecast are left out. For raw members, pass `jaxpost.distributions.Ensemble(members)`.
"""

from jaxpost.diagnostics._crps_parts import crps_decomposition
from jaxpost.diagnostics._decisions import Contingency, contingency, economic_value
from jaxpost.diagnostics._events import Reliability, Roc, reliability, roc, roc_area
from jaxpost.diagnostics._fields import (
    ExceedanceCurve,
    MedianError,
    cross_correlation,
    exceedance_curve,
    median_error,
)
from jaxpost.diagnostics._fractions import FractionsSkill, fractions_skill
from jaxpost.diagnostics._isotonic import (
    Decomposition,
    IsotonicReliability,
    brier_decomposition,
    isotonic_reliability,
)
from jaxpost.diagnostics._ranks import pit, pit_histogram, rank_histogram
from jaxpost.diagnostics._spread import Coverage, SpreadError, coverage, spread_error

__all__ = [
    "Contingency",
    "Coverage",
    "Decomposition",
    "ExceedanceCurve",
    "FractionsSkill",
    "IsotonicReliability",
    "MedianError",
    "Reliability",
    "Roc",
    "SpreadError",
    "brier_decomposition",
    "contingency",
    "coverage",
    "cross_correlation",
    "crps_decomposition",
    "economic_value",
    "exceedance_curve",
    "fractions_skill",
    "isotonic_reliability",
    "median_error",
    "pit",
    "pit_histogram",
    "rank_histogram",
    "reliability",
    "roc",
    "roc_area",
    "spread_error",
]
