"""What a joint model is made of: plain, hashable values, read from the arguments of `fit`."""

import dataclasses
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

from jaxpost._numerics.arrays import check_choice, check_count
from jaxpost._runtime.records import saved_as
from jaxpost.additive import Term
from jaxpost.additive._terms import MOST_BASIS_FUNCTIONS, term_list

KINDS = ("modified", "basic", "ar1", "constant")
Terms = tuple[Term, ...]


def _check_period(period: Any) -> None:
    if period is not None and not (isinstance(period, numbers.Real) and 2 <= float(period) < math.inf):
        raise ValueError(f"period must be a number of leads, at least 2; got {period!r}")


@saved_as("smooth_in_lag")
@dataclasses.dataclass(frozen=True)
class SmoothInLag:
    """A `dependence` whose intercept, and every coefficient of `terms`, is smooth in lag and lead.

    Each is 1 / lag times a surface, of `lag_size` splines in the log of the lag by `lead_size` in
    the lead. `period` adds a cycle along the leads, such as 24 for the daily one of hourly leads.
    """

    terms: Term | Sequence[Term] = ()
    _: dataclasses.KW_ONLY
    lag_size: int = 10
    lead_size: int = 5
    period: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "terms", term_list("terms", self.terms))
        check_count("lag_size", self.lag_size, minimum=4, maximum=MOST_BASIS_FUNCTIONS)
        check_count("lead_size", self.lead_size, minimum=4, maximum=MOST_BASIS_FUNCTIONS)
        _check_period(self.period)


@saved_as("smooth_in_lead")
@dataclasses.dataclass(frozen=True)
class SmoothInLead:
    """A `scale` whose intercept, and every coefficient of `terms`, is smooth in the lead.

    `terms` is what `scale` would be. The leads' lists may differ only in their covariates' names.
    The first lead has no past to be predicted from, so it keeps coefficients of its own.
    """

    terms: Any = ()
    _: dataclasses.KW_ONLY
    lead_size: int = 6
    period: float | None = None

    def __post_init__(self) -> None:
        items = self.terms if isinstance(self.terms, list | tuple) else [self.terms]
        frozen = tuple(each if isinstance(each, Term) else term_list("terms", each) for each in items)
        object.__setattr__(self, "terms", frozen)
        check_count("lead_size", self.lead_size, minimum=4, maximum=MOST_BASIS_FUNCTIONS)
        _check_period(self.period)


@saved_as("joint_structure")
@dataclasses.dataclass(frozen=True)
class Structure:
    kind: str
    order: int
    mean: tuple[Terms, ...]
    scale: tuple[Terms, ...]
    dependence: Terms
    """The terms of every entry that `entries` does not name."""
    entries: tuple[tuple[int, int, Terms], ...]
    smooth_scale: SmoothInLead | None
    smooth_dependence: SmoothInLag | None

    @property
    def leads(self) -> int:
        return len(self.mean)

    @property
    def models_correlation(self) -> bool:
        """Whether the scale is a standard deviation, and not part of a Cholesky factor."""
        return self.kind in ("ar1", "constant")


def _for_each_lead(argument: str, terms: Any, leads: int) -> tuple[Terms, ...]:
    if not isinstance(terms, list | tuple) or not any(isinstance(each, list | tuple) for each in terms):
        return (term_list(argument, terms),) * leads
    if len(terms) != leads:
        raise ValueError(
            f"{argument} needs a list of terms for each of the {leads} leads of obs; got {len(terms)}"
        )
    return tuple(term_list(f"{argument}[{lead}]", each) for lead, each in enumerate(terms))


def check_entry(argument: str, entry: Any, leads: int, order: int) -> tuple[int, int]:
    pair = (
        isinstance(entry, tuple) and len(entry) == 2 and all(isinstance(i, numbers.Integral) for i in entry)
    )
    if not pair or not (0 <= entry[0] < entry[1] < leads and entry[1] - entry[0] <= order):
        raise ValueError(
            f"{argument} must be a pair of leads (i, j), with 0 ≤ i < j < {leads} and j − i ≤ {order}; "
            f"got {entry!r}"
        )
    return int(entry[0]), int(entry[1])


def read(leads: int, mean: Any, scale: Any, dependence: Any, kind: str, order: int | None) -> Structure:
    check_choice("kind", kind, KINDS)
    if order is not None:
        check_count("order", order, minimum=0)
    if kind == "ar1" and order not in (None, 1):
        raise ValueError(f'kind="ar1" has order 1; got order={order}')
    order = min(leads - 1, 1 if kind == "ar1" else leads if order is None else int(order))
    if kind == "ar1" and isinstance(dependence, Mapping | SmoothInLag):
        raise ValueError('kind="ar1" has one correlation, so dependence must be one list of terms')
    if kind == "constant" and dependence:
        raise ValueError('kind="constant" has constant correlations, so it takes no dependence')

    smooth_scale = scale if isinstance(scale, SmoothInLead) else None
    smooth_dependence = dependence if isinstance(dependence, SmoothInLag) else None
    entries: list[tuple[int, int, Terms]] = []
    if isinstance(dependence, Mapping):
        for entry, terms in dependence.items():
            pair = check_entry("a key of dependence", entry, leads, order)
            entries.append((*pair, term_list(f"dependence[{entry}]", terms)))
        dependence = ()
    shared = term_list("dependence", dependence.terms if smooth_dependence else dependence)
    return Structure(
        kind,
        order,
        _for_each_lead("mean", mean, leads),
        _for_each_lead("scale", scale.terms if smooth_scale else scale, leads),
        shared if order else (),
        tuple(sorted(entries, key=lambda entry: entry[:2])),
        smooth_scale if leads > 2 else None,
        smooth_dependence if order and leads > 2 else None,
    )
