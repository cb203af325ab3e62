"""What is kept of each run to score its members as scenarios. That of several blocks can be put together."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpost._io.inputs import Input
from jaxpost._scenarios.history import RunRows, concatenated, take
from jaxpost._scenarios.places import Atlas

MOST_ROWS = 1000
"""Of a run, for the energy and variogram scores. The pairs of more would take too long."""
TOTALS: dict[str, Any] = {"sum": np.add, "highest": np.maximum, "lowest": np.minimum}
MEMBERS_MAPPED = 3
_FEWEST_PLACES = 10


class Totals(NamedTuple):
    """With an entry for each run. Values have the obs first, and then each member."""

    issued: np.ndarray
    rows: np.ndarray
    values: dict[str, dict[str, np.ndarray]]
    """By scheme, and then by the names of `TOTALS`."""

    def by_run(self) -> "Totals":
        """From entries that may share their run."""
        order = np.argsort(self.issued, kind="stable")
        issued, starts = np.unique(self.issued[order], return_index=True)
        values = {
            scheme: {name: TOTALS[name].reduceat(each[order], starts) for name, each in own.items()}
            for scheme, own in self.values.items()
        }
        return Totals(issued, np.add.reduceat(self.rows[order], starts), values)


class Sample(NamedTuple):
    rows: RunRows
    values: dict[str, np.ndarray]
    """By scheme: (rows, 1 + members), with the obs first."""


class RunTally(NamedTuple):
    """Of the rows that have an obs, and members from every scheme."""

    totals: Totals
    sample: Sample
    """All rows, or those of some places if a run has more than `MOST_ROWS`."""
    latest: Sample
    """The first lead of the last run, for maps. Its values are the obs, some members and the mean of all."""
    coords: np.ndarray
    """Those of the `latest` rows, or NaN."""
    schemes: tuple[str, ...]
    ascending: frozenset[str]
    """The schemes whose members rise in every row, as quantiles do."""


class RunScoring(NamedTuple):
    """What a block must know of the whole input."""

    places: int | None
    """None for a table, which is its own one block."""
    atlas: Atlas | None

    @classmethod
    def of(cls, data: Input, atlas: Atlas | None) -> "RunScoring":
        if (layout := data.layout) is None:
            return cls(None, atlas)
        return cls(layout.count([dim for dim in layout.cells + layout.pooled if dim != "scheme"]), atlas)


def _is_latest(rows: RunRows) -> np.ndarray:
    is_last_run = rows.issued == rows.issued.max()
    return is_last_run & (rows.lead == rows.lead[is_last_run].min())


def run_tally(
    scoring: RunScoring, rows: RunRows, obs: np.ndarray, members: Mapping[str, np.ndarray]
) -> RunTally | None:
    """`members` are (rows, m) for each scheme."""
    places, atlas = scoring
    has_members = {name: ~np.isnan(each).all(1) for name, each in members.items()}
    has_members = {name: each for name, each in has_members.items() if each.any()}
    shared = np.all([~np.isnan(obs), *has_members.values()], 0)
    if not has_members or not shared.any():
        return None
    room = max(MOST_ROWS // len(np.unique(rows.lead)), _FEWEST_PLACES)
    share = room / (places or len(np.unique(rows.place)))
    rows = take(rows, shared)
    values = {name: np.column_stack([obs[shared], members[name][shared]]) for name in has_members}
    each_row = Totals(rows.issued, np.ones(len(rows.issued), int), {})
    totals = each_row._replace(values={name: dict.fromkeys(TOTALS, each) for name, each in values.items()})
    latest = take(Sample(rows, values), _is_latest(rows))
    for name, each in latest.values.items():
        latest.values[name] = np.column_stack([each[:, : 1 + MEMBERS_MAPPED], np.nanmean(each[:, 1:], 1)])
    return RunTally(
        totals.by_run(),
        take(Sample(rows, values), rows.place / 2.0**64 <= share),  # the ids are spread evenly
        latest,
        np.full((len(latest.rows.place), 3), np.nan) if atlas is None else atlas.coords_of(latest.rows.place),
        tuple(values),
        frozenset(name for name, each in values.items() if (np.diff(each[:, 1:]) >= 0).all()),
    )


def merged(tallies: Sequence[RunTally]) -> RunTally:
    """A block in which a scheme forecast nothing shares no row with that scheme, and is left out."""
    schemes = max((each.schemes for each in tallies), key=len)
    tallies = [each for each in tallies if each.schemes == schemes]
    totals, sample, latest, coords = concatenated([each[:4] for each in tallies])
    sample = take(sample, np.lexsort((sample.rows.lead, sample.rows.place, sample.rows.issued)))
    latest, coords = take((latest, coords), _is_latest(latest.rows))
    ascending = frozenset.intersection(*(each.ascending for each in tallies))
    return RunTally(totals.by_run(), sample, latest, coords, schemes, ascending)
