"""Probability forecasts of an event. `event` (..., n) is 1 where it happened and 0 where not."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpost._numerics.arrays import check_count, ratio
from jaxpost._numerics.mistakes import check_events, check_paired, check_probabilities
from jaxpost._numerics.sorting import counts_around
from jaxpost._runtime.waiting import awaited
from jaxpost.diagnostics._cases import MOST_BINS, bin_means, line_up


class Reliability(NamedTuple):
    """Each is (..., bins). The first two are NaN in an empty bin."""

    probability: Array
    frequency: Array
    cases: Array


class Roc(NamedTuple):
    """Each is (..., n + 1). A warning is given where the probability is at least `threshold`."""

    false_alarm_rate: Array
    hit_rate: Array
    threshold: Array


def _check(event: ArrayLike, probability: ArrayLike, refuse: bool) -> None:
    check_paired(event=np.shape(event), probability=np.shape(probability))
    check_events("event", event, "For amounts, give obs > threshold.", refuse)
    check_probabilities("probability", probability, refuse)


@awaited
def reliability(event: ArrayLike, probability: ArrayLike, bins: int = 10) -> Reliability:
    """The mean probability and the event's frequency, in equal bins of the probability."""
    check_count("bins", bins, maximum=MOST_BINS)
    _check(event, probability, refuse=True)
    complete, (event, probability) = line_up(event=event, probability=probability)
    # An ensemble's probabilities lie on the edges, and 1 − 0.9 rounds to just below one.
    index = jnp.floor((probability + 2 * jnp.finfo(probability.dtype).eps) * bins)
    cases, means = bin_means(index, complete, [probability, event], bins)
    return Reliability(means[0], means[1], cases)


def _split(event: ArrayLike, probability: ArrayLike) -> tuple[Array, Array]:
    """The probabilities where the event happened, and where it did not; NaN elsewhere."""
    _check(event, probability, refuse=False)  # only the order of the probabilities counts here
    complete, (event, probability) = lax.stop_gradient(line_up(event=event, probability=probability))
    happened = event > 0
    return jnp.where(complete & happened, probability, jnp.nan), jnp.where(
        complete & ~happened, probability, jnp.nan
    )


def _count(values: Array) -> Array:
    return (~jnp.isnan(values)).sum(-1, keepdims=True).astype(values.dtype)


@awaited
def roc(event: ArrayLike, probability: ArrayLike) -> Roc:
    """The exact ROC curve from (0, 0) to (1, 1), with each probability in turn as the threshold.

    Tied and missing cases repeat a point. A rate is NaN if there is no event, or no non-event.
    """
    events, others = _split(event, probability)
    descending = -jnp.sort(-jnp.nan_to_num(jnp.fmax(events, others), nan=-jnp.inf, neginf=-jnp.inf))
    threshold = jnp.concatenate([jnp.full((*events.shape[:-1], 1), jnp.inf, events.dtype), descending], -1)

    def rate(values: Array) -> Array:
        return 1 - ratio(counts_around(values, threshold)[0], _count(values))

    return Roc(rate(others), rate(events), threshold)


@awaited
def roc_area(event: ArrayLike, probability: ArrayLike) -> Array:
    """The area under the ROC curve: the chance that an event had a higher probability than a non-event."""
    events, others = _split(event, probability)
    below, up_to = counts_around(others, events)
    wins = jnp.where(jnp.isnan(events), 0, (below + up_to) / 2).sum(-1)
    return ratio(wins, (_count(events) * _count(others))[..., 0])
