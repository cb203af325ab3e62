"""The regression itself: its settings, its loss to second order, and its forecasts.

Training data are (rows, batch), and coefficients (p, batch): with the batch last, every
operation vectorises across problems.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpost._numerics.solvers.newton import Expansion
from jaxpost.additive._objective import Settings
from jaxpost.distributions import Distribution
from jaxpost.families._base import Response
from jaxpost.families._design import Design


class Rows(NamedTuple):
    """Clean training data. A row that is not used has a share of 0."""

    response: Response
    regressors: tuple[Array, ...]
    share: Array
    held: tuple[Array, ...]
    """For each regressor, 1 in the problems that hold its slope fixed, and otherwise 0."""


@dataclasses.dataclass(frozen=True)
class Model(Settings):
    """The loss and its expansion are those of the textbook coefficients alone."""

    has_spread: bool = True
    predictors: tuple[str, ...] = ()
    with_errors: bool = True
    """Whether an additive fit works out its standard errors, which cost about as much as a Newton step."""
    with_reasons: bool = False
    """Whether an additive model's forecasts say what each input added."""

    @property
    def design(self) -> Design:
        return Design(self.family, self.has_spread, self.predictors)

    def objective(self, coef: Array, rows: Rows) -> Expansion:
        """The mean loss. Its Hessian without the blocks between parameters is the fallback."""
        value, first, second = self.family._expand(self.loss, rows.response, linear(coef, rows.regressors))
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
        first = self.family._expand(self.loss, rows.response, linear(coef, rows.regressors)).first
        return _stack(_gram(rows, self._columns(rows), lambda i, j: first[i] * first[j]))

    def owners(self) -> list[int]:
        """For each coefficient, the parameter that it belongs to."""
        return [coefficient.parameter for coefficient in self.design.textbook]

    def _columns(self, rows: Rows) -> list[tuple[int, Any]]:
        """For each coefficient, its parameter and the column that it multiplies."""
        columns = (column for regressor in rows.regressors for column in (1, regressor))
        return list(itertools.zip_longest(self.owners(), columns, fillvalue=1))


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


def linear(coef: Array, regressors: Sequence[Array]) -> list[Array]:
    """Each parameter on its link scale. Those beyond the regressors have an intercept alone."""
    sloped = [coef[2 * k] + coef[2 * k + 1] * regressor for k, regressor in enumerate(regressors)]
    return [*sloped, *coef[2 * len(regressors) :]]


def linked_parameters(
    design: Design, coef: Array, regressors: Sequence[Array], inputs: Array | None
) -> tuple[list[Array], Array]:
    """Each parameter on its link scale, for coefficients (p, ...) and the design's `inputs` (j, ...).

    The inputs are needed only with predictors, and one that is not finite adds nothing. The second result
    is where the parameters are known, as the coefficients and the regressors are finite.
    """
    known = functools.reduce(jnp.logical_and, map(jnp.isfinite, regressors), jnp.isfinite(coef).all(0))
    textbook = jnp.stack([jnp.where(known, each, 1) for each in coef[: len(design.textbook)]])
    linked = linear(textbook, [jnp.where(known, regressor, 1) for regressor in regressors])
    if inputs is not None:
        inputs = jnp.where(known & jnp.isfinite(inputs), inputs, 0)
        for k in range(design.varying):
            positions, columns = map(np.array, zip(*design.further(k), strict=True))
            linked[k] += (jnp.where(known, coef[positions], 0) * inputs[columns]).sum(0)
    return linked, known


def forecast(design: Design, linked: Sequence[Array], known: Array) -> tuple[Distribution, dict[str, Array]]:
    """The distribution and its parameters. They are NaN, with a zero gradient, where they are not `known`."""
    values = design.family._values(linked)
    return design.family._forecast(linked, known), {
        name: jnp.where(known, each, jnp.nan) for name, each in values.items()
    }
