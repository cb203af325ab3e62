"""Calibration statistics.

The cases lie along the last axis of obs, and leading axes are batch axes. Cases with a missing
obs or forecast are left out. For raw members, pass `jaxpost.distributions.Ensemble(members)`.
"""

from jaxpost.diagnostics._events import Reliability, Roc, reliability, roc, roc_area
from jaxpost.diagnostics._fields import (
    ExceedanceCurve,
    MedianError,
    cross_correlation,
    exceedance_curve,
    median_error,
)
from jaxpost.diagnostics._ranks import pit, pit_histogram, rank_histogram
from jaxpost.diagnostics._spread import Coverage, SpreadError, coverage, spread_error

__all__ = [
    "Coverage",
    "ExceedanceCurve",
    "MedianError",
    "Reliability",
    "Roc",
    "SpreadError",
    "coverage",
    "cross_correlation",
    "exceedance_curve",
    "median_error",
    "pit",
    "pit_histogram",
    "rank_histogram",
    "reliability",
    "roc",
    "roc_area",
    "spread_error",
]
