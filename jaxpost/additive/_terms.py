"""Terms: plain, hashable values that say how a parameter depends on named covariates."""

import dataclasses
import itertools
import math
import numbers
from typing import Any

from jaxpost._numerics.arrays import check_count
from jaxpost._runtime.records import saved_as

MOST_BASIS_FUNCTIONS = 2000  # time grows with the cube of their number


@saved_as("margin")
@dataclasses.dataclass(frozen=True, order=True)
class Margin:
    """A basis in one covariate: a straight line if `size` is 0, and a cycle if `period` is not."""

    name: str
    size: int = 0
    period: float = 0.0


Block = tuple[Margin, ...]
"""The product of its margins' centred bases. The empty block is the intercept."""


@saved_as("term")
@dataclasses.dataclass(frozen=True, repr=False)
class Term:
    """Make one with `linear`, `smooth`, `cyclic` or `tensor`."""

    _margins: tuple[Margin, ...]
    by: str | None = None

    def __post_init__(self) -> None:
        names = [*self.covariates, *([] if self.by is None else [self.by])]
        for name in names:
            if not isinstance(name, str):
                raise TypeError(f"a term takes the name of a covariate, not {type(name).__name__}")
        if len(set(names)) < len(names):
            raise ValueError(f"a term cannot use a covariate twice; got {', '.join(names)}")

    @property
    def covariates(self) -> tuple[str, ...]:
        """The names that the effect is a function of."""
        return tuple(margin.name for margin in self._margins)

    def __repr__(self) -> str:
        first = self._margins[0]
        kind = "cyclic" if first.period else "smooth" if first.size else "linear"
        by = "" if self.by is None else f", by={self.by}"
        return f"{'tensor' if len(self._margins) > 1 else kind}({', '.join(self.covariates)}{by})"


def term_list(argument: str, terms: Any) -> tuple[Term, ...]:
    """Of one term, or of several."""
    terms = tuple(terms) if isinstance(terms, list | tuple) else (terms,)
    for term in terms:
        if not isinstance(term, Term):
            raise TypeError(f"{argument} must hold terms such as additive.smooth(name); got {term!r}")
    return terms


def _products(margins: tuple[Margin, ...]) -> list[Block]:
    return [part for size in range(len(margins) + 1) for part in itertools.combinations(margins, size)]


def implied_blocks(term: Term) -> list[Block]:
    """Every lower-order part is included, so that centring a covariate changes nothing."""
    margins = term._margins if term.by is None else (*term._margins, Margin(term.by))
    return [tuple(sorted(part)) for part in _products(margins)]


def own_blocks(term: Term) -> list[Block]:
    """The blocks that make up the term's effect: with `by`, those that multiply that covariate."""
    return [
        block for block in implied_blocks(term) if block and (term.by is None or Margin(term.by) in block)
    ]


def linear(name: str, *, by: str | None = None) -> Term:
    """A straight line in a covariate. It is not penalised."""
    return Term((Margin(name),), by)


def smooth(name: str, *, size: int = 10, by: str | None = None) -> Term:
    """A penalised cubic spline of `size` basis functions. It continues linearly beyond the training range.

    With `by`, the spline is the coefficient of that covariate. The term then also holds the
    covariate's constant slope, and the same spline without `by`. That is so for every kind of term.
    """
    check_count("size", size, minimum=4, maximum=MOST_BASIS_FUNCTIONS)
    return Term((Margin(name, int(size)),), by)


def cyclic(name: str, period: float, *, size: int = 10, by: str | None = None) -> Term:
    """A penalised cubic spline that repeats after `period`."""
    check_count("size", size, minimum=4, maximum=MOST_BASIS_FUNCTIONS)
    if not isinstance(period, numbers.Real) or not 0 < float(period) < math.inf:
        raise ValueError(f"period must be a positive number; got {period!r}")
    return Term((Margin(name, int(size), float(period)),), by)


def tensor(*margins: Term | str, by: str | None = None) -> Term:
    """A smooth function of several covariates, with its own smoothness along each.

    A margin is a `smooth`, `cyclic` or `linear` term, or a name, which stands for a smooth of size 6.
    """
    terms = [smooth(margin, size=6) if isinstance(margin, str) else margin for margin in margins]
    if len(terms) < 2 or not all(isinstance(term, Term) and term.by is None for term in terms):
        raise ValueError("tensor needs at least two margins: names, or terms without by")
    return Term(tuple(margin for term in terms for margin in term._margins), by)
