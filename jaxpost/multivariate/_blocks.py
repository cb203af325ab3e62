"""Split the coefficients into the diagonal blocks of the Fisher information.

The means are one block, as their errors are correlated. The covariance's coefficients are a block
for each lead, unless the model couples the leads. Blocks of one size are stacked into a part.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpost.additive import _smoothing
from jaxpost.additive._smoothing import Penalty
from jaxpost.multivariate._layout import JointLayout

_MOST_ENTRIES = 150_000_000  # 1.2 GB in float64, and the solver holds three such matrices


class BlockSet(NamedTuple):
    groups: tuple[str, ...]
    by_lead: bool
    numbers: np.ndarray
    """(blocks, size): the coefficients, with −1 for padding."""
    smoothing: np.ndarray | None = None
    """(blocks, count): the smoothing parameters, likewise."""
    weights: np.ndarray | None = None
    of_scale: np.ndarray | None = None

    def take(self, x: Array) -> Array:
        return take(x, self.numbers)

    def take_smoothing(self, log_smoothing: Any) -> Any:
        return None if self.smoothing is None else take(log_smoothing, self.smoothing, _smoothing.START)

    def penalty(self, dtype: Any) -> Penalty:
        """Stacked over the blocks. Padding gets a ridge of 1, and so stays 0."""
        ridge = np.where(self.numbers < 0, 1, _smoothing.RIDGE)
        cast = functools.partial(jnp.asarray, dtype=dtype)
        return jax.tree.map(cast, Penalty(jnp.asarray(ridge), self.weights, self.of_scale))


def take(values: Array, index: Any, padding: float = 0) -> Array:
    return jnp.concatenate([values, jnp.full((1, *values.shape[1:]), padding, values.dtype)])[index]


def merge(pieces: Sequence[Any], indices: Sequence[Any]) -> Any:
    """Undo `take`, for indices that hold every number once. Further axes of the pieces are kept."""
    pairs = [(piece, index) for piece, index in zip(pieces, indices, strict=True) if index is not None]
    if not pairs:
        return None
    numbers = np.concatenate([index.ravel() for _, index in pairs])
    order = np.argsort(numbers, kind="stable")[(numbers < 0).sum() :]
    return jnp.concatenate([p.reshape(index.size, *p.shape[index.ndim :]) for p, index in pairs])[order]


def _with_penalties(layout: JointLayout, part: BlockSet) -> BlockSet:
    block_of, place_of = np.full((2, layout.size + 1), -1)
    block_of[part.numbers], place_of[part.numbers] = np.indices(part.numbers.shape)
    members: list[list[int]] = [[] for _ in part.numbers]
    for number, penalty in enumerate(layout.penalties):
        if (block := block_of[penalty.numbers[0]]) >= 0:
            members[block].append(number)
    shape = len(members), max(map(len, members))
    if not shape[1]:
        return part
    smoothing, of_scale = np.full(shape, -1, np.int32), np.zeros(shape)
    weights = np.zeros((*shape, part.numbers.shape[1]))
    for block, numbers in enumerate(members):
        for slot, number in enumerate(numbers):
            penalty = layout.penalties[number]
            smoothing[block, slot], of_scale[block, slot] = number, penalty.of_scale
            weights[block, slot, place_of[penalty.numbers]] = penalty.weights
    return part._replace(smoothing=smoothing, weights=weights, of_scale=of_scale)


def _part(layout: JointLayout, *names: str) -> BlockSet:
    groups = [getattr(layout.groups, name) for name in names]
    coupled = "mean" in names or layout.structure.models_correlation or any(g.tie is not None for g in groups)
    part = BlockSet(
        names, not coupled, np.hstack([g.numbers.reshape(1, -1) if coupled else g.numbers for g in groups])
    )
    entries = part.numbers.size * part.numbers.shape[1]
    if "scale" in names and layout.structure.models_correlation:
        entries = max(entries, layout.leads * ((layout.lags + 1) * groups[0].numbers.shape[1]) ** 2)
    if entries > _MOST_ENTRIES:
        cure = "fewer terms or leads" if "mean" in names else "a lower order, or dependence=SmoothInLag(...)"
        raise ValueError(
            f"the model is too large: the Hessian of its {' and '.join(names)} has {entries:,} entries, "
            f"and the limit is {_MOST_ENTRIES:,}. Use {cure}."
        )
    return _with_penalties(layout, part)


@functools.cache
def parts_of(layout: JointLayout) -> tuple[BlockSet, ...]:
    tied = layout.groups.scale.tie is not None or layout.groups.dependence.tie is not None
    if layout.kind == "modified" and tied:  # only in this form are the two orthogonal
        return _part(layout, "mean"), _part(layout, "scale"), _part(layout, "dependence")
    return _part(layout, "mean"), _part(layout, "scale", "dependence")


def penalty_of(layout: JointLayout, log_smoothing: Any, dtype: Any) -> Array:
    """(coefficients,): the diagonal of the whole penalty."""
    ridge = jnp.full(layout.size, _smoothing.RIDGE, dtype)
    if not layout.penalties:
        return ridge
    index, weights = (np.concatenate([penalty[field] for penalty in layout.penalties]) for field in (0, 1))
    owner = np.repeat(
        np.arange(len(layout.penalties)), [len(penalty.numbers) for penalty in layout.penalties]
    )
    return ridge.at[index].add(jnp.exp(log_smoothing)[owner] * weights.astype(dtype))
