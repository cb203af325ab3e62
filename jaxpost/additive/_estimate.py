"""One additive model from its raw rows to its results: screen, standardise, solve and summarise."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpost._numerics import screening
from jaxpost._numerics.arrays import power, ratio
from jaxpost._numerics.linalg import dense
from jaxpost._numerics.linalg.dense import dot
from jaxpost._status import Status, has_result, is_converged
from jaxpost.additive import _basis, _objective, _smoothing, _solver
from jaxpost.additive._basis import Placement
from jaxpost.additive._layout import TermLayout
from jaxpost.additive._objective import PenalisedRows, Settings, at_intercepts, per_coefficient
from jaxpost.additive._smoothing import Penalty
from jaxpost.families._base import Family, Response

_LEAST_SMOOTHING_PRECISION = 0.1


class AdditiveProblem(NamedTuple):
    """On the data's link scale, parameter k is `shifts[k] + sizes[k] · predictor`."""

    data: PenalisedRows
    start: Array
    obs: Array
    placements: tuple[Placement, ...]
    shifts: Sequence[Array]
    sizes: Sequence[Array]
    n: Array
    status: Array

    def in_data_units(self, x: Array) -> Array:
        matrices = self.data.matrices
        return at_intercepts(self.shifts, matrices) + per_coefficient(self.sizes, matrices) * (
            x + self.data.centre
        )

    def standardised(self, coef: Array) -> Array:
        matrices = self.data.matrices
        return (coef - self.in_data_units(jnp.zeros_like(coef))) / per_coefficient(self.sizes, matrices)

    def with_columns(
        self, columns: Sequence[Array], ridges: Sequence[Any], centres: Sequence[Any], starts: Any = None
    ) -> "AdditiveProblem":
        """With further columns for each parameter, and the precisions and means of their priors.

        The penalties must be fixed. The new coefficients start at their means, plus any `starts`.
        """
        data = self.data

        def joined(values: Array, further: Sequence[Any]) -> Array:
            pairs = zip(_objective.split(values, data.matrices), further, strict=True)
            return jnp.concatenate([jnp.append(own, jnp.asarray(new, own.dtype)) for own, new in pairs])

        matrices = tuple(
            jnp.concatenate([matrix, jnp.where(data.weight > 0, new, 0)]) if len(new) else matrix
            for matrix, new in zip(data.matrices, columns, strict=True)
        )
        extended = data._replace(
            matrices=matrices,
            penalty=Penalty(joined(data.penalty.ridge, ridges)),
            centre=joined(data.centre, centres),
        )
        return self._replace(
            data=extended, start=joined(self.start, starts or [0 * each for each in centres])
        )

    def loglik(self, family: Family, coef: Array) -> Array:
        losses = family._loss("log", Response(self.obs), _objective.predictors(coef, self.data.matrices))
        return -dot(self.data.weight, jnp.where(self.data.weight > 0, losses, 0))


class AdditiveEstimate(NamedTuple):
    coef: Array
    cov: Array
    edf: Array
    """Each coefficient's share of the effective degrees of freedom."""
    log_smoothing: Array | None
    loglik: Array
    status: Array


