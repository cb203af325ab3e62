"""The negative log-likelihood of a joint model, and its gradient.

It is a sum over the leads of `z²/2 − log λ`, where z is the lead's standardised innovation and λ
the diagonal of the inverse Cholesky factor. z needs only a window of r + 1 leads, latest first.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpost._numerics import gaps
from jaxpost._numerics.linalg.dense import dot
from jaxpost._runtime import chunks
from jaxpost.multivariate import _design
from jaxpost.multivariate._layout import Each, JointLayout

_HALF_LOG_TWO_PI = math.log(2 * math.pi) / 2
_FILTER_ENTRIES = 1 << 21  # what the Kalman filter of one chunk of rows may store


class JointRows(NamedTuple):
    """A standardised problem. A row has a gap if a lead is missing and a later one is not."""

    obs: Array
    """(leads, n), with 0 where it is not `observed`."""
    observed: Array
    design: Each[Array]
    weight: Array
    """(leads, n): 0 for a missing lead, and for all of a row with a gap."""
    gap_weight: Array
    """(n,): 0 for a row with no gap."""

    @property
    def total(self) -> Array:
        return (self.weight + self.observed * self.gap_weight).sum()


def innovation(
    layout: JointLayout, residuals: Array, scales: Array, dependence: Array
) -> tuple[Array, Array]:
    """z and log λ of one lead, from its windows and its own dependence predictors."""
    scale = scales[0]
    if layout.structure.models_correlation:
        residuals = residuals * jnp.exp(-scales)
    own, past = residuals[0], residuals[1:]
    if layout.lag_basis is not None:
        past = dot(layout.lag_basis.astype(past.dtype), past)
    explained = (dependence * past).sum(0)
    if layout.kind == "modified":
        return (own - explained) * jnp.exp(-scale / 2), -scale / 2
    if layout.kind == "basic":
        return own * jnp.exp(scale) + explained, scale
    if layout.kind == "constant":
        # Constant slopes between scaled residuals give every valid correlation matrix, and no other.
        return own - explained, -scale
    stretch = 1 + dependence[0] ** 2  # 1 / (1 − ρ²), under the rhogit link
    return own * jnp.sqrt(stretch) - explained, jnp.log(stretch) / 2 - scale


class Windows(NamedTuple):
    """Values (leads, n), reversed and padded so that each lead's window is one slice."""

    values: Array
    length: int

    @classmethod
    def of(cls, layout: JointLayout, residual: Array, scale: Array) -> tuple["Windows", "Windows"]:
        lengths = layout.lags + 1, layout.lags + 1 if layout.structure.models_correlation else 1
        first, second = (
            cls(jnp.pad(values[::-1], ((0, length - 1), (0, 0))), length)
            for values, length in zip((residual, scale), lengths, strict=True)
        )
        return first, second

    def start(self, lead: Array) -> Array:
        return len(self.values) - self.length - lead

    def at(self, lead: Array) -> Array:
        return lax.dynamic_slice_in_dim(self.values, self.start(lead), self.length)


def dependence_matrix(design: Each[Array], lead: Array) -> Array:
    return design.dependence if design.dependence.ndim == 2 else design.dependence[lead]


def factor(layout: JointLayout, scale: Array, dependence: Array) -> Array:
    """The rows of the inverse Cholesky factor, (leads, lags + 1, n). Lags before the first lead hold junk."""
    scales = Windows.of(layout, scale, scale)[1]
    origin = jnp.zeros((layout.lags + 1, scale.shape[1]), scale.dtype)

    def row(lead: Array, dependence: Array) -> Array:
        return jax.grad(
            lambda residuals: innovation(layout, residuals, scales.at(lead), dependence)[0].sum()
        )(origin)

    return jax.vmap(row)(jnp.arange(layout.leads), dependence)


