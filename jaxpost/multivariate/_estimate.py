"""One joint model from its raw rows to its results: screen, standardise, solve and summarise."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpost._numerics import screening
from jaxpost._numerics.arrays import power, ratio
from jaxpost._numerics.linalg import dense
from jaxpost._numerics.linalg.dense import dot
from jaxpost._runtime import chunks
from jaxpost._runtime.records import saved_as
from jaxpost._status import Status, has_result, is_converged
from jaxpost.additive import _smoothing
from jaxpost.additive._basis import Placement
from jaxpost.multivariate import _blocks, _design, _implicit, _likelihood, _solver
from jaxpost.multivariate._layout import JointLayout
from jaxpost.multivariate._likelihood import JointRows
from jaxpost.multivariate._solver import JointSettings


@saved_as("joint_frame")
class Frame(NamedTuple):
    """The coefficients describe `(obs − centre) / unit` of each lead, on bases placed like this."""

    centre: Array
    unit: Array
    placements: tuple[Placement, ...]


class JointProblem(NamedTuple):
    data: JointRows
    start: Array
    frame: Frame
    n: Array
    status: Array

    def loglik(self, loss: Array) -> Array:
        """In the units of the obs."""
        weight = self.data.weight + self.data.observed * self.data.gap_weight
        return -loss - dot(weight.sum(1), jnp.log(self.frame.unit))


def _usable(layout: JointLayout, present: Array, known: Array) -> Array:
    """(leads, n). A lead is lost with a covariate of its own, and so is every lead that depends on it."""

    def lacks(needs: np.ndarray) -> Array:
        return dot(needs.astype(np.float32), (~known).astype(np.float32)) > 0

    if not layout.names:
        return present
    mean, scale, dependence = layout.needs
    own, inherited = (
        (mean | scale, dependence) if layout.structure.models_correlation else (mean, scale | dependence)
    )
    return present & ~lacks(own | np.logical_or.accumulate(inherited))


def _least_squares(item: tuple[Array, Array, Array, Array]) -> tuple[Array, ...]:
    """One lead's centre, unit and standardised slopes, and if its obs are constant, or fitted exactly."""
    obs, weight, matrix, penalty = item
    share = ratio(weight, weight.sum(), 0)
    moments = screening.moments(obs, share)
    target = obs - moments.centre
    slopes = dot(dense.inverse(dot(matrix * weight, matrix.T), penalty), dot(matrix, weight * target))
    residual = power(dot(share, (target - dot(slopes, matrix)) ** 2), 0.5)
    floor = screening.residual_floor(moments, max(30 * jnp.finfo(obs.dtype).eps, 1e-8) * moments.deviation)
    unit = jnp.maximum(residual, floor)
    return moments.centre, unit, slopes / unit, moments.constant, residual <= floor


def _too_few(model: JointSettings, observed: Array) -> Array:
    """A lead needs more rows than free coefficients, and a pair with an entry of its own needs some."""
    layout = model.layout
    free = np.append(layout.unpenalised, False)
    own = sum(free[group.numbers].sum(1) for group in layout.groups if group.tie is None)
    short = (observed.sum(1) < np.maximum(model.min_rows, own + 1)).any()
    if layout.groups.dependence.tie is not None:
        return short
    distance = np.subtract.outer(*[np.arange(layout.leads)] * 2)
    together = dot(observed.astype(np.float32), observed.astype(np.float32).T)
    return short | ((together < model.min_rows) & (distance > 0) & (distance <= layout.structure.order)).any()


