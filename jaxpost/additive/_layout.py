"""From each parameter's terms to its columns and penalties."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpost.additive import _basis
from jaxpost.additive._basis import Placement
from jaxpost.additive._terms import Block, Margin, Term, implied_blocks


def block_penalties(block: Block) -> np.ndarray:
    """One for the roughness along each spline, and one for what they leave free, so all can vanish."""
    grids = np.meshgrid(*map(_basis.roughness, block), indexing="ij")
    rough = [grid.ravel() for grid, margin in zip(grids, block, strict=True) if margin.size]
    free = [1.0 * (sum(rough) == 0)] if rough else []
    return np.array([penalty for penalty in rough + free if np.any(penalty)]).reshape(-1, _width(block))


def _width(block: Block) -> int:
    return int(np.prod([len(_basis.roughness(margin)) for margin in block], dtype=int))


@dataclasses.dataclass(frozen=True)
class TermLayout:
    """The coefficients run through the parameters, and within each through its blocks."""

    terms: tuple[tuple[Term, ...], ...]

    @functools.cached_property
    def blocks(self) -> list[list[Block]]:
        implied = ((block for term in terms for block in implied_blocks(term)) for terms in self.terms)
        return [list(dict.fromkeys([(), *blocks])) for blocks in implied]

    @functools.cached_property
    def margins(self) -> list[Margin]:
        return sorted({margin for blocks in self.blocks for block in blocks for margin in block})

    @functools.cached_property
    def names(self) -> list[str]:
        return sorted({margin.name for margin in self.margins})

    @functools.cached_property
    def spans(self) -> dict[tuple[int, Block], slice]:
        """The coefficients of each parameter's blocks."""
        spans, end = {}, 0
        for k, blocks in enumerate(self.blocks):
            for block in blocks:
                spans[k, block] = slice(end, end := end + _width(block))
        return spans

    def span(self, k: int) -> slice:
        return slice(self.spans[k, ()].start, self.spans[k, self.blocks[k][-1]].stop)

    @functools.cached_property
    def penalties(self) -> np.ndarray:
        """(smoothing parameters, coefficients): the diagonal of each penalty."""
        size = self.span(len(self.terms) - 1).stop
        return np.vstack(
            [
                np.pad(block_penalties(block), ((0, 0), (span.start, size - span.stop)))
                for (_, block), span in self.spans.items()
            ]
        )

    def bases(self, placements: Sequence[Placement], data: Mapping[str, Array]) -> dict[Margin, Array]:
        """The columns of each margin whose covariate is in `data`."""
        pairs = zip(self.margins, placements, strict=True)
        return {
            margin: _basis.columns(margin, at, data[margin.name])
            for margin, at in pairs
            if margin.name in data
        }

    def matrices(self, bases: Mapping[Margin, Array], like: Array) -> tuple[Array, ...]:
        """For each parameter, its columns (coefficients, n)."""
        return tuple(
            jnp.concatenate([product(block, bases, like) for block in blocks]) for blocks in self.blocks
        )


def product(block: Block, bases: Mapping[Margin, Array], like: Array) -> Array:
    result = jnp.ones_like(like)[None]
    for margin in block:
        result = (result[:, None] * bases[margin]).reshape(len(result) * len(bases[margin]), len(like))
    return result
