"""Two ways to compare models: the marginal likelihood, and the log score of a storm left out."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpost._numerics.arrays import float_dtype, power, ratio
from jaxpost._numerics.interpolation import nodes_and_weights
from jaxpost._numerics.linalg import dense, unrolled
from jaxpost._runtime.waiting import awaited
from jaxpost.spatial import _fields, _vecchia
from jaxpost.spatial._estimate import log_density
from jaxpost.spatial._kernels import jitter
from jaxpost.spatial._likelihood import one_field
from jaxpost.spatial._plan import NEIGHBOURS
from jaxpost.spatial._scattered import NONE
from jaxpost.spatial._simulate import bounded_log_range
from jaxpost.storms._evidence import PRIOR_DF
from jaxpost.storms._posterior import Posterior, checked_row, new_storm

_RANGES_A_DRAW, _NODES = 8, 48


def _refuse_censored(posterior: Posterior) -> None:
    if posterior.model == "censored":
        raise ValueError(
            "the censored model describes rain, not errors. Compare it by the CRPS of storms.maps."
        )


def _log_prior_of_root(root: Array, scale: Array) -> Array:
    """The inverse Wishart density of Σ = L Lᵀ, in the coordinates (log L₁₁, L₂₁, log L₂₂)."""
    logs = jnp.log(root.diagonal())
    trace = (scale * unrolled.inverse(dense.dot(root, root.T))).sum()
    constant = PRIOR_DF * jnp.log(unrolled.root(scale / 2).diagonal()).sum()
    constant -= math.log(math.pi) / 2 + math.lgamma(PRIOR_DF / 2) + math.lgamma((PRIOR_DF - 1) / 2)
    jacobian = math.log(4) + 3 * logs[0] + 2 * logs[1]
    return constant - (PRIOR_DF + 3) * logs.sum() - trace / 2 + jacobian


@jax.jit
def _laplace_metropolis(posterior: Posterior, prior_sd: Array) -> Array:
    evidence, coef = posterior._evidence, posterior.coef.reshape(-1, *posterior.coef.shape[2:])
    columns = [*coef.reshape(len(coef), -1).T]
    covariance = jnp.zeros((2, 2), coef.dtype)
    log_prior = jax.scipy.stats.norm.logpdf(coef.mean(0), 0, prior_sd).sum()
    if posterior.model != "shared":
        roots = unrolled.root(posterior.covariance.reshape(-1, 2, 2).T)
        columns += [jnp.log(roots[0, 0]), roots[1, 0], jnp.log(roots[1, 1])]
        first, mixed, second = (column.mean() for column in columns[-3:])
        root = jnp.array([[jnp.exp(first), 0], [mixed, jnp.exp(second)]], coef.dtype)
        covariance = dense.dot(root, root.T)
        log_prior += _log_prior_of_root(root, evidence.prior_scale)
    draws = jnp.stack(columns, 1)
    spread = jnp.linalg.qr((draws - draws.mean(0)) / math.sqrt(len(draws) - 1), "r").diagonal()
    log_volume = jnp.log(math.sqrt(2 * math.pi) * jnp.abs(spread)).sum()
    return evidence.log_likelihood(coef.mean(0), covariance) + log_prior + log_volume


@awaited
def log_marginal_likelihood(posterior: Posterior, prior_sd: float = 10.0) -> Array:
    """The Laplace–Metropolis estimate of the log density of the storms' θ̂. Higher is better.

    A flat prior gives no marginal likelihood, so here each entry of B is N(0, `prior_sd`²). That
    must be vague beside its posterior, and ten times vaguer costs each entry log 10.
    """
    _refuse_censored(posterior)
    if posterior.model == "nonspatial":
        raise ValueError(
            "the non-spatial model describes other estimates than the rest. Compare it by log_score."
        )
    if not isinstance(prior_sd, jax.core.Tracer) and not 0 < prior_sd < math.inf:
        raise ValueError(f"prior_sd must be positive and finite; got {prior_sd}")
    return _laplace_metropolis(posterior, prior_sd)


def _over_variance(terms: Array, count: Array, mean: Array, variance: Array) -> Array:
    """The log-likelihood, integrated over a normal log variance by Laplace's method, to about 1 / (6 n)."""

    def slopes(at: Array) -> tuple[Array, Array]:
        curvature = jnp.exp(terms[1] - at) / 2
        return curvature - count / 2, curvature

    def newton(at: Array, _: None) -> tuple[Array, None]:
        slope, curvature = slopes(at)
        return at + jnp.clip((variance * slope + mean - at) / (1 + variance * curvature), -1, 1), None

    share = variance * count / (2 + variance * count)
    start = mean + share * jnp.maximum(terms[1] - jnp.log(count) - mean, -2 - variance * count / 2)
    mode = lax.scan(newton, start, length=30)[0]
    slope, curvature = slopes(mode)
    return log_density(terms, mode, count) - (variance * slope**2 + jnp.log1p(variance * curvature)) / 2


@jax.jit
def _log_score(field: _fields.Field, posterior: Posterior, row: Array) -> Array:
    values, plan = _fields.observed(field)
    count = (plan.source != NONE).sum().astype(values.dtype)
    mean, covariance = (each.astype(values.dtype) for each in new_storm(posterior, row))
    if posterior.model == "nonspatial":
        terms = _vecchia.as_terms(jnp.zeros_like(count), (values**2).sum(), count)
        densities = _over_variance(terms, count, mean[0], covariance[0, 0])
    else:
        # The log range takes stratified values under each draw, and the log variance is normal given it.
        across = covariance[1, 1] - covariance[0, 1]
        spread = power(across + covariance[0, 0] - covariance[0, 1], 0.5)
        offsets = (np.arange(len(spread)) * (5**0.5 - 1) / 2 + 0.5) % 1
        strata = jax.scipy.special.ndtri(
            np.clip((np.arange(_RANGES_A_DRAW)[:, None] + offsets) / _RANGES_A_DRAW, 1e-6, 1 - 1e-6).astype(
                values.dtype
            )
        )
        log_range = bounded_log_range(mean[1] - mean[0] + spread * strata, plan)
        nodes, weights = nodes_and_weights(log_range.ravel(), _NODES)
        nugget = jnp.log(posterior.nugget_ratio.astype(values.dtype) + jitter(values.dtype))
        table = lax.map(
            lambda node: _vecchia.terms(posterior.kernel, jnp.stack([node, nugget]), values, plan), nodes
        )
        terms, slope = dense.dot(table.T, weights).reshape(-1, *strata.shape), ratio(across, spread, 0)
        densities = _over_variance(
            terms, count, mean[1] + slope * strata, jnp.maximum(covariance[1, 1] - slope**2, 0)
        )
    return jnp.where(count > 0, math.log(densities.size) - jax.nn.logsumexp(densities), jnp.nan)


@awaited
def log_score(errors: Any, posterior: Posterior, coords: Any, *, covariates: Any = None) -> Array:
    """Minus the log predictive density of one storm's whole error field (n,). Lower is better.

    θ is integrated out over the posterior, by quadrature on Vecchia's likelihood.
    """
    row = checked_row(posterior, covariates)
    _refuse_censored(posterior)
    errors, points = _fields.checked_field(errors, coords, posterior.distance, "errors", "coords")
    method = _fields.FieldMethod(posterior.kernel, exact=False)
    field = one_field(errors, points, method, NEIGHBOURS, float_dtype(errors), posterior.distance)
    return _log_score(field, posterior, row)
