"""Running means of a station's verified errors, as they stood at each row's issue time.

They are exponential in calendar time, and shrink to 0 as their last error grows old.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

_PRIOR_WEIGHT = 0.1  # of a fresh error; it belongs to an error of 0


class Links(NamedTuple):
    """How a run of rows (n,) follow each other. An index below 0 points to no row."""

    age: Array
    """Days before the end of training, so negative after it."""
    station: Array
    previous: Array
    """The same station's row before this one."""
    known: Array
    """The same station's last row at this one's issue time."""


def _decay(days: Array, half_lives: tuple[float, ...]) -> Array:
    """(n, 2 · features): once for the sums of the errors, and once for those of their weights."""
    rates = jnp.array([math.log(2) / half_life for half_life in half_lives], days.dtype)
    return jnp.tile(jnp.exp(-jnp.maximum(days, 0)[:, None] * rates), 2)


def as_terms(errors: Array, verified: Array) -> Array:
    """Errors (n, features), then their weights."""
    return jnp.where(verified[:, None], jnp.concatenate([errors, jnp.ones_like(errors)], 1), 0)


def sums_at_end(terms: Array, links: Links, half_lives: tuple[float, ...], stations: int) -> Array:
    """(stations, 2 · features), at age 0."""
    return jax.ops.segment_sum(terms * _decay(links.age, half_lives), links.station, stations)


def sums_at_issue(
    terms: Array, links: Links, half_lives: tuple[float, ...], lead: Array, earlier: Array | None = None
) -> Array:
    """(n, 2 · features). `earlier` is the `sums_at_end` of the rows before these."""
    age, station, previous, known = links

    def towards(index: Array, later_age: Array) -> Array:
        return jnp.where(index[:, None] >= 0, _decay(age.take(index, mode="clip") - later_age, half_lives), 0)

    # XLA compiles so small a loop into one kernel. On a CPU that is ten times faster than a parallel scan.
    factors, before = towards(previous, age), jnp.maximum(previous, 0)
    sums = lax.fori_loop(
        0, len(age), lambda i, sums: sums.at[i].set(sums[i] + factors[i] * sums[before[i]]), terms
    )
    sums = sums.take(known, 0, mode="clip") * towards(known, age + lead)
    if earlier is None:
        return sums
    return sums + earlier.at[station].get(mode="fill", fill_value=0) * _decay(-age - lead, half_lives)


def means(sums: Array) -> tuple[Array, Array]:
    """The running means, and the share of each that is owed to verified rows."""
    errors, weights = jnp.split(sums, 2, -1)
    return errors / (weights + _PRIOR_WEIGHT), weights / (weights + _PRIOR_WEIGHT)
