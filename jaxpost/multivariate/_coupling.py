"""Give calibrated marginals the rank order of a template: the raw ensemble, or past observations."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpost._numerics.arrays import as_array, check_choice, check_count, common_shape, float_dtype
from jaxpost._runtime.waiting import awaited
from jaxpost.distributions import Distribution
from jaxpost.distributions._base import refuse_joint

_MOST_MEMBERS_TO_COMPARE = 256  # up to here, comparing all pairs is quicker than XLA's sort
_VALUES_PER_CHUNK = 1 << 18
_YEAR = 365.25


def _ranks(key: Array, values: Array) -> Array:
    """Ranks from 0 along the first axis, with ties in random order and NaN last."""
    size = len(values)
    values = lax.stop_gradient(values)
    index = lax.broadcasted_iota(jnp.uint32, values.shape, 0)
    # The index in the low bits makes every ticket different.
    tickets = jax.random.bits(key, values.shape, jnp.uint32) << size.bit_length() | index
    if size > _MOST_MEMBERS_TO_COMPARE:
        return jnp.argsort(jnp.lexsort((tickets, values), axis=0), axis=0)

    def count(rank: Array, other: tuple[Array, Array]) -> tuple[Array, None]:
        return rank + ((other[0] < values) | ((other[0] == values) & (other[1] < tickets))), None

    return lax.scan(count, jnp.zeros(values.shape, jnp.int32), (values, tickets))[0]


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _levels(key: Array, template: Array, shape: tuple[int, ...], random: bool, dtype: np.dtype) -> Array:
    """The level (m, ..., k) of each member's quantile. It is NaN for a member with a lead missing."""
    tie_key, level_key = jax.random.split(key)
    template = jnp.moveaxis(jnp.broadcast_to(template, shape + template.shape[-2:]), -2, 0)
    present = ~jnp.isnan(template).any(-1, keepdims=True)
    ranks = _ranks(tie_key, jnp.where(present, template, jnp.nan))
    if random:
        draws = jax.random.uniform(level_key, template.shape, dtype, minval=jnp.finfo(dtype).epsneg)
        levels = jnp.take_along_axis(jnp.sort(jnp.where(present, draws, 1), axis=0), ranks, 0)
    else:
        levels = (ranks + 1).astype(dtype) / (present.sum(0) + 1).astype(dtype)
    return jnp.where(present, levels, jnp.nan)


def _cases(
    marginals: Any, argument: str, template: Any, levels: str, **others: tuple[int, ...]
) -> tuple[int, ...]:
    """Check the arguments, and return the shape of the cases."""
    refuse_joint(marginals)
    if not isinstance(marginals, Distribution):
        raise TypeError(
            f"marginals must be a distribution, and comes before {argument}; got {type(marginals).__name__}"
        )
    check_choice("levels", levels, ("equidistant", "random"))
    shape = np.shape(template)
    if len(shape) < 2 or 0 in shape[-2:] or marginals.shape[-1:] != shape[-1:]:
        raise ValueError(
            f"{argument} must be (..., trajectories, k) for marginals (..., k); "
            f"got {shape} for {marginals.shape}"
        )
    batches = {
        "marginals (without the leads)": marginals.shape[:-1],
        f"{argument} (without its last two axes)": shape[:-2],
    }
    return common_shape(**batches, **others)


def _reorder(
    key: Array, marginals: Distribution, template: Array, shape: tuple[int, ...], levels: str
) -> Array:
    dtype = float_dtype(template, *jax.tree.leaves(marginals))
    return jnp.moveaxis(marginals.quantile(_levels(key, template, shape, levels == "random", dtype)), 0, -2)


