"""Plan a joint model on the host: its columns, coefficients and penalties, as arrays of indices.

The traced code then handles all the predictors at once, and compiles in a time that does not
depend on their number. The order of the coefficients is part of the saved format.
"""

import functools
import itertools
import math
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from jaxpost.additive import _basis
from jaxpost.additive._layout import TermLayout, block_penalties
from jaxpost.additive._terms import Block, Margin
from jaxpost.multivariate._structure import SmoothInLag, SmoothInLead, Structure, Terms

ONES, ZEROS = 0, 1
"""The first rows of the table of basis columns."""
_T = TypeVar("_T")


class Each(NamedTuple, Generic[_T]):
    """One value for each kind of predictor."""

    mean: _T
    scale: _T
    dependence: _T


class Group(NamedTuple):
    """The predictors of one kind."""

    columns: np.ndarray
    """(..., width, factors): each column is the product of these rows of the table."""
    numbers: np.ndarray
    """(leads or ties, local coefficients): the number of each coefficient, or −1 for padding."""
    tie: np.ndarray | None = None
    """(leads, ties): each lead's local coefficients are this mixture of the rows of `numbers`."""


class Roughness(NamedTuple):
    """One smoothing parameter's penalty."""

    numbers: np.ndarray
    weights: np.ndarray
    of_scale: bool


@functools.cache
def term_layout(terms: Terms) -> TermLayout:
    return TermLayout((terms,))


def _axis(splines: dict[Margin, np.ndarray], count: int) -> tuple[np.ndarray, dict[Block, slice]]:
    """A constant and the splines at their positions, (columns, count), and the span of each."""
    parts = {(): np.ones((1, count))} | {(m,): _basis.fixed_columns(m, at) for m, at in splines.items()}
    ends = np.cumsum([0, *map(len, parts.values())])
    return np.vstack(list(parts.values())), dict(zip(parts, map(slice, ends, ends[1:]), strict=True))


def _lead_axis(smooth: SmoothInLag | SmoothInLead, leads: int) -> tuple[np.ndarray, dict[Block, slice]]:
    """For every lead but the first."""
    splines = {Margin("lead", smooth.lead_size): np.linspace(0, 1, leads - 1)}
    if smooth.period is not None:
        size = int(np.clip(math.ceil(smooth.period), 4, 8))
        splines[Margin("lead", size, smooth.period)] = np.arange(1, leads) / smooth.period
    columns, spans = _axis(splines, leads - 1)
    return np.pad(columns.T, ((1, 0), (0, 0))), spans


