"""Turn a window's inputs into the standardised columns that a penalty can treat alike.

The inputs (j, n) are those of a `Design`: the mean, any spread, and the predictors. Each but the first
loses its least-squares line in the first. So a second weather model counts by how it differs from the
main forecast, whatever its units, and a column of 0 says nothing that the main forecast does not.

A scheme with long windows adds a last column for each moment: its bend. Where the obs are a curved
function of the forecast, as for rain, any predictor of the same weather would otherwise be credited with
that curve.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpost._numerics import screening
from jaxpost._numerics.arrays import power, ratio
from jaxpost._numerics.linalg import dense
from jaxpost._numerics.linalg.dense import dot
from jaxpost._runtime.records import saved_as
from jaxpost.families._design import Design

_FEWEST_VALUES = 8
_MARGIN = 2.0  # standard deviations beyond the training range, in which a column is still trusted
_FILLING_STEPS = 8


def _with_bends(inputs: Array, knees: Array | None) -> Array:
    """A bend is a hyperbola, which is smooth at the knee and straight far from it."""
    if knees is None:
        return inputs
    centre, stretch = knees[..., None]
    moments = inputs[: len(centre)]
    standard = (jnp.where(jnp.isfinite(moments), moments, centre) - centre) * stretch
    return jnp.concatenate([inputs, jnp.sqrt(1 + standard**2)])


@saved_as("input_scaling")
class InputScaling(NamedTuple):
    """Column j is `(input[j] − centre[j] − trend[j] · (input[0] − centre[0])) · stretch[j]`."""

    knees: Array | None
    """(2, moments): the mean of each moment that bends, and the factor that standardises it."""
    centre: Array
    trend: Array
    stretch: Array
    """It is 0 for an input that says nothing new, or that was nearly always missing."""
    low: Array
    """Like `high`, where a column's trusted values end."""
    high: Array
    covariance: Array
    """(j, j) of the columns, made safe to invert. It estimates a missing column from the others."""
    loadings: Array
    """Each column's effect on a location, over the error's standard deviation at a scale of 1."""

    def columns(self, inputs: Array, used: Array) -> tuple[Array, Array]:
        """The columns, and where an input that matters is missing. Both are 0 in rows that are not `used`."""
        inputs = _with_bends(inputs, self.knees)
        present = jnp.isfinite(inputs) & used
        anomalies = jnp.where(present, inputs, self.centre[:, None]) - self.centre[:, None]
        columns = (anomalies - self.trend[:, None] * anomalies[0]) * self.stretch[:, None]
        return jnp.where(present, columns, 0), ~present & used & (self.stretch > 0)[:, None]

    def inputs(self, columns: Array, mean: Array) -> Array:
        """The inverse of `columns` with no bends, for rows whose first input is `mean`."""
        line = self.centre[:, None] + self.trend[:, None] * (mean - self.centre[0])
        return line + ratio(jnp.ones_like(self.stretch), self.stretch, 0)[:, None] * columns

    def _solve_missing(self, missing: Array, rhs: Array, precision: Array) -> Array:
        """For each row, solve with the `precision` of its missing columns, by conjugate gradients."""
        scale = (lax.rsqrt(precision.diagonal())[:, None] * missing).astype(rhs.dtype)
        tiny = jnp.finfo(rhs.dtype).eps ** 1.5

        def step(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            solution, residual, direction = state
            product, size = scale * dot(precision, scale * direction), (residual**2).sum(0)
            length = size / ((direction * product).sum(0) + tiny)
            residual -= length * product
            turn = (residual**2).sum(0) / (size + tiny)
            return solution + length * direction, residual, residual + turn * direction

        start = jnp.zeros_like(rhs), scale * rhs, scale * rhs
        return scale * lax.fori_loop(0, _FILLING_STEPS, step, start)[0]

    def _precision(self) -> Array:
        return dense.inverse(self.covariance, jnp.zeros_like(self.centre))

    def filled(self, columns: Array, missing: Array) -> Array:
        """With each missing value at its expectation, given the row's other columns."""

        def fill() -> Array:
            precision = self._precision()
            return columns - self._solve_missing(missing, dot(precision, columns), precision)

        return lax.cond(missing.any(), fill, lambda: columns)

    def ignorance(self, missing: Array) -> Array:
        """(n,): what the missing values would have explained, as an addition to the squared scale."""

        def estimate() -> Array:
            loadings = self.loadings[:, None] * missing
            return (loadings * self._solve_missing(missing, loadings, self._precision())).sum(0)

        return lax.cond(missing.any(), estimate, lambda: jnp.zeros(missing.shape[1], self.centre.dtype))


def growth(ignorance: Array, log_scale: Array) -> Array:
    """How much a log scale grows, if `ignorance` is added to the squared scale."""
    limit = jnp.finfo(log_scale.dtype).maxexp / 4
    return jnp.log1p(ignorance * jnp.exp(jnp.minimum(-2 * log_scale, limit))) / 2


def widened(design: Design, coef: Array, inputs: Array, ignorance: Array) -> Array:
    """Coefficients (p, ...) whose scale allows for each row's `ignorance`. Only that of a location can."""
    if not design.family._has_location:
        return coef
    (intercept, _), *slopes = [
        (k, each.column) for k, each in enumerate(design.coefficients) if each.parameter == 1
    ]
    positions, columns = map(np.array, zip(*slopes, strict=True))
    known, inputs = (jnp.where(jnp.isfinite(each), each, 0) for each in (coef, inputs))
    return coef.at[intercept].add(
        growth(ignorance, known[intercept] + (known[positions] * inputs[columns]).sum(0))
    )


class TrainingColumns(NamedTuple):
    scaling: InputScaling
    values: Array
    """(j, n), with the missing ones filled."""
    missing: Array
    gram: Array
    """(j, j): the weighted means of their products."""


def _lines(inputs: Array, share: Array) -> tuple[Array, Array, Array]:
    """The centre, trend and stretch of each input, from the rows that have it."""
    present = jnp.isfinite(inputs) & (share > 0)
    flags = present.astype(share.dtype)
    per_weight = ratio(jnp.ones(len(inputs), share.dtype), dot(flags, share), 0)
    # Measured from a rough centre, so that float32 keeps the digits of a pressure in Pa.
    rough = lax.stop_gradient(dot(jnp.where(present, inputs, 0), share) * per_weight)
    anomalies = jnp.where(present, inputs, rough[:, None]) - rough[:, None]
    first = anomalies[0]
    first_mean, first_square = dot(flags, jnp.stack([share * first, share * first**2], 1)).T * per_weight
    mean, product = dot(anomalies, jnp.stack([share, share * first], 1)).T * per_weight
    eps, first_variance = jnp.finfo(share.dtype).eps, first_square - first_mean**2
    varies = (first_variance > 1e-4 * first_square + (8 * eps * rough[0]) ** 2).at[0].set(False)
    trend = ratio(product - mean * first_mean, jnp.where(varies, first_variance, 0), 0)
    offset = mean - trend * first_mean
    residuals = jnp.where(present, anomalies - offset[:, None] - trend[:, None] * first, 0)
    deviation = power(dot(residuals**2, share) * per_weight, 0.5)
    # A copy of the mean in other units differs from its line by rounding alone.
    size = jnp.abs(rough) + jnp.abs(trend) * (jnp.abs(rough[0]) + power(first_square, 0.5))
    useful = (deviation > max(8 * eps, 1e-9) * size) & (flags.sum(1) >= _FEWEST_VALUES)
    stretch = ratio(jnp.ones_like(deviation), jnp.where(useful, deviation, 0), 0)
    return rough + offset + trend * mean[0], trend, stretch


def standardise(inputs: Array, bending: int, share: Array) -> TrainingColumns:
    """The first `bending` inputs bend. `share` weighs the rows, and sums to 1. There are no loadings yet."""
    knees = None
    if bending:
        found = screening.moments(jnp.where(share > 0, inputs[:bending], 0).T, share[:, None])
        knees = jnp.stack([found.centre, found.stretch])
    centre, trend, stretch = _lines(_with_bends(inputs, knees), share)
    zeros, used = jnp.zeros_like(centre), share > 0
    scaling = InputScaling(knees, centre, trend, stretch, zeros, zeros, zeros, zeros)
    values, missing = scaling.columns(inputs, used)

    def gram_of(values: Array) -> Array:
        return dot(values * share, values.T)

    gram = gram_of(values)
    unit = ratio(jnp.ones_like(zeros), power(gram.diagonal(), 0.5), 0)
    safety = 1e-3 + len(centre) / (2.0 * used.sum().astype(share.dtype) + 1) + (stretch == 0)
    scaling = scaling._replace(
        low=values.min(1) - _MARGIN,
        high=values.max(1) + _MARGIN,
        covariance=unit[:, None] * gram * unit + jnp.diag(safety),
    )
    values = scaling.filled(values, missing)
    return TrainingColumns(scaling, values, missing, lax.cond(missing.any(), gram_of, lambda _: gram, values))
