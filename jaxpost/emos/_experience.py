"""A summary of a fit's training rows, which tells later whether the fit can speak for a new row."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpost._numerics.arrays import ratio
from jaxpost.emos._standardise import Window
from jaxpost.families import Family

_QUIET_DEVIATIONS = 3.0
_FEWEST_TIES = 3  # at a bound where the family has no point mass
_HALF_MONTHS = 24  # float32 holds a bit for each
_FEWEST_IN_SEASON = 4  # informative rows, in a half-month and the two beside it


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
    piled_seasons: Array
    """For a seasonal fit, a bit for each half-month round which nearly all rows are piled. Once it is
    given to a row, the bit of that row alone."""

    @classmethod
    def unpacked(cls, packed: Array) -> "Experience":
        return cls(*jnp.moveaxis(packed, -1, 0))


def _sums(*terms: tuple[Array, Array]) -> list[Array]:
    """Each term is a pair of values and the rows to take."""
    return [jnp.where(rows, values, 0).sum(0) for values, rows in terms]


def _greatest(*terms: tuple[Array, Array]) -> list[Array]:
    return [jnp.where(rows, values, -jnp.inf).max(0) for values, rows in terms]


def _moments(count: Array, total: Array, squares: Array) -> tuple[Array, Array]:
    centre = ratio(total, count, 0)
    return centre, jnp.sqrt(jnp.maximum(ratio(squares, count, 0) - centre**2, 0))


def _with_quiet_range(
    family: Family, seen: Experience, obs: Array, mean: Array, used: Array, pile: Array
) -> Experience:
    one = jnp.ones((), obs.dtype)
    greatest, least = _greatest((mean, pile), (-mean, pile))
    least, origin = -least, jnp.where(jnp.isfinite(greatest), greatest, 0)
    size, *sums = _sums((one, pile), (mean - origin, pile), ((mean - origin) ** 2, pile))
    middle, width = _moments(size, *sums)
    middle, came_true = middle + origin, seen.informative > 0

    # One false alarm of a storm must not make every lesser storm quiet. A lone outlier among n values lies
    # √n deviations out, and if all obs are piled, no other is left out.
    reach = jnp.maximum(_QUIET_DEVIATIONS, jnp.where(came_true, 0, jnp.sqrt(size / 2))) * width
    reach += 8 * jnp.finfo(obs.dtype).eps * jnp.abs(middle)
    least, greatest = jnp.maximum(least, middle - reach), jnp.minimum(greatest, middle + reach)
    # Nor is a forecast quiet that is nearer to those which came true.
    halfway = (middle + seen.centre) / 2
    greatest = jnp.where(came_true & (seen.centre > middle), jnp.minimum(greatest, halfway), greatest)
    least = jnp.where(came_true & (seen.centre < middle), jnp.maximum(least, halfway), least)
    if family._has_point_masses:
        least = jnp.where((size > 0) & (seen.level == family._limits[0]), -jnp.inf, least)
        greatest = jnp.where((size > 0) & (seen.level == family._limits[1]), jnp.inf, greatest)

    quiet = used & (mean >= least) & (mean <= greatest)
    count, surprises, squares = _sums(
        (one, quiet), (one, quiet & ~pile), ((obs - seen.level) ** 2, quiet & ~pile)
    )
    return seen._replace(
        least_quiet=least,
        greatest_quiet=greatest,
        quiet=jnp.where(came_true, count, seen.piled),
        surprises=surprises,
        surprise_size=jnp.sqrt(ratio(squares, surprises, 0)),
    )


def summarise(family: Family, window: Window, used: Array) -> Array:
    """The `Experience` (batch, fields) of the `used` rows of a window (rows, batch)."""
    obs, mean, spread = lax.stop_gradient((window.obs, window.mean, window.spread))
    spread, one = jnp.zeros_like(mean) if spread is None else spread, jnp.ones((), obs.dtype)
    highest, lowest, origin = _greatest((obs, used), (-obs, used), (-mean, used))
    lowest, origin = -lowest, -origin  # sums about the least mean keep their digits in kelvin

    at_ends = used & (obs == lowest), used & (obs == highest)
    count, squared_error, *ties = _sums(
        (one, used), ((obs - mean) ** 2, used), *((one, rows) for rows in at_ends)
    )
    # Amounts such as rain stop at 0, even where the family does not know it.
    at_bounds = (lowest == family._limits[0]) | ((lowest == 0) & (origin >= 0)), highest == family._limits[1]
    fewest = 1 if family._has_point_masses else _FEWEST_TIES
    below, above = (
        jnp.where((2 * tied > count) | (is_bound & (tied >= fewest)), tied, 0)
        for tied, is_bound in zip(ties, at_bounds, strict=True)
    )
    piles = at_ends[0] & (below > 0), at_ends[1] & (above > 0)
    rest = used & ~piles[0] & ~piles[1]

    informative, *sums = _sums((one, rest), (mean - origin, rest), ((mean - origin) ** 2, rest))
    centre, deviation = _moments(informative, *sums)
    greatest_spread, least_spread = _greatest((spread, rest), (-spread, rest))
    zero = jnp.zeros_like(count)
    seen = Experience(
        piled=count - informative,
        informative=informative,
        centre=jnp.where(informative > 0, origin + centre, 0),
        deviation=deviation,
        least_spread=-least_spread,
        greatest_spread=greatest_spread,
        least_obs=lowest,
        greatest_obs=highest,
        error=jnp.sqrt(ratio(squared_error, count, 0)),
        level=jnp.where(below >= above, lowest, highest),
        least_quiet=zero + jnp.inf,
        greatest_quiet=zero - jnp.inf,
        quiet=zero,
        surprises=zero,
        surprise_size=zero,
        piled_seasons=zero,
    )

    def with_piles() -> Experience:
        return _with_quiet_range(family, seen, obs, mean, used, jnp.where(below >= above, piles[0], piles[1]))

    return jnp.stack(lax.cond((seen.piled > 0).any(), with_piles, lambda: seen), -1)


def _half_month(season: Array) -> Array:
    return jnp.minimum(_HALF_MONTHS * season, _HALF_MONTHS - 1).astype(jnp.int32)


def with_seasons(packed: Array, obs: Array, season: Array, used: Array) -> Array:
    """For one series. A seasonal fit knows as little of a dry season as a short one does of a dry spell."""
    seen, numbers = Experience.unpacked(packed), jnp.arange(_HALF_MONTHS, dtype=jnp.int32)

    def bits() -> Array:
        near = used & ((_half_month(season) - numbers[:, None] + 1) % _HALF_MONTHS <= 2)
        piled, others = ((near & rows).sum(1) for rows in (obs == seen.level, obs != seen.level))
        is_piled = (others < _FEWEST_IN_SEASON) & (piled > 2 * _FEWEST_IN_SEASON)
        return jnp.where(is_piled, 1 << numbers, 0).sum().astype(packed.dtype)

    found = lax.cond(seen.piled > 0, bits, lambda: seen.piled_seasons)
    return jnp.stack(seen._replace(piled_seasons=found), -1)


def in_season(packed: Array, season: Array) -> Array:
    """(n, fields) for the later rows of one series, at these shares of the year."""
    seen = Experience.unpacked(packed)
    own = (seen.piled_seasons.astype(jnp.int32) >> _half_month(season)) & 1
    return jnp.stack(jnp.broadcast_arrays(*seen._replace(piled_seasons=own.astype(packed.dtype))), -1)
