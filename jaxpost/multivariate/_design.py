"""From covariates and coefficients to the predictors of every lead. Rows are the last axis."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpost._numerics.arrays import HIGHEST, ratio
from jaxpost._numerics.linalg.dense import dot
from jaxpost.additive import _basis
from jaxpost.additive._basis import Placement
from jaxpost.additive._terms import Margin
from jaxpost.multivariate import _blocks
from jaxpost.multivariate._layout import Each, JointLayout

einsum = functools.partial(jnp.einsum, precision=HIGHEST)


def _alike(layout: JointLayout) -> list[tuple[Margin, np.ndarray]]:
    """Each shape of basis, and the covariates that have it."""
    groups = itertools.groupby(layout.margins, lambda margin: Margin("", margin.size, margin.period))
    return [(shape, np.array([layout.names.index(m.name) for m in margins])) for shape, margins in groups]


def place(layout: JointLayout, covariates: Array, weight: Array) -> tuple[tuple[Placement, ...], Array]:
    """Fit the bases to covariates (names, n) with weights like them, and say if any is constant."""
    share = ratio(weight, weight.sum(-1, keepdims=True), 0)
    placed = [
        jax.vmap(functools.partial(_basis.place, shape))(covariates[which], share[which])
        for shape, which in _alike(layout)
    ]
    return tuple(at for at, _ in placed), jnp.array([False, *(flags.any() for _, flags in placed)]).any()


def table(layout: JointLayout, placements: Sequence[Placement], covariates: Array, known: Array) -> Array:
    """Every basis column once. They are 0 where their covariate is not `known`."""
    n = covariates.shape[-1]
    rows = [jnp.ones((1, n), covariates.dtype), jnp.zeros((1, n), covariates.dtype)]
    for (shape, which), placement in zip(_alike(layout), placements, strict=True):
        columns = jax.vmap(functools.partial(_basis.columns, shape))(placement, covariates[which])
        rows.append(jnp.where(known[which, None], columns, 0).reshape(columns.shape[0] * columns.shape[1], n))
    return jnp.concatenate(rows)


def products(table: Array, columns: np.ndarray) -> Array:
    return functools.reduce(jnp.multiply, (table[factor] for factor in np.moveaxis(columns, -1, 0)))


def matrices(layout: JointLayout, table: Array) -> Each[Array]:
    """(leads, width, n). The dependence has (width, n), or (leads, lags, width, n) if entries differ."""
    return Each(*(products(table, group.columns) for group in layout.groups))


def local(layout: JointLayout, x: Array) -> Each[Array]:
    """Each lead's coefficients: (leads, width), and for the dependence (leads, predictors, width)."""
    own = [_blocks.take(x, group.numbers) for group in layout.groups]
    mean, scale, dependence = (
        coef if group.tie is None else dot(group.tie.astype(x.dtype), coef)
        for coef, group in zip(own, layout.groups, strict=True)
    )
    return Each(mean, scale, dependence.reshape(layout.leads, -1, layout.groups.dependence.columns.shape[-2]))


def from_local(layout: JointLayout, gradients: Each[Array]) -> Array:
    """The transpose of `local`. Axes that follow the coefficients' are kept."""
    further, pieces = gradients.mean.shape[2:], []
    for gradient, group in zip(gradients, layout.groups, strict=True):
        flat = gradient.reshape(layout.leads, -1, *further)
        pieces.append(
            flat if group.tie is None else einsum("jc,j...->c...", group.tie.astype(flat.dtype), flat)
        )
    return _blocks.merge(pieces, [group.numbers for group in layout.groups])


def combine(coef: Array, matrix: Any) -> Array:
    """Coefficients (..., width) times one matrix (width, n), or times a matrix each."""
    return dot(coef, matrix) if matrix.ndim == 2 else einsum("...a,...an->...n", coef, matrix)


def predictors(coef: Each[Array], design: Each[Array]) -> Each[Array]:
    return Each(*map(combine, coef, design))
