"""The loss of one additive model, to second order. It takes any number of parameters."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpost._numerics.arrays import LARGEST_COUNT, check_count, ratio
from jaxpost._numerics.derivatives import Pointwise
from jaxpost._numerics.linalg.dense import dot
from jaxpost._numerics.screening import Masked
from jaxpost._numerics.solvers.first_order import check_solver
from jaxpost._status import Status, is_converged
from jaxpost.additive._smoothing import Penalty
from jaxpost.families._base import Family, Response, Standard
from jaxpost.families._losses import check_loss, threshold_of


class PenalisedRows(NamedTuple):
    """A standardised problem."""

    response: Response
    matrices: tuple[Array, ...]
    weight: Array
    penalty: Penalty
    centre: Array
    """(coefficients,): what the penalty shrinks towards. The unknowns are measured from it."""

    def rough(self) -> "PenalisedRows":
        """With columns in float32, for a Hessian in half the time."""
        return self._replace(matrices=tuple(matrix.astype(jnp.float32) for matrix in self.matrices))


@dataclasses.dataclass(frozen=True)
class Settings:
    """What is fitted, and how."""

    family: Family
    loss: str = "log"
    min_rows: int = 10
    max_steps: int | None = None
    optimizer: Any = None

    def __post_init__(self) -> None:
        check_loss("loss", self.loss)
        if isinstance(self.min_rows, int | np.integer) and self.min_rows > LARGEST_COUNT:
            object.__setattr__(self, "min_rows", LARGEST_COUNT)  # as far out of reach, and fits int32
        check_count("min_rows", self.min_rows)
        check_solver(self.optimizer, self.max_steps)

    def standardise(self, obs: Array, share: Array, centre: Array, residual: Array) -> Standard:
        """As the family does it, with the threshold of the loss in the same units as the obs."""
        standard = self.family._standardise(obs, share, centre, residual)
        if not self.family.location_scale:
            return standard
        return standard._replace(response=standard.response.in_frame(self.loss, centre, residual))

    def screen_tail(self, masked: Masked, status: Array) -> Array:
        """Only obs above its threshold keep a weighted loss from pushing every forecast below it."""
        if (threshold := threshold_of(self.loss)) is None:
            return status
        above = ((masked.weight > 0) & (masked.obs > threshold)).sum(0)
        return jnp.where(is_converged(status) & (above < self.min_rows), np.int32(Status.DEGENERATE), status)


def split(x: Array, matrices: Sequence[Array]) -> list[Array]:
    return jnp.split(x, np.cumsum([len(matrix) for matrix in matrices[:-1]], dtype=int), -1)


def per_coefficient(values: Sequence[Array], matrices: Sequence[Array]) -> Array:
    """Repeat one value a parameter for each of its coefficients."""
    return jnp.concatenate([jnp.full(len(m), value) for value, m in zip(values, matrices, strict=True)])


def at_intercepts(values: Sequence[Array], matrices: Sequence[Array]) -> Array:
    return jnp.concatenate([jnp.pad(v[None], (0, len(m) - 1)) for v, m in zip(values, matrices, strict=True)])


def predictors(x: Array, matrices: Sequence[Array]) -> list[Array]:
    return [dot(part, matrix) for part, matrix in zip(split(x, matrices), matrices, strict=True)]


def rows(model: Settings, x: Array, data: PenalisedRows) -> Pointwise:
    return model.family._expand(model.loss, data.response, predictors(x + data.centre, data.matrices))


def gradient(local: Pointwise, data: PenalisedRows) -> Array:
    pairs = zip(data.matrices, local.first, strict=True)
    return jnp.concatenate([dot(matrix, data.weight * first) for matrix, first in pairs])


def gram(data: PenalisedRows, curvature: Callable[[int, int], Array | None]) -> Array:
    """`Σ weight · curvature(i, j) · x_i x_jᵀ`, block by block, for j ≤ i. None is a block of zeros."""
    matrices = data.matrices

    def block(i: int, j: int) -> Array:
        values = curvature(i, j)
        if values is None:
            return jnp.zeros((len(matrices[i]), len(matrices[j])), data.weight.dtype)
        weight = (data.weight * values).astype(matrices[j].dtype)
        return dot(matrices[i], (matrices[j] * weight).T).astype(data.weight.dtype)

    count = len(matrices)
    lower = [[block(i, j) for j in range(i + 1)] for i in range(count)]
    return jnp.block([[lower[i][j] if j <= i else lower[j][i].T for j in range(count)] for i in range(count)])


def hessian(local: Pointwise, data: PenalisedRows) -> Array:
    return gram(data, lambda i, j: local.second[i][j])


def information_per_loss(model: Settings, local: Pointwise, data: PenalisedRows) -> Array | float:
    """For each coefficient, the factor that makes the loss as curved as its gradient is noisy.

    It is 1 for a likelihood. The CRPS needs it to weigh evidence against a penalty.
    """
    if model.loss == "log":
        return 1.0
    factors = [
        ratio(dot(data.weight, local.second[k][k]), dot(data.weight, first**2), 1.0)
        for k, first in enumerate(local.first)
    ]
    return per_coefficient([jnp.maximum(factor, 0.1) for factor in factors], data.matrices)
