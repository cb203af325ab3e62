"""The regression itself: its settings, its loss to second order, and its forecasts.

Training data are (rows, batch), and coefficients (p, batch): with the batch last, every
operation vectorises across problems.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpost._numerics.arrays import check_choice, check_count
from jaxpost._numerics.first_order import check_optimizer
from jaxpost._numerics.newton import Expansion
from jaxpost.distributions._base import Distribution
from jaxpost.distributions._families import LOSSES, Family


class Rows(NamedTuple):
    """Clean training data. A row that is not used has a share of 0."""

    obs: Array
    predictors: tuple[Array, ...]
    share: Array
    held: tuple[Array, ...]
    """For each predictor, 1 in the problems that hold its slope fixed, and otherwise 0."""


@dataclasses.dataclass(frozen=True)
class Model:
    family: Family
    loss: str = "log"
    min_rows: int = 10
    max_steps: int | None = None
    optimizer: Any = None

    def __post_init__(self) -> None:
        check_choice("loss", self.loss, LOSSES)
        check_count("min_rows", self.min_rows)
        check_optimizer(self.optimizer)
        if self.max_steps is not None:
            check_count("max_steps", self.max_steps)

    def objective(self, coef: Array, rows: Rows) -> Expansion:
        """The mean loss. Its Hessian without the blocks between parameters is the fallback."""
        value, first, second = self.family.expand(self.loss, rows.obs, linear(coef, rows.predictors))
        columns = _columns(rows)
        hessian = _gram(rows, lambda i, j: second[i][j])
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
        first = self.family.expand(self.loss, rows.obs, linear(coef, rows.predictors)).first
        return _stack(_gram(rows, lambda i, j: first[i] * first[j]))


def _columns(rows: Rows) -> list[tuple[int, Any]]:
    """For each coefficient, the parameter that it belongs to and the column that it multiplies."""
    return [(i, column) for i, predictor in enumerate(rows.predictors) for column in (1, predictor)]


def _gram(rows: Rows, weight: Callable[[int, int], Array]) -> list[list[Array]]:
    columns = _columns(rows)
    lower = [
        [(rows.share * weight(i, j) * u * v).sum(0) for j, v in columns[: a + 1]]
        for a, (i, u) in enumerate(columns)
    ]
    return [[lower[max(a, b)][min(a, b)] for b in range(len(columns))] for a in range(len(columns))]


def _stack(matrix: list[list[Array]]) -> Array:
    return jnp.stack([jnp.stack(line) for line in matrix])


def linear(coef: Array, predictors: Sequence[Array]) -> list[Array]:
    """Each parameter on its link scale."""
    return [coef[2 * k] + coef[2 * k + 1] * predictor for k, predictor in enumerate(predictors)]


def forecast(family: Family, coef: Array, mean: Array, spread: Array) -> Distribution:
    """NaN, with a zero gradient, where the coefficients (p, ...) or the predictors are not finite."""
    known = functools.reduce(jnp.logical_and, map(jnp.isfinite, (mean, spread, *coef)))
    mean, spread, *clean = (jnp.where(known, value, 1) for value in (mean, spread, *coef))
    result = family.build(linear(jnp.stack(clean), (mean, spread)))
    return jax.tree.map(lambda parameter: jnp.where(known, parameter, jnp.nan), result)