def _without_gaps(layout: JointLayout, data: JointRows, coef: Each[Array]) -> tuple[Array, Each[Array]]:
    """Each lead is differentiated as it is visited, so no array of all the entries exists."""
    (mean, scale), pull = jax.vjp(lambda *own: tuple(map(_design.combine, own, data.design)), *coef[:2])
    windows = Windows.of(layout, data.obs - mean, scale)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def visit(sums: list[Array], item: tuple[Array, ...]) -> tuple[list[Array], tuple[Array, Array]]:
        lead, weight, own = item

        def lead_loss(residuals: Array, scales: Array, own: Array) -> Array:
            dependence = _design.combine(own, dependence_matrix(data.design, lead))
            z, log_diagonal = innovation(layout, residuals, scales, dependence)
            return (weight * (z * z / 2 - log_diagonal + _HALF_LOG_TWO_PI)).sum()

        value, slopes = jax.value_and_grad(lead_loss, (0, 1, 2))(
            *(window.at(lead) for window in windows), own
        )
        sums = [
            lax.dynamic_update_slice_in_dim(
                total, window._replace(values=total).at(lead) + slope, window.start(lead), 0
            )
            for total, window, slope in zip(sums, windows, slopes, strict=False)
        ]
        return sums, (value, slopes[2])

    items = jnp.arange(layout.leads), data.weight, coef.dependence
    sums, outputs = lax.scan(visit, [jnp.zeros_like(window.values) for window in windows], items)
    values, of_dependence = chunks.seal(outputs)
    of_residual, of_scale = (total[: layout.leads][::-1] for total in sums)
    of_mean, of_scale = pull((-of_residual, of_scale))
    return values.sum(), Each(of_mean, of_scale, of_dependence)


def gap_rows(layout: JointLayout, data: JointRows, predictors: Each[Array]) -> tuple[Array, Each[Array]]:
    """The exact marginal loss of each row with a gap, and its slopes in the predictors; unweighted.

    Those rows are moved to the front, and chunks that hold none are skipped.
    """
    n = len(data.gap_weight)
    count = -(-n // int(np.clip(_FILTER_ENTRIES // (layout.leads * layout.lags**2), 4, 128)))
    size = -(-n // count)
    order = jnp.argsort(data.gap_weight == 0, stable=True)

    def split(values: Array) -> Array:
        values = values[..., jnp.pad(order, (0, count * size - n), mode="edge")]
        return jnp.moveaxis(values.reshape(*values.shape[:-1], count, size), -2, 0)

    def join(values: Array) -> Array:
        values = jnp.moveaxis(values, 0, -2)
        return values.reshape(*values.shape[:-2], -1)[..., jnp.argsort(order)]

    def filtered(predictors: Each[Array], obs: Array, observed: Array) -> tuple[Array, Each[Array]]:
        def losses(predictors: Each[Array]) -> Array:
            rows = factor(layout, predictors.scale, predictors.dependence)
            slopes, variance = -rows[:, 1:] / rows[:, :1], rows[:, 0] ** -2
            return -gaps.observed_log_density(obs - predictors.mean, observed, slopes, variance)

        values, pull = jax.vjp(losses, predictors)
        return values, pull(jnp.ones_like(values))[0]

    def skipped(predictors: Each[Array], obs: Array, _: Array) -> tuple[Array, Each[Array]]:
        return jnp.zeros_like(obs[0]), jax.tree.map(jnp.zeros_like, predictors)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def chunk(rows: Any) -> tuple[Array, Each[Array]]:
        return lax.cond(rows[2].any(), filtered, skipped, *rows)

    rows = jax.tree.map(split, (predictors, data.obs, data.observed & (data.gap_weight > 0)))
    return jax.tree.map(join, chunks.seal(lax.map(chunk, rows)))


def loss(layout: JointLayout, data: JointRows, x: Array) -> tuple[Array, Array]:
    """The value and the gradient, without the penalty."""
    coef = _design.local(layout, x)
    plain = _without_gaps(layout, data, coef)

    def with_gaps() -> tuple[Array, Each[Array]]:
        predictors, pull = jax.vjp(lambda coef: _design.predictors(coef, data.design), coef)
        values, slopes = gap_rows(layout, data, predictors)
        more = (
            dot(data.gap_weight, values),
            *pull(jax.tree.map(lambda slope: slope * data.gap_weight, slopes)),
        )
        return jax.tree.map(jnp.add, plain, more)

    value, gradients = lax.cond(data.gap_weight.any(), with_gaps, lambda: plain)
    return value, _design.from_local(layout, gradients)


def quick_loss(layout: JointLayout, data: JointRows, x: Array) -> tuple[Array, Array]:
    """`loss`, for callers that differentiate the value: they get the gradient that is known already."""
    fixed = lax.stop_gradient(x)
    value, gradient = loss(layout, lax.stop_gradient(data), fixed)
    return value + dot(gradient, x - fixed), gradient
