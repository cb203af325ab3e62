"""Put the raw forecast in the place of a regression that cannot speak for a row.

A window that is all dry, nearly all at a bound or constant leaves the coefficients free to be anything.
Applied to a storm, they give a certain forecast or metres of rain. The raw forecast is then the best
that is known, so it stands in, in the shape of the family.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpost._status import Status, has_result, is_converged
from jaxpost.emos._experience import Experience
from jaxpost.emos._standardise import Window
from jaxpost.families._design import Design
from jaxpost.families._raw import RawForecast

_FEWEST_INFORMATIVE = 8  # twice the coefficients of a location and a scale
_SHORT_WINDOW = 30  # informative rows, below which a strange scale is more likely chance than weather
_LONG_WINDOW = 100  # informative rows, from which a forecast may reach twice as far
_FURTHEST_FALL = 3  # of a short window's scale, from its least spread to its greatest
_FURTHEST_RATIO = 3  # of a scale to that at the nearest informative spread
_FURTHEST_REACH = 2  # of a forecast's high end, over all that the obs and the raw forecast show
# A leverage is the variance of the fitted line at a row, over the variance of the obs about that line.
_MOST_LEVERAGE, _MOST_LEVERAGE_WITH_PILE = 100.0, 1.0
_BLIND_WIDTH = 0.3  # with no spread to go by, the share of a forecast's departure that is in doubt
_USUAL_ROWS = 40  # of a window that was saved with no experience


def _is_unfitted(status: Array) -> Array:
    return (status >= Status.DEGENERATE) & (status <= Status.CONSTANT_OBS)


def _is_unlike(seen: Experience, status: Array, mean: Array) -> Array:
    most = jnp.where((seen.piled > 0) | ~is_converged(status), _MOST_LEVERAGE_WITH_PILE, _MOST_LEVERAGE)
    rounding = 8 * jnp.finfo(mean.dtype).eps * jnp.abs(seen.centre) * seen.informative
    return jnp.abs(mean - seen.centre) > jnp.sqrt(most * seen.informative) * seen.deviation + rounding


def _is_poor(design: Design, coef: Array, seen: Experience, status: Array) -> Array:
    """Whether a window with a pile has too little else for any of its forecasts to be trusted."""
    poor = _is_unfitted(status) | ((seen.informative < _FEWEST_INFORMATIVE) & (seen.piled > seen.informative))
    if design.has_spread and design.family._has_location and not design.predictors:
        # The line has gone through the few wettest rows, and the scale is closing in on them.
        fall = -coef[3] * (seen.greatest_spread - seen.least_spread)
        poor |= (fall > np.log(_FURTHEST_FALL)) & (seen.informative < _SHORT_WINDOW)
    return poor & (seen.piled > 0)


def _runs_away(
    design: Design, coef: Array, seen: Experience, linked: Sequence[Array], mean: Array, spread: Array
) -> Array:
    """Whether the forecast reaches much further from a bound or a pile than anything speaks for.

    A dry obs fits a huge scale nearly as well as a small one, so dry rows do not hold the scale down.
    """
    family = design.family
    low, high = family._likely_range(family._values(linked))
    bound, from_lower = seen.level, seen.level == seen.least_obs
    if family._has_point_masses:
        has_lower = bool(np.isfinite(family._limits[0]))
        bound, from_lower = jnp.full_like(mean, family._limits[0 if has_lower else 1]), jnp.array(has_lower)
    reach = jnp.where(from_lower, high - bound, bound - low)
    obs_reach = jnp.where(from_lower, seen.greatest_obs - bound, bound - seen.least_obs)
    raw_reach = jnp.abs(mean - bound) + 2 * spread
    backed = jnp.maximum(raw_reach, jnp.minimum(raw_reach + 3 * seen.error, obs_reach))
    far = reach > jnp.where(seen.informative < _LONG_WINDOW, 1, 2) * _FURTHEST_REACH * backed
    if design.has_spread and family._scale is not None:
        beyond = spread - jnp.clip(spread, seen.least_spread, seen.greatest_spread)
        change = coef[2 * family._scale + 1] * beyond
        # Dry rows do vouch for a scale that shrinks as the members agree on no rain.
        far |= jnp.where(beyond < 0, change, jnp.abs(change)) > np.log(_FURTHEST_RATIO)
    return far & (family._has_point_masses | (seen.piled > 0))


def _raw(seen: Experience, mean: Array, spread: Array, quiet: Array, has_point_masses: bool) -> RawForecast:
    """A quiet forecast learns how seldom the like of it came true, and any other is taken as it is."""
    departure = jnp.abs(mean - jnp.where(seen.piled > 0, seen.level, seen.centre))
    rounding = jnp.maximum(8 * jnp.finfo(mean.dtype).eps, 1e-9) * jnp.abs(mean)
    width = jnp.where(spread > rounding, spread, jnp.maximum(seen.error, _BLIND_WIDTH * departure))
    least, most = ((times * seen.surprises + 0.5) / (seen.quiet + 1) for times in (1, 3))
    if has_point_masses:
        width = jnp.where(quiet, jnp.maximum(width, seen.surprise_size), width)
    else:  # the width alone has to say that surprises are rare
        width = jnp.where(quiet, jnp.maximum(spread, least * jnp.maximum(width, seen.surprise_size)), width)
    return RawForecast(
        mean=jnp.where(quiet, seen.level, mean),
        deviation=jnp.maximum(width, jnp.maximum(rounding, 1e-9)),
        least_chance=jnp.where(quiet, least, 0.5 / (seen.piled + seen.informative + 1)),
        most_chance=jnp.where(quiet, most, 1),
    )


def stand_in(
    design: Design,
    coef: Array,
    status: Array,
    experience: Array | None,
    rows: Window,
    linked: Sequence[Array],
) -> tuple[list[Array], Array]:
    """Each row's parameters on their link scales, and where they are the raw forecast's and not the `linked`.

    `coef` (p, ...), `status` (...) and `experience` (..., fields) broadcast against the `rows`. A model that
    was saved with no experience falls back only where its status says that there was no fit.
    """
    family, mean = design.family, rows.mean
    spread = jnp.zeros_like(mean) if rows.spread is None else rows.spread
    if experience is None:
        seen = Experience(*[jnp.zeros((), mean.dtype)] * len(Experience._fields))
        seen = seen._replace(piled=seen.piled + _USUAL_ROWS)
        distrusted, quiet = _is_unfitted(status), jnp.array(False)
    else:
        seen = Experience.unpacked(lax.stop_gradient(experience).astype(mean.dtype))
        quiet = (mean >= seen.least_quiet) & (mean <= seen.greatest_quiet)
        unlike = _is_unlike(seen, status, mean) | (seen.piled_seasons > 0)
        distrusted = _is_poor(design, coef, seen, status) | (unlike & ~quiet)
        distrusted |= _runs_away(design, coef, seen, linked, mean, spread)
    wanted = (distrusted | (status == Status.EXACT_FIT)) & has_result(status) & rows.has_forecast

    def replaced() -> list[Array]:
        known, centre, width = jax.tree.map(lambda values: jnp.where(wanted, values, 1), (seen, mean, spread))
        if family.location_scale:
            # An exact line is still the best guess among the forecasts that it was drawn through.
            centre = jnp.where(distrusted, centre, linked[0])
        raw = family._resembling(_raw(known, centre, width, quiet, family._has_point_masses))
        return [jnp.where(wanted, new, old) for new, old in zip(raw, linked, strict=True)]

    def kept() -> list[Array]:
        return [jnp.broadcast_to(each, wanted.shape) for each in linked]

    return lax.cond(wanted.any(), replaced, kept), wanted