class JointLayout:
    """Get one from `layout_of`, so that equal structures share it and its compiled code."""

    def __init__(self, structure: Structure) -> None:
        self.structure, self.kind, self.leads = structure, structure.kind, structure.leads
        self.lags = max(structure.order, 1)  # order 0 is a band of zeros, as empty arrays trouble jaxlib
        lists = {*structure.mean, *structure.scale, structure.dependence, *(e[2] for e in structure.entries)}
        margins = {margin for terms in lists for margin in term_layout(terms).margins}
        self.margins = sorted(margins, key=lambda margin: (margin.size, margin.period, margin.name))
        self.names = sorted({margin.name for margin in margins})
        ends = np.cumsum([ZEROS + 1, *(len(_basis.roughness(margin)) for margin in self.margins)])
        self.rows = dict(zip(self.margins, map(range, ends, ends[1:]), strict=True))
        """Each margin's rows in the table."""
        self.size = 0
        self.penalties: list[Roughness] = []
        self.lag_basis: np.ndarray | None = None
        """(splines, lags): with it, a lead's predictors are coefficients of these, not entries."""
        self._entries = {(i, j): terms for i, j, terms in structure.entries}
        self.groups = Each(self._separate(structure.mean, False), self._scale(), self._dependence())

    def terms(self, parameter: str, lead: int, lag: int = 0) -> Terms:
        if parameter == "dependence":
            return self._entries.get((lead - lag, lead), self.structure.dependence)
        return getattr(self.structure, parameter)[lead]

    def block_rows(self, blocks: list[Block]) -> list[tuple[int, ...]]:
        return [rows for block in blocks for rows in itertools.product(*(self.rows[m] for m in block))]

    def columns(self, lists: list[list[Block]]) -> np.ndarray:
        """(lists, width, factors), padded."""
        products = [self.block_rows(blocks) for blocks in lists]
        factors = max(1, *(len(rows) for each in products for rows in each))
        columns = np.full((len(lists), max(map(len, products)), factors), ZEROS, np.int32)
        for target, each in zip(columns, products, strict=True):
            target[: len(each)] = [rows + (ONES,) * (factors - len(rows)) for rows in each]
        return columns

    def _columns_of(self, lists: tuple[Terms, ...]) -> np.ndarray:
        return self.columns([term_layout(terms).blocks[0] for terms in lists])

    def _new(self, count: int) -> np.ndarray:
        self.size += count
        return np.arange(self.size - count, self.size, dtype=np.int32)

    def _own(self, terms: Terms, width: int, of_scale: bool) -> np.ndarray:
        """New coefficients for one predictor, padded to `width`."""
        penalties = term_layout(terms).penalties
        index = self._new(penalties.shape[1])
        self.penalties += [Roughness(index[row > 0], row[row > 0], of_scale) for row in penalties]
        return np.concatenate([index, np.full(width - len(index), -1, np.int32)])

    def _tied(self, terms: Terms, axes: list[dict[Block, slice]], of_scale: bool) -> np.ndarray:
        """New coefficients for the product of the terms with some further axes."""
        axes = [*axes, {block: span for (_, block), span in term_layout(terms).spans.items()}]
        shape = [max(span.stop for span in axis.values()) for axis in axes]
        index = self._new(math.prod(shape)).reshape(shape)
        for parts in itertools.product(*(axis.items() for axis in axes)):
            blocks, spans = zip(*parts, strict=True)
            chosen = index[spans].ravel()
            for row in block_penalties(sum(blocks, ())):
                self.penalties.append(Roughness(chosen[row > 0], row[row > 0], of_scale))
        return index.reshape(len(index), -1)

    def _separate(self, lists: tuple[Terms, ...], of_scale: bool) -> Group:
        columns = self._columns_of(lists)
        return Group(columns, np.stack([self._own(terms, columns.shape[1], of_scale) for terms in lists]))

    def _scale(self) -> Group:
        lists, smooth = self.structure.scale, self.structure.smooth_scale
        if smooth is None:
            return self._separate(lists, True)
        for lead, terms in enumerate(lists):
            if not np.array_equal(term_layout(terms).penalties, term_layout(lists[0]).penalties):
                raise ValueError(
                    "SmoothInLead needs the same kinds of term, in the same order, for every lead; "
                    f"lead 0 has {lists[0]} and lead {lead} has {terms}"
                )
        columns, (tie, spans) = self._columns_of(lists), _lead_axis(smooth, self.leads)
        index = np.vstack([self._own(lists[0], columns.shape[1], True), self._tied(lists[0], [spans], True)])
        return Group(columns, index, np.hstack([np.eye(self.leads, 1), tie]))

    def _dependence(self) -> Group:
        structure, lags = self.structure, np.arange(1, self.lags + 1)
        shared = self._columns_of((structure.dependence,))[0]
        if self.kind == "ar1" and structure.order:
            index = self._own(structure.dependence, len(shared), False)
            return Group(shared, index[None], 1 - np.eye(self.leads, 1))
        if (smooth := structure.smooth_dependence) is not None:
            splines = (
                {Margin("lag", smooth.lag_size): np.log(lags) / np.log(lags[-1])} if len(lags) > 1 else {}
            )
            (tie, lead_spans), (basis, lag_spans) = _lead_axis(smooth, self.leads), _axis(splines, self.lags)
            self.lag_basis = basis / lags
            return Group(shared, self._tied(structure.dependence, [lead_spans, lag_spans], False), tie)
        pairs = list(itertools.product(range(self.leads), range(1, self.lags + 1)))
        columns = shared
        if structure.entries:
            columns = self._columns_of(tuple(self.terms("dependence", *pair) for pair in pairs))
            columns = columns.reshape(self.leads, self.lags, *columns.shape[1:])
        index = np.full((self.leads, self.lags, columns.shape[-2]), -1, np.int32)
        for lead, lag in pairs:
            if lag <= min(lead, structure.order):
                index[lead, lag - 1] = self._own(self.terms("dependence", lead, lag), index.shape[-1], False)
        return Group(columns, index.reshape(self.leads, -1))

    @functools.cached_property
    def unpenalised(self) -> np.ndarray:
        """(coefficients,)."""
        free = np.ones(self.size, bool)
        for penalty in self.penalties:
            free[penalty.numbers] = False
        return free

    @functools.cached_property
    def needs(self) -> Each[np.ndarray]:
        """(leads, names): the covariates that each lead's predictors use."""
        owner = np.full(ZEROS + 1 + sum(map(len, self.rows.values())), len(self.names))
        for margin, rows in self.rows.items():
            owner[rows] = self.names.index(margin.name)

        def of(group: Group) -> np.ndarray:
            used = owner[group.columns].reshape(self.leads if group.columns.ndim > 2 else 1, -1)
            needed = np.zeros((self.leads, len(self.names) + 1), bool)
            needed[np.arange(self.leads)[:, None], used] = True
            return needed[:, :-1]

        needs = Each(*map(of, self.groups))
        needs.dependence[0] = False
        return needs


@functools.cache
def layout_of(structure: Structure) -> JointLayout:
    return JointLayout(structure)