@awaited
def ensemble_copula_coupling(
    key: Array, marginals: Distribution, members: ArrayLike, *, levels: str = "equidistant"
) -> Array:
    """Members (..., m, k) that follow `marginals` (..., k), ranked as the raw `members` (..., m, k) are.

    At each lead, the i-th smallest member becomes the quantile at i / (m + 1), or with
    `levels="random"` the i-th smallest of m draws. Ties are broken at random, lead by lead. A
    member with any NaN comes back as NaN, and m counts the rest. Gradients reach the marginals alone.
    See Schefzik, Thorarinsdottir and Gneiting (2013), doi:10.1214/13-sts443.
    """
    template = as_array(members)
    shape = _cases(marginals, "members", template, levels)
    if np.ndim(template) <= len(marginals.shape):
        raise ValueError(
            "members needs a member axis: expected marginals (..., k) and members (..., m, k); "
            f"got marginals {marginals.shape}, members {np.shape(template)}"
        )
    return _reorder(key, marginals, template, shape, levels)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _templates(key: Array, past: Array, shape: tuple[int, ...], size: int, season: tuple | None) -> Array:
    """For each case, `size` different rows of the past. NaN makes up for a lack of eligible ones."""
    length, cases = past.shape[-2], math.prod(shape)
    if cases == 0:
        return jnp.zeros((*shape, size, past.shape[-1]), float_dtype(past))

    def locator(array: Array, axes: int) -> tuple[Array, Array]:
        """The array with a flat batch, and each case's place in it: a broadcast without the copies."""
        batch = array.shape[: array.ndim - axes]
        places = jnp.broadcast_to(jnp.arange(math.prod(batch)).reshape(batch), shape).ravel()
        return array.reshape(math.prod(batch), *array.shape[len(batch) :]), places

    archives, archive = locator(past, 2)
    complete = ~jnp.isnan(archives).any(-1)
    if season is not None:
        (ydays, yday), (calendars, calendar) = locator(season[0], 0), locator(season[1], 1)

    def draw(case: Array) -> Array:
        eligible = complete[archive[case]]
        if season is not None:
            apart = jnp.abs(calendars[calendar[case]] - ydays[yday[case]]) % _YEAR
            eligible &= jnp.minimum(apart, _YEAR - apart) <= season[2]
        tickets = jax.random.uniform(jax.random.fold_in(key, case), (length,), jnp.float32)
        rows = lax.top_k(jnp.where(eligible, tickets, -1), size)[1]
        return jnp.where(eligible[rows, None], archives[archive[case], rows], jnp.nan)

    drawn = lax.map(draw, jnp.arange(cases), batch_size=max(_VALUES_PER_CHUNK // length, 1))
    return drawn.reshape(*shape, size, past.shape[-1])


@awaited
def schaake_shuffle(
    key: Array,
    marginals: Distribution,
    past: ArrayLike,
    members: int = 50,
    *,
    yday: ArrayLike | None = None,
    past_yday: ArrayLike | None = None,
    window: float | None = None,
    levels: str = "equidistant",
) -> Array:
    """Members (..., m, k) that follow `marginals` (..., k), in the rank order of observed trajectories.

    Each case draws its m = `members` templates, without replacement, from the complete rows of
    `past` (..., n, k), whose batch broadcasts against the cases: (stations, 1, n, k) goes with
    marginals (stations, days, k). Keep the days that are being forecast out of it.

    Given the days of the year `yday` (...) and `past_yday` (..., n), only rows at most `window` days
    from the case's season are drawn. Without that, the seasonal cycle passes for dependence, so give
    anomalies. If too few rows are eligible, the remaining members are NaN. The rest is as in
    `ensemble_copula_coupling`.
    """
    check_count("members", members)
    past, season, batches = as_array(past), None, {}
    if len({yday is None, past_yday is None, window is None}) > 1:
        raise ValueError("yday, past_yday and window go together: give all three, or none")
    if window is not None:
        days = [as_array(day) for day in (yday, past_yday)]
        if np.shape(days[1])[-1:] != np.shape(past)[-2:-1]:
            raise ValueError(
                "past_yday must be (..., n) for past (..., n, k); "
                f"got {np.shape(days[1])} for {np.shape(past)}"
            )
        if np.ndim(window) or not (isinstance(window, jax.core.Tracer) or window >= 0):
            raise ValueError(f"window must be one number of days, and not negative; got {window}")
        season = *(jnp.asarray(day, float_dtype(*days)) for day in days), window
        batches = {"yday": np.shape(days[0]), "past_yday (without its last axis)": np.shape(days[1])[:-1]}
    shape = _cases(marginals, "past", past, levels, **batches)
    if members > np.shape(past)[-2]:
        raise ValueError(f"members must be at most the {np.shape(past)[-2]} rows of past; got {members}")
    draw_key, order_key = jax.random.split(key)
    return _reorder(order_key, marginals, _templates(draw_key, past, shape, members, season), shape, levels)
