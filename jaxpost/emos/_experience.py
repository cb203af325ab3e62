"""A summary of a fit's training rows, which tells later whether the fit can speak for a new row."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpost._numerics.arrays import ratio
from jaxpost.emos._standardise import Window
from jaxpost.families import Family

_QUIET_DEVIATIONS = 3.0
_FEWEST_TIES = 3  # at a bound where the family has no point mass


class Experience(NamedTuple):
    """A row is piled if its obs is at a bound, or at an end that most obs share.

    The dry days of rain are piled. Only the other rows, the informative ones, pin a regression down.
    Forecasts like those of the larger pile are quiet. A fit keeps the fields along one last axis.
    """

    piled: Array
    """Like `informative`, a number of rows."""
    informative: Array
    centre: Array
    """Like `deviation`, of the forecasts' means in the informative rows."""
    deviation: Array
    least_spread: Array
    """Like `greatest_spread`, in the informative rows."""
    greatest_spread: Array
    least_obs: Array
    """Like `greatest_obs`, of all rows."""
    greatest_obs: Array
    error: Array
    """The root mean square error of the raw mean, in all rows."""
    level: Array
    """The obs of the larger pile."""
    least_quiet: Array
    """Like `greatest_quiet`, an end of the range of quiet means. It is empty if there is no pile."""
    greatest_quiet: Array
    quiet: Array
    """How many rows had a quiet forecast, or all of them if none was informative."""
    surprises: Array
    """How many of the quiet rows had an obs away from the `level`."""
    surprise_size: Array
    """The root mean square distance of those obs from the `level`."""

    @classmethod
    def unpacked(cls, packed: Array) -> "Experience":
        return cls(*jnp.moveaxis(packed, -1, 0))


def _ends(values: Array, rows: Array) -> tuple[Array, Array]:
    return jnp.where(rows, values, jnp.inf).min(0), jnp.where(rows, values, -jnp.inf).max(0)


def _average(values: Array, rows: Array) -> Array:
    return ratio(jnp.where(rows, values, 0).sum(0), rows.sum(0, values.dtype), 0)


def _moments(values: Array, rows: Array) -> tuple[Array, Array]:
    centre = _average(values, rows)
    return centre, jnp.sqrt(_average((values - centre) ** 2, rows))


def summarise(family: Family, window: Window, used: Array) -> Array:
    """The `Experience` (batch, fields) of the `used` rows of a window (rows, batch)."""
    obs, mean, spread = lax.stop_gradient((window.obs, window.mean, window.spread))

    def count(rows: Array) -> Array:
        return rows.sum(0, obs.dtype)

    ends, piles = _ends(obs, used), []
    # Amounts such as rain stop at 0, even where the family does not know it.
    stops_at_zero = (ends[0] == 0) & ~(used & (mean < 0)).any(0)
    at_bound = (ends[0] == family._limits[0]) | stops_at_zero, ends[1] == family._limits[1]
    for end, is_bound in zip(ends, at_bound, strict=True):
        rows = used & (obs == end)
        fewest = jnp.where(is_bound, 1 if family._has_point_masses else _FEWEST_TIES, count(used) // 2 + 1)
        piles.append(rows & (count(rows) >= fewest))
    is_lower = count(piles[0]) >= count(piles[1])
    level, pile = jnp.where(is_lower, ends[0], ends[1]), jnp.where(is_lower, piles[0], piles[1])
    informative = used & ~piles[0] & ~piles[1]
    centre, deviation = _moments(mean, informative)

    # One false alarm of a storm must not make every lesser storm quiet.
    (least, greatest), (middle, width) = _ends(mean, pile), _moments(mean, pile)
    came_true = informative.any(0)
    # A lone outlier among n values lies √n deviations out. If all obs are piled, no other is left out.
    deviations = jnp.where(
        came_true, _QUIET_DEVIATIONS, jnp.maximum(_QUIET_DEVIATIONS, jnp.sqrt(count(pile) / 2))
    )
    reach = deviations * width + 8 * jnp.finfo(obs.dtype).eps * jnp.abs(middle)
    least, greatest = jnp.maximum(least, middle - reach), jnp.minimum(greatest, middle + reach)
    # Nor is a forecast quiet that is as far out as those which came true.
    halfway = (middle + centre) / 2
    greatest = jnp.where(came_true & (centre > middle), jnp.minimum(greatest, halfway), greatest)
    least = jnp.where(came_true & (centre < middle), jnp.maximum(least, halfway), least)
    if family._has_point_masses:
        at_limit = pile.any(0) & ((level == family._limits[0]) | (level == family._limits[1]))
        least = jnp.where(at_limit & (level == family._limits[0]), -jnp.inf, least)
        greatest = jnp.where(at_limit & (level == family._limits[1]), jnp.inf, greatest)
    quiet = used & (mean >= least) & (mean <= greatest)
    surprises = quiet & ~pile

    found = Experience(
        count(used & ~informative),
        count(informative),
        centre,
        deviation,
        *_ends(jnp.zeros_like(mean) if spread is None else spread, informative),
        *ends,
        jnp.sqrt(_average((obs - mean) ** 2, used)),
        level,
        least,
        greatest,
        count(jnp.where(came_true, quiet, used)),
        count(surprises),
        jnp.sqrt(_average((obs - level) ** 2, surprises)),
    )
    return jnp.stack(found, -1)
