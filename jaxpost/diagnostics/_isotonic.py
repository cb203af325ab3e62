"""Reliability with no bins, and the parts of the Brier score, by isotonic regression."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpost._numerics.isotonic import isotonic
from jaxpost._runtime.tracing import host_or_traced
from jaxpost._runtime.waiting import awaited
from jaxpost.diagnostics._series import divide, of_events


class IsotonicReliability(NamedTuple):
    """Each is (..., n), in the order of rising probability. Cases that are left out come last, as NaN."""

    probability: Array
    frequency: Array


class Decomposition(NamedTuple):
    """Each is (...), and `score = miscalibration − discrimination + uncertainty`."""

    score: Array
    """The mean score."""
    miscalibration: Array
    """How much lower the score would be after recalibration. Lower is better."""
    discrimination: Array
    """How far the recalibrated forecast beats the climate of these obs. Higher is better."""
    uncertainty: Array
    """The score of that climate. It does not depend on the forecast."""


def decomposed(score: Any, recalibrated: Any, uncertainty: Any) -> Decomposition:
    xp = host_or_traced(score, recalibrated, uncertainty)
    recalibrated = xp.minimum(recalibrated, xp.minimum(score, uncertainty))  # no part may round to below 0
    return Decomposition(score, score - recalibrated, uncertainty - recalibrated, uncertainty)


def _curve(event: Any, probability: Any, weights: Any) -> IsotonicReliability:
    order, frequency = isotonic(probability, event, weights)
    xp, used = host_or_traced(order), weights[order] > 0
    return IsotonicReliability(xp.where(used, probability[order], np.nan), xp.where(used, frequency, np.nan))


@awaited
def isotonic_reliability(
    event: ArrayLike, probability: ArrayLike, weights: ArrayLike | None = None
) -> IsotonicReliability:
    """The reliability curve with no bins: the event's frequency as a rising function of the probability.

    It is the least-squares fit among all functions that never fall, so equal probabilities get one
    frequency. See Dimitriadis, Gneiting and Jordan (2021), doi:10.1073/pnas.2016191118.

    Args:
        event: (..., n): 1 where the event happened and 0 where not.
        probability: (..., n), from 0 to 1.
        weights: (..., n), such as areas or counts of equal cases. A case of weight 0 is left out.

    Returns:
        `probability`, sorted, and the `frequency` at each.

    Raises:
        ValueError: If the shapes do not broadcast, or a value is out of its range.

    Example:
        >>> print(jp.diagnostics.isotonic_reliability([0, 1, 0, 1], [0.1, 0.4, 0.6, 0.9]).frequency)
        [0.  0.5 0.5 1. ]
    """
    curve = of_events(_curve, event, weights, probability=probability)
    if 0 in (np.shape(event)[-1:] + np.shape(probability)[-1:]):
        return IsotonicReliability(*(each[..., :0] for each in curve))
    return curve


def brier_parts(event: Any, probability: Any, weights: Any) -> tuple[Any, Any, Any]:
    """The mean Brier scores of one series: as it is, recalibrated, and of its own climate."""
    share = divide(weights, weights.sum(), 0)
    order, frequency = isotonic(probability, event, weights)
    score, climate = (share * (probability - event) ** 2).sum(), (share * event).sum()
    recalibrated = (share[order] * (frequency - event[order]) ** 2).sum()
    return score, recalibrated, (share * (climate - event) ** 2).sum()


def _brier_decomposition(event: Any, probability: Any, weights: Any) -> Decomposition:
    parts = decomposed(*brier_parts(event, probability, weights))
    return Decomposition(*(host_or_traced(each).where(weights.sum() > 0, each, np.nan) for each in parts))


@awaited
def brier_decomposition(
    event: ArrayLike, probability: ArrayLike, weights: ArrayLike | None = None
) -> Decomposition:
    """The mean Brier score, as `miscalibration − discrimination + uncertainty`.

    With R the score of the frequencies from `isotonic_reliability`, the miscalibration is `score − R`
    and the discrimination is `uncertainty − R`. No part is negative, and none depends on bins.
    See Dimitriadis, Gneiting and Jordan (2021), doi:10.1073/pnas.2016191118.

    Args:
        event, probability, weights: (..., n), as in `isotonic_reliability`.

    Returns:
        The score and its three parts, each (...). They are NaN for a series with no case.

    Raises:
        ValueError: If the shapes do not broadcast, or a value is out of its range.
    """
    return of_events(_brier_decomposition, event, weights, probability=probability)
