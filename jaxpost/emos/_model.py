"""The regression itself: its settings, its loss to second order, and its forecasts.

Training data are (rows, batch), and coefficients (p, batch): with the batch last, every
operation vectorises across problems.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpost._numerics.solvers.newton import Expansion
from jaxpost.additive._objective import Settings
from jaxpost.distributions._base import Distribution
from jaxpost.distributions._families import Family, Response

COEFFICIENTS = {
    4: ("b0", "b1", "g0", "g1"),
    5: ("b0", "b1", "g0", "g1", "log_df"),
    6: ("p0", "p1", "b0", "b1", "g0", "g1"),
}
"""Their names, by how many a family has."""


class Rows(NamedTuple):
    """Clean training data. A row that is not used has a share of 0."""

    response: Response
    predictors: tuple[Array, ...]
    share: Array
    held: tuple[Array, ...]
    """For each predictor, 1 in the problems that hold its slope fixed, and otherwise 0."""


class Model(Settings):
    def objective(self, coef: Array, rows: Rows) -> Expansion:
        """The mean loss. Its Hessian without the blocks between parameters is the fallback."""
        value, first, second = self.family.expand(self.loss, rows.response, linear(coef, rows.predictors))
        columns = self._columns(rows)
        hessian = _gram(rows, columns, lambda i, j: second[i][j])
        for k, held in enumerate(rows.held):
            hessian[2 * k + 1][2 * k + 1] += held
        blocks = [
            [entry if i == j else jnp.zeros_like(entry) for entry, (j, _) in zip(line, columns, strict=True)]
            for line, (i, _) in zip(hessian, columns, strict=True)
        ]
        gradient = [(rows.share * first[i] * column).sum(0) for i, column in columns]
        return Expansion((rows.share * value).sum(0), jnp.stack(gradient), _stack(hessian), _stack(blocks))

    def gradient_products(self, coef: Array, rows: Rows) -> Array:
        """The mean outer product of the rows' gradients: the meat of a sandwich covariance."""
        first = self.family.expand(self.loss, rows.response, linear(coef, rows.predictors)).first
        return _stack(_gram(rows, self._columns(rows), lambda i, j: first[i] * first[j]))

    def owners(self, slopes: int) -> list[int]:
        """For each coefficient, the parameter that it belongs to."""
        return [k for k in range(len(self.family.parameters)) for _ in range(1 + (k < slopes))]

    def _columns(self, rows: Rows) -> list[tuple[int, Any]]:
        """For each coefficient, its parameter and the column that it multiplies."""
        columns = (column for predictor in rows.predictors for column in (1, predictor))
        return list(itertools.zip_longest(self.owners(len(rows.predictors)), columns, fillvalue=1))


def _gram(
    rows: Rows, columns: list[tuple[int, Any]], weight: Callable[[int, int], Array]
) -> list[list[Array]]:
    lower = [
        [(rows.share * weight(i, j) * u * v).sum(0) for j, v in columns[: a + 1]]
        for a, (i, u) in enumerate(columns)
    ]
    return [[lower[max(a, b)][min(a, b)] for b in range(len(columns))] for a in range(len(columns))]


def _stack(matrix: list[list[Array]]) -> Array:
    return jnp.stack([jnp.stack(line) for line in matrix])


def linear(coef: Array, predictors: Sequence[Array]) -> list[Array]:
    """Each parameter on its link scale. Those beyond the predictors have an intercept alone."""
    sloped = [coef[2 * k] + coef[2 * k + 1] * predictor for k, predictor in enumerate(predictors)]
    return [*sloped, *coef[2 * len(predictors) :]]


def forecast(family: Family, coef: Array, predictors: Sequence[Array]) -> Distribution:
    """NaN, with a zero gradient, where the coefficients (p, ...) or the predictors are not finite."""
    known = functools.reduce(jnp.logical_and, map(jnp.isfinite, (*predictors, *coef)))
    clean = [jnp.where(known, value, 1) for value in (*coef, *predictors)]
    return family.forecast(linear(jnp.stack(clean[: len(coef)]), clean[len(coef) :]), known)
