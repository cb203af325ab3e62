"""Warnings, and what they are worth. See Jolliffe and Stephenson (2012), doi:10.1002/9781119960003."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpost._numerics.arrays import as_array, check_level, float_dtype
from jaxpost._numerics.isotonic import isotonic
from jaxpost._runtime.tracing import host_or_traced, is_traced
from jaxpost._runtime.waiting import awaited
from jaxpost.diagnostics._series import divide, for_each, of_events


class Contingency(NamedTuple):
    """Each is (...). Below, the four counts are h, m, f and c. A ratio that is not defined is NaN."""

    hits: Array
    misses: Array
    false_alarms: Array
    correct_negatives: Array
    hit_rate: Array
    """H = h / (h + m): the share of events that had a warning, or probability of detection."""
    false_alarm_ratio: Array
    """f / (h + f): the share of warnings that had no event."""
    false_alarm_rate: Array
    """F = f / (f + c): the share of other cases that had a warning."""
    frequency_bias: Array
    """(h + f) / (h + m): warnings for each event."""
    accuracy: Array
    """The share of cases that were right."""
    threat_score: Array
    """h / (h + m + f), or critical success index."""
    equitable_threat_score: Array
    """The same without the hits that chance would give, or Gilbert skill score."""
    peirce: Array
    """H − F."""
    heidke: Array
    """The skill of the accuracy over that of chance."""
    sedi: Array
    """The symmetric extremal dependence index, which suits rare events. It needs all four counts above 0."""


def _contingency(event: Any, warning: Any, weights: Any) -> Contingency:
    xp = host_or_traced(event, warning, weights)
    counts = [(weights * a * b).sum() for a in (event, 1 - event) for b in (warning, 1 - warning)]
    h, m, f, c = (divide(count, weights.sum(), 0) for count in counts)
    events, others, warned, beyond_chance = h + m, f + c, h + f, h * c - m * f
    is_full = (h > 0) & (m > 0) & (f > 0) & (c > 0)
    log_hit, log_miss, log_false, log_quiet = (
        xp.log(xp.where(is_full, divide(part, whole), 0.5))
        for part, whole in ((h, events), (m, events), (f, others), (c, others))
    )
    sedi = (log_false - log_hit + log_miss - log_quiet) / (log_false + log_hit + log_miss + log_quiet)
    return Contingency(
        hits=counts[0],
        misses=counts[1],
        false_alarms=counts[2],
        correct_negatives=counts[3],
        hit_rate=divide(h, events),
        false_alarm_ratio=divide(f, warned),
        false_alarm_rate=divide(f, others),
        frequency_bias=divide(warned, events),
        accuracy=divide(h + c, events + others),
        threat_score=divide(h, events + f),
        equitable_threat_score=divide(beyond_chance, beyond_chance + m + f),
        peirce=divide(beyond_chance, events * others),
        heidke=divide(2 * beyond_chance, 2 * beyond_chance + m + f),
        sedi=xp.where(is_full, sedi, np.nan),
    )


@awaited
def contingency(event: ArrayLike, warning: ArrayLike, weights: ArrayLike | None = None) -> Contingency:
    """The hits, misses, false alarms and correct negatives of warnings, and their usual ratios.

    For the last ratio, `sedi`, see Ferro and Stephenson (2011), doi:10.1175/WAF-D-10-05030.1.

    Args:
        event: (..., n): 1 where the event happened and 0 where not.
        warning: (..., n): 1 where it was forecast and 0 where not, such as `probability >= 0.5`.
            A value in between counts as that share of a warning. A comparison turns NaN into 0,
            so put the NaN of a missing forecast back.
        weights: (..., n), such as areas or counts of equal cases.

    Returns:
        The four sums of weights and ten ratios, each (...). The fields of `Contingency` give the formulas.

    Raises:
        ValueError: If the shapes do not broadcast, or a value is out of its range.

    Example:
        >>> print(jp.diagnostics.contingency([1, 1, 0, 0], [1, 0, 0, 0]).hit_rate)
        0.5
    """
    return of_events(_contingency, event, weights, warning=warning)


def _value(best: bool, slack: float, event: Any, probability: Any, weights: Any, cost_loss: Any) -> Any:
    xp = host_or_traced(event, cost_loss)
    if best:  # acting on the recalibrated probability is acting at the best threshold
        order, probability = isotonic(probability, event, weights)
        event, weights, slack = event[order], weights[order], 0.0
    hits, false_alarms = weights * event, weights * (1 - event)
    events, others = hits.sum(), false_alarms.sum()

    def at(cost: Any) -> Any:
        # Savings over never acting, in units of the loss. Climate acts always, or never.
        acts = probability >= cost - slack
        saved = (1 - cost) * (hits * acts).sum() - cost * (false_alarms * acts).sum()
        perfect = (1 - cost) * events
        climate = xp.maximum(perfect - cost * others, 0)
        return divide(saved - climate, xp.minimum(perfect, cost * others))

    costs = xp.asarray(cost_loss, event.dtype)
    return for_each(at, costs.ravel(), traced=is_traced((event, costs))).reshape(costs.shape)


@awaited
def economic_value(
    event: ArrayLike,
    probability: ArrayLike,
    cost_loss: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    best: bool = False,
) -> Array:
    """The relative value of a forecast to a user who can pay a cost to prevent a loss.

    The user acts where `probability ≥ cost / loss`. The value is `(E_climate − E) / (E_climate − E_perfect)`
    for the mean expenses E. It is 1 for a perfect forecast, and 0 for one that is no better than acting
    always or never, whichever is cheaper. See Richardson (2000), doi:10.1002/qj.49712656313.

    Args:
        event: (..., n): 1 where the event happened and 0 where not.
        probability: (..., n), from 0 to 1.
        cost_loss: One ratio of cost to loss, or (k,) of them, between 0 and 1.
        weights: (..., n), such as areas or counts of equal cases.
        best: Act at the threshold of probability that was best on these cases. This potential value
            is never negative, and flatters a forecast if the cases are few.

    Returns:
        (...), or (..., k). NaN where the event always happened, or never.

    Raises:
        ValueError: If the shapes do not broadcast, or a value is out of its range.

    Example:
        >>> print(jp.diagnostics.economic_value([1, 1, 0, 0], [0.9, 0.1, 0.1, 0.1], 0.5))
        0.5
    """
    cost_loss, probability = as_array(cost_loss), as_array(probability)
    if np.ndim(cost_loss) > 1 or not np.size(cost_loss):
        raise ValueError(f"cost_loss must be one ratio, or one axis of them; got {np.shape(cost_loss)}")
    check_level("cost_loss", cost_loss)
    # An ensemble's probability may equal the ratio, and 1 − 0.9 rounds to just below 0.1.
    slack = 2 * max(float(np.finfo(float_dtype(each)).eps) for each in (probability, cost_loss))
    value = functools.partial(_value, best, slack)
    return of_events(value, event, weights, (cost_loss,), probability=probability)