def prepare(model: JointSettings, obs: Array, covariates: Array, weight: Array) -> JointProblem:
    """For obs (n, leads), covariates (names, n) and weights (n,)."""
    layout, obs = model.layout, obs.T
    counted = ~jnp.isnan(weight) & (weight != 0) & ~jnp.isnan(obs).all(0)
    faulty = counted & (
        jnp.isinf(obs).any(0) | jnp.isinf(covariates).any(0) | jnp.isinf(weight) | (weight < 0)
    )
    observed = _usable(layout, counted & ~faulty & ~jnp.isnan(obs), jnp.isfinite(covariates))
    used = observed.any(0)
    known = used & jnp.isfinite(covariates)
    obs, covariates, weight = (
        jnp.where(observed, obs, 0),
        jnp.where(known, covariates, 0),
        jnp.where(used, weight, 0),
    )

    placements, constant_predictor = _design.place(layout, covariates, known * weight)
    design = _design.matrices(layout, _design.table(layout, placements, covariates, known))
    index = layout.groups.mean.numbers
    penalty = _blocks.penalty_of(
        layout, jnp.full(len(layout.penalties), _smoothing.START, obs.dtype), obs.dtype
    )
    items = obs, observed * weight, design.mean, _blocks.take(penalty, index, 1)
    centre, unit, slopes, constant, exact = chunks.seal(lax.map(_least_squares, items))
    start = jnp.pad(
        _blocks.merge([lax.stop_gradient(slopes)], [index]), (0, layout.size - (index >= 0).sum())
    )

    has_gap = (observed[1:] & ~observed[:-1]).any(0)
    standard = jnp.where(observed, (obs - centre[:, None]) / unit[:, None], 0)
    data = JointRows(standard, observed, design, (observed & ~has_gap) * weight, has_gap * weight)
    n = used.sum(dtype=jnp.int32)
    masked = screening.Masked(obs, (), weight, jnp.where(_too_few(model, observed), 0, n), faulty.any())
    status = screening.screen(masked, model.min_rows, constant.any(), exact.any(), constant_predictor)
    return JointProblem(data, start, Frame(centre, unit, placements), n, status)


def _collapsed(layout: JointLayout, data: JointRows, x: Array) -> Array:
    """Whether an innovation has all but vanished, as when one lead repeats another."""
    predictors = _design.predictors(_design.local(layout, x), data.design)
    diagonal = _likelihood.factor(layout, predictors.scale, predictors.dependence)[:, 0]
    return (data.observed & ~(diagonal < 1 / (1e-5 if x.dtype == jnp.float64 else 1e-3))).any()


def estimate(model: JointSettings, problem: JointProblem) -> dict[str, object]:
    """The fields of a `Fit`."""
    layout, data, wanted = model.layout, problem.data, is_converged(problem.status)
    found = _solver.minimise(model, data, problem.start, wanted)
    collapsed = wanted & _collapsed(layout, lax.stop_gradient(data), found.x)
    status = jnp.where(wanted & ~found.converged, Status.NOT_CONVERGED, problem.status)
    status = jnp.where(collapsed, Status.DEGENERATE, status).astype(jnp.int32)
    solved, usable = is_converged(status), has_result(status)

    unknowns = jnp.where(collapsed, problem.start, found.x), found.log_smoothing
    x, log_smoothing = _implicit.differentiable(layout, unknowns, data, solved)
    loglik = problem.loglik(_loss(layout, data, x, found.loss))
    frame = jax.tree.map(lambda leaf: jnp.where(solved, leaf, lax.stop_gradient(leaf)), problem.frame)
    return {
        "coef": jnp.where(usable, x, jnp.nan),
        "loglik": jnp.where(solved | (status == Status.NOT_CONVERGED), loglik, jnp.nan),
        "edf": jnp.where(solved, found.edf, jnp.nan),
        "n": problem.n,
        "status": status,
        "_log_smoothing": log_smoothing,
        "_total_weight": (data.weight[0] + data.gap_weight).sum(),
        "_frame": frame,
    }


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _loss(layout: JointLayout, data: JointRows, x: Array, known: Array) -> Array:
    """The solver's last value, so that the loss is compiled again only for a derivative."""
    return known


@_loss.defjvp
def _loss_jvp(layout: JointLayout, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return jax.jvp(lambda data, x: _likelihood.loss(layout, data, x)[0], primals[:2], tangents[:2])