def prepare(
    model: Settings,
    layout: TermLayout,
    obs: Array,
    data: Mapping[str, Array],
    weight: Array,
    ridge: Array | None = None,
) -> AdditiveProblem:
    """`ridge` adds a fixed penalty, for coefficients in units of the residual scale."""
    family = model.family
    masked = screening.mask(obs, [data[name] for name in layout.names], weight, family._supports(obs))
    total = masked.weight.sum()
    share, columns = ratio(masked.weight, total, 0), dict(zip(layout.names, masked.columns, strict=True))
    placed = [_basis.place(margin, columns[margin.name], share) for margin in layout.margins]
    placements = tuple(placement for placement, _ in placed)
    matrices = tuple(
        jnp.where(share > 0, m, 0) for m in layout.matrices(layout.bases(placements, columns), obs)
    )
    penalties = layout.penalties.astype(obs.dtype)
    ridge = jnp.full(penalties.shape[1], _smoothing.RIDGE, obs.dtype) + (0 if ridge is None else ridge)

    target, first = family._linearise(masked.obs), matrices[0]
    of_target = screening.moments(target, share)
    penalty = (ridge + math.exp(_smoothing.START) * penalties.sum(0))[: len(first)]
    inverse = dense.inverse(dot(first * masked.weight, first.T), penalty)
    slopes = dot(inverse, dot(first, masked.weight * (target - of_target.centre)))
    residual = power(dot(share, (target - of_target.centre - dot(slopes, first)) ** 2), 0.5)
    floor = screening.residual_floor(
        of_target, max(30 * jnp.finfo(obs.dtype).eps, 1e-8) * of_target.deviation
    )
    standard = model.standardise(masked.obs, share, of_target.centre, jnp.maximum(residual, floor))
    start = at_intercepts(standard.intercepts, matrices).at[: len(first)].add(slopes * standard.gain)

    status = screening.screen(
        masked,
        max(model.min_rows, int((layout.penalties.sum(0) == 0).sum()) + 1),
        constant_obs=(of_target if family._has_location else screening.moments(masked.obs, share)).constant,
        exact=(residual <= floor) & family._has_location,
        constant_predictor=jnp.array([False, *(constant for _, constant in placed)]).any(),
    )
    status = model.screen_tail(masked, status)
    of_scale = (
        0 * penalties[:, 0] if family._scale is None else penalties[:, layout.span(family._scale)].any(1)
    )
    chosen = Penalty(ridge, penalties, of_scale.astype(obs.dtype)) if len(penalties) else Penalty(ridge)
    problem = PenalisedRows(standard.response, matrices, masked.weight, chosen, jnp.zeros_like(ridge))
    start = lax.stop_gradient(start)
    return AdditiveProblem(
        problem, start, masked.obs, placements, standard.shifts, standard.sizes, masked.n, status
    )


def _covariance(
    model: Settings, data: PenalisedRows, x: Array, log_smoothing: Array | None, solved: Array, rough: bool
) -> tuple[Array, Array]:
    """The Laplace covariance, and each coefficient's degrees of freedom."""
    local, penalty = _objective.rows(model, x, data), data.penalty(log_smoothing)
    hessian = jnp.where(
        solved, _objective.hessian(local, data.rough() if rough else data), jnp.eye(len(x), dtype=x.dtype)
    )
    cov = inverse = dense.inverse(hessian, penalty)
    information = _objective.information_per_loss(model, local, data)
    if model.loss != "log":
        noise = _objective.gram(data, lambda i, j: local.first[i] * local.first[j])
        cov = dot(dot(inverse, noise + jnp.diag(penalty / information)), inverse)
    if log_smoothing is not None:
        # The smoothing is uncertain too, and the coefficients move with it.
        moves = dot(data.penalty.weighted(log_smoothing) * x, inverse)
        precision = lax.stop_gradient(
            _smoothing.curvature(data.penalty, log_smoothing, x, inverse, information)
        )
        cov += dot(dot(moves.T, dense.positive_inverse(precision, _LEAST_SMOOTHING_PRECISION)), moves)
    return cov, 1 - inverse.diagonal() * dense.with_jitter(hessian, penalty)


def estimate(
    model: Settings, problem: AdditiveProblem, rough: bool = False, wide: bool = False
) -> AdditiveEstimate:
    """`rough` and `wide` are as in `_solver.minimise`. `wide` also takes the covariance in float32."""
    data, wanted = problem.data, is_converged(problem.status)
    x, log_smoothing, converged = _solver.minimise(model, data, problem.start, wanted, rough, wide)
    first_intercepts = [part[0] for part in _objective.split(problem.start, data.matrices)]
    fitted = _objective.predictors(x, lax.stop_gradient(data.matrices))
    changes = [now - first for now, first in zip(fitted, first_intercepts, strict=True)]
    reset = wanted & per_coefficient(model.family.degenerate(changes, data.weight > 0), data.matrices)
    status = jnp.where(wanted & ~converged, Status.NOT_CONVERGED, problem.status)
    status = jnp.where(reset.any(), Status.DEGENERATE, status).astype(jnp.int32)
    solved, usable = is_converged(status), has_result(status)

    unknowns = jnp.where(reset, problem.start, x), log_smoothing
    x, log_smoothing = _solver.differentiable(model, unknowns, data, solved)
    cov, edf = _covariance(model, data, x, log_smoothing, solved, wide)
    coef, size = problem.in_data_units(x), per_coefficient(problem.sizes, data.matrices)
    return AdditiveEstimate(
        coef=jnp.where(usable, jnp.where(solved, coef, lax.stop_gradient(coef)), jnp.nan),
        cov=jnp.where(solved, size[:, None] * cov * size, jnp.nan),
        edf=jnp.where(solved, edf, jnp.nan),
        log_smoothing=log_smoothing,
        loglik=jnp.where(usable, problem.loglik(model.family, coef), jnp.nan),
        status=status,
    )
