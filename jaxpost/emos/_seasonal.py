"""One series under `Smooth` or `Adaptive`: train on a window, then give later rows their coefficients.

`Adaptive` fits twice. The first fit is seasonal alone, and its errors feed the running means. The
second has those as further predictors. So a refit depends on nothing but its own window.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpost._numerics.arrays import power
from jaxpost._numerics.linalg.dense import dot
from jaxpost._status import is_converged
from jaxpost.additive import Term, cyclic, linear
from jaxpost.additive._basis import Placement
from jaxpost.additive._estimate import AdditiveProblem, estimate, prepare
from jaxpost.additive._layout import TermLayout
from jaxpost.additive._smoothing import Penalty
from jaxpost.distributions._families import Family
from jaxpost.emos import _adaptation, _running
from jaxpost.emos._adaptation import Memory, half_lives
from jaxpost.emos._estimate import Estimate, predictor_ranges
from jaxpost.emos._model import Model
from jaxpost.emos._running import Links
from jaxpost.emos._schemes import Adaptive, Seasonal
from jaxpost.emos._standardise import Window, flag_exact

_HALF_MONTHS_FOR_A_CYCLE = 20


class Stretch(NamedTuple):
    """A run of rows (n,) of one series, in time order. Padding has a weight of 0."""

    window: Window
    season: Array
    """The share of the year that has passed."""
    links: Links
    lead: Array
    """In days."""


class Trained(NamedTuple):
    placements: tuple[Placement, ...]
    coef: Array
    cov: Array | None
    loglik: Array
    n: Array
    status: Array
    ranges: Array
    memory: Any
    """A `Memory` for `Adaptive`, and None for `Smooth`."""


@functools.cache
def _layout(family: Family, scheme: Seasonal) -> TermLayout:
    terms: list[tuple[Term, ...]] = [
        (cyclic("season", 1, size=scheme.size, by=f"x{k}"),) for k in range(family.scale_index + 1)
    ]
    if isinstance(scheme, Adaptive):
        # A seasonal slope for the spread gains nothing in validation, and widens every Hessian.
        terms[-1] = cyclic("season", 1, size=scheme.size), linear(f"x{family.scale_index}")
    return TermLayout((*terms, *[()] * (len(family.parameters) - len(terms))))


def _covariates(family: Family, rows: Stretch) -> dict[str, Array]:
    regressors = family.regressors(rows.window.mean, rows.window.spread)
    return {"season": rows.season, **{f"x{k}": values for k, values in enumerate(regressors)}}


def _usable(rows: Stretch, covariates: dict[str, Array]) -> Array:
    return functools.reduce(jnp.logical_and, map(jnp.isfinite, covariates.values()), rows.window.weight > 0)


def _adapt(
    model: Model, scheme: Adaptive, seasonal: AdditiveProblem, rows: Stretch, stations: int
) -> tuple[AdditiveProblem, Memory]:
    family, matrices, lives = model.family, seasonal.data.matrices, half_lives(model.family, scheme)
    seasonal = seasonal._replace(data=seasonal.data._replace(penalty=Penalty(seasonal.data.penalty.ridge)))
    first = estimate(model, seasonal, rough=True)
    memory = Memory(jnp.nan_to_num(first.coef), seasonal.sizes[0], jnp.zeros(0))
    obs = jnp.where(seasonal.data.weight > 0, seasonal.obs, jnp.nan)
    terms = _adaptation.terms(family, scheme, memory, matrices, obs)
    sums = _running.sums_at_issue(terms, rows.links, lives, rows.lead)
    matrices = _adaptation.with_running_means(family, scheme, memory, matrices, sums)
    start = jnp.where(is_converged(first.status), seasonal.standardised(memory.coef), seasonal.start)
    memory = memory._replace(sums=_running.sums_at_end(terms, rows.links, lives, stations))
    return _adaptation.extend(family, scheme, seasonal, matrices, start), memory


def train(model: Model, scheme: Seasonal, rows: Stretch, stations: int) -> Trained:
    family, layout = model.family, _layout(model.family, scheme)
    covariates, (obs, _, _, weight), age = _covariates(family, rows), rows.window, rows.links.age
    present, memory = _usable(rows, covariates) & jnp.isfinite(obs), None
    covered = (present & (jnp.floor(24 * rows.season) == jnp.arange(24)[:, None])).any(1).sum()
    # A cycle seen only in part would be extrapolated wildly, so it is held flat.
    ridge = jnp.where((covered < _HALF_MONTHS_FOR_A_CYCLE) & layout.penalties.any(0), 1e8, 0).astype(
        obs.dtype
    )
    if isinstance(scheme, Adaptive):
        ridge += _adaptation.fixed_penalty(family, layout).astype(obs.dtype)
        seasonal = prepare(model, layout, obs, covariates, weight * 0.5 ** (age / scheme.half_life), ridge)
        problem, memory = _adapt(model, scheme, seasonal, rows, stations)
    else:
        problem = prepare(model, layout, obs, covariates, weight, ridge)
    fit = estimate(model, problem, rough=isinstance(scheme, Adaptive))
    ranges = predictor_ranges(list(covariates.values())[1:], present)
    status = flag_exact(model, rows.window, fit.status)
    return Trained(problem.placements, fit.coef, fit.cov, fit.loglik, problem.n, status, ranges, memory)


def _later_terms(family: Family, scheme: Adaptive, trained: Trained, rows: Stretch) -> Array:
    layout, covariates = _layout(family, scheme), _covariates(family, rows)
    usable = _usable(rows, covariates)
    clean = {name: jnp.where(usable, values, 0) for name, values in covariates.items()}
    matrices = [
        jnp.where(usable, m, 0) for m in layout.matrices(layout.bases(trained.placements, clean), rows.season)
    ]
    return _adaptation.terms(
        family, scheme, trained.memory, matrices, jnp.where(usable, rows.window.obs, jnp.nan)
    )


def sums_of_later(family: Family, scheme: Adaptive, trained: Trained, rows: Stretch, days: Array) -> Array:
    """The running sums of later rows alone, `days` after the end of training."""
    links, stations = rows.links._replace(age=rows.links.age + days), len(trained.memory.sums)
    return _running.sums_at_end(
        _later_terms(family, scheme, trained, rows), links, half_lives(family, scheme), stations
    )


def coefficients(family: Family, scheme: Seasonal, trained: Trained, rows: Stretch) -> Estimate:
    """Each later row's intercepts and slopes, which take in the running means."""
    layout, zero = _layout(family, scheme), jnp.zeros_like(rows.season)
    if isinstance(scheme, Adaptive):
        terms, lives = _later_terms(family, scheme, trained, rows), half_lives(family, scheme)
        sums = _running.sums_at_issue(terms, rows.links, lives, rows.lead, trained.memory.sums)

    def columns(regressor: Array) -> tuple[Array, ...]:
        covariates = {name: rows.season if name == "season" else regressor for name in layout.names}
        matrices = layout.matrices(layout.bases(trained.placements, covariates), zero)
        if isinstance(scheme, Adaptive):
            return _adaptation.with_running_means(family, scheme, trained.memory, matrices, sums)
        return matrices

    intercepts, slopes = jax.jvp(columns, (zero,), (zero + 1,))
    known_coef, values, variances, end = jnp.nan_to_num(trained.coef), [], [], 0
    for k, pair in enumerate(zip(intercepts, slopes, strict=True)):
        span = slice(end, end := end + len(pair[0]))
        for matrix in pair[: 1 + (k <= family.scale_index)]:
            values.append(dot(known_coef[span], matrix))
            cov = 0 if trained.cov is None else dot(jnp.nan_to_num(trained.cov[span, span]), matrix)
            variances.append((matrix * cov).sum(0))
    variance = jnp.stack(variances, 1)

    def each_row(value: Array) -> Array:
        return jnp.broadcast_to(value, (len(zero), *value.shape))

    return Estimate(
        coef=jnp.where(jnp.isfinite(trained.coef).all(), jnp.stack(values, 1), jnp.nan),
        se=jnp.where(variance > 0, power(jnp.maximum(variance, 0), 0.5), jnp.nan),
        **{name: each_row(getattr(trained, name)) for name in ("loglik", "n", "status", "ranges")},
    )
