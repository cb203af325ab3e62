"""The diagonal blocks of the Fisher information, which aim the steps and weigh the smoothing.

The Hessian itself can be indefinite. A lead contributes `∂z ∂zᵀ + ∂log λ ∂log λᵀ`, which never is
and has the same expectation. A row with a gap contributes the outer product of its gradient.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpost._numerics.linalg.dense import dot
from jaxpost._runtime import chunks
from jaxpost.multivariate import _blocks, _design, _likelihood
from jaxpost.multivariate._blocks import BlockSet
from jaxpost.multivariate._design import einsum
from jaxpost.multivariate._layout import Each, JointLayout
from jaxpost.multivariate._likelihood import JointRows, Windows

_DENSE_ENTRIES = 1 << 18  # of the precision matrices of one chunk of rows


def _map(function: Any, items: Any) -> Any:
    return chunks.seal(lax.map(jax.checkpoint(function, prevent_cse=False), items))


def _precision(layout: JointLayout, weight: Array, scale: Array, dependence: Array) -> Array:
    """(leads, lags + 1, n): the entries (j, j − lag) of each row's weighted precision matrix."""
    k, width = layout.leads, layout.lags + 1
    lead, lag = np.arange(k)[:, None], np.arange(width)
    if 3 * width < k:
        rows = _likelihood.factor(layout, scale, dependence)

        def add(total: Array, ahead: Array) -> tuple[Array, None]:
            later = jnp.roll(rows, -ahead, (0, 1))
            inside = (lead + ahead < k) & (lag + ahead < width)
            return total + jnp.where(
                inside[..., None], later * (later[:, :1] * jnp.roll(weight, -ahead, 0)[:, None]), 0
            ), None

        return lax.scan(add, jnp.zeros_like(rows), jnp.arange(width))[0]

    def of_rows(chunk: tuple[Array, ...]) -> Array:
        weight, scale, dependence = (jnp.moveaxis(jnp.nan_to_num(values), 0, -1) for values in chunk)
        distance = lead - lead.T
        rows = _likelihood.factor(layout, scale, dependence)[lead, np.clip(distance, 0, width - 1)]
        rows = jnp.where(((distance >= 0) & (distance < width))[..., None], rows, 0)
        return einsum("jan,jbn->nab", rows * weight[:, None], rows)[:, lead, np.maximum(lead - lag, 0)]

    by_row = tuple(jnp.moveaxis(values, -1, 0) for values in (weight, scale, dependence))
    return jnp.moveaxis(chunks.scan_chunks(of_rows, by_row, max(_DENSE_ENTRIES // k**2, 8)), 0, -1)


def _of_means(layout: JointLayout, data: JointRows, predictors: Each[Array]) -> Array:
    k, matrix = layout.leads, data.design.mean
    precision = _precision(layout, data.weight, predictors.scale, predictors.dependence)
    lead, lag = np.nonzero(np.arange(k)[:, None] >= np.arange(layout.lags + 1))

    def pair(item: tuple[Array, Array]) -> Array:
        return dot(matrix[item[0]] * precision[item], matrix[item[0] - item[1]].T)

    number = np.full((k, k), -1)
    number[lead, lead - lag] = np.arange(len(lead))
    blocks = _map(pair, (lead, lag)) * np.where(lag, 1, 0.5).astype(matrix.dtype)[:, None, None]
    lower = _blocks.take(blocks, number).swapaxes(1, 2).reshape(k * matrix.shape[1], -1)
    return (lower + lower.T)[None]


def _of_each_lead(
    layout: JointLayout, data: JointRows, predictors: Each[Array], parts: tuple[BlockSet, ...]
) -> list[Array]:
    """For each part, (leads, q, q) in the local coefficients: the window's scales, then the dependence."""
    windows = Windows.of(layout, data.obs - predictors.mean, predictors.scale)
    length, (width, n) = windows[1].length, data.design.scale.shape[1:]
    scale_matrices = Windows(jnp.pad(data.design.scale[::-1], ((0, length - 1), (0, 0), (0, 0))), length)

    def grams(item: tuple[Array, Array, Array]) -> list[Array]:
        lead, weight, dependence = item
        innovation = functools.partial(_likelihood.innovation, layout, windows[0].at(lead))
        pull = jax.vjp(innovation, windows[1].at(lead), dependence)[1]
        matrices = scale_matrices.at(lead), _likelihood.dependence_matrix(data.design, lead)
        one, zero = jnp.ones_like(weight), jnp.zeros_like(weight)

        def jacobian(part: BlockSet, cotangent: tuple[Array, Array]) -> Array:
            rows = zip(Each._fields[1:], pull(cotangent), matrices, strict=True)
            return jnp.concatenate(
                [(s[:, None] * m).reshape(-1, n) for name, s, m in rows if name in part.groups]
            )

        def gram(part: BlockSet) -> Array:
            of_z = jacobian(part, (one, zero))
            total = dot(of_z * weight, of_z.T)
            if "scale" not in part.groups:
                return total
            of_diagonal = jacobian(part, (zero, one))[: None if layout.kind == "ar1" else width]
            return total + jnp.pad(
                dot(of_diagonal * weight, of_diagonal.T), (0, len(total) - len(of_diagonal))
            )

        return [gram(part) for part in parts]

    return _map(grams, (jnp.arange(layout.leads), data.weight, predictors.dependence))


def _coupled(layout: JointLayout, part: BlockSet, grams: Array) -> Array:
    """Add up the leads' blocks, in the coefficients that they share."""
    maps, spans, end = [], [], 0
    for name in part.groups:
        group = getattr(layout.groups, name)
        tie = np.eye(layout.leads) if group.tie is None else group.tie
        length = layout.lags + 1 if name == "scale" and layout.structure.models_correlation else 1
        shifted = [np.pad(tie, ((lag, 0), (0, 0)))[: layout.leads] for lag in range(length)]
        maps.append(np.stack(shifted, 1).astype(grams.dtype))
        spans.append(slice(end, end := end + length * group.numbers.shape[1]))

    def block(g: int, h: int) -> Array:
        local = grams[:, spans[g], spans[h]]
        local = local.reshape(
            len(local), maps[g].shape[1], local.shape[1] // maps[g].shape[1], maps[h].shape[1], -1
        )
        summed = einsum("jua,jupbq->apbq", maps[g], einsum("jupvq,jvb->jupbq", local, maps[h]))
        return summed.reshape(summed.shape[0] * summed.shape[1], -1)

    return jnp.block([[block(g, h) for h in range(len(maps))] for g in range(len(maps))])[None]


def information(layout: JointLayout, data: JointRows, x: Array) -> list[Array]:
    """For each part, (blocks, size, size). It is 0 for padding."""
    parts = _blocks.parts_of(layout)
    predictors = _design.predictors(_design.local(layout, x), data.design)
    blocks = [_of_means(layout, data, predictors)]
    for part, grams in zip(parts[1:], _of_each_lead(layout, data, predictors, parts[1:]), strict=True):
        used = part.numbers >= 0
        blocks.append(
            jnp.where(
                used[:, None] & used[..., None], grams if part.by_lead else _coupled(layout, part, grams), 0
            )
        )

    def with_gaps() -> list[Array]:
        slopes = _likelihood.gap_rows(layout, data, predictors)[1]
        local = Each(
            *(slope[..., None, :] * matrix for slope, matrix in zip(slopes, data.design, strict=True))
        )
        scores = _design.from_local(layout, local)
        outer = (
            einsum("bin,bjn->bij", part.take(scores) * data.gap_weight, part.take(scores)) for part in parts
        )
        return list(map(jnp.add, blocks, outer))

    return lax.cond(data.gap_weight.any(), with_gaps, lambda: blocks)
