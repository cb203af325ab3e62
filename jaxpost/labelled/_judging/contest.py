"""Run a comparison: read the files a set of places at a time, match their cases, and add up the scores."""

import collections
import dataclasses
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxpost._io.areas import row_areas, with_areas
from jaxpost._io.forms.opening import with_variables
from jaxpost._io.source import InputError, listing
from jaxpost._runtime.progress import Report
from jaxpost._runtime.threads import map_threads
from jaxpost.labelled._computing import computing
from jaxpost.labelled._judging import details, matching, splits, sums
from jaxpost.labelled._judging.forecasts import Asked, Forecast
from jaxpost.labelled._judging.references import PastObs
from jaxpost.labelled._judging.scoring import has_lead
from jaxpost.labelled._judging.systems import Batch, File

_ROWS_PER_PASS = 250_000  # few enough that a pass reuses the memory of the last


class Outcome(NamedTuple):
    sums: sums.CardSums
    details: details.Details
    offered: dict[str, int]
    """For each system, the rows with a forecast."""


@dataclasses.dataclass(eq=False, kw_only=True)
class Contest:
    files: list[File]
    references: dict[str, str]
    """By the system's name, which of the `REFERENCES` it is."""
    order: list[str]
    """The names of the files and the references, as they were given."""
    past_obs: File | None
    """Separate obs, which may reach further back than any forecast."""
    asked: Asked
    split: Sequence[Hashable]
    by_area: bool
    start: np.datetime64 | None

    def __post_init__(self) -> None:
        everything = [*self.files, *filter(None, [self.past_obs])]
        self.places = matching.number_places(everything)
        self._changes = matching.changes_of_units(everything)
        matching.warn_of_other_things(self.files)
        splits.note_shadowed(self.split, [each.data for each in self.files])
        is_timed = any(has_lead(each.data.columns) for each in self.files)
        splits.check_has_lead(self.split, is_timed)
        if self.references and not is_timed:
            raise InputError(
                f"{listing(self.references.values())} may use only the obs that were known at the issue "
                "time, and no lead time was found. Give --lead."
            )
        self._columns = {name: self._with_column(name) for name in self.split if name not in splits.BUILT_IN}
        self._weigher = next((each for each in self.files if each.data.layout is not None), self.files[0])
        if self.by_area:
            self._weigher.data = with_areas(self._weigher.data)
        self._lead = matching.lead_for_the_rest(self.files)

    @property
    def systems(self) -> list[str]:
        by_name = {each.name: each.systems for each in self.files}
        return [system for name in self.order for system in by_name.get(name, [name])]

    def _with_column(self, name: Hashable) -> tuple[File, Hashable]:
        """The first file that has the column."""
        for file in self.files:
            if (column := splits.split_column(file.data, name)) is not None:
                file.data = with_variables(file.data, [column])
                return file, column
        source = self.files[0].data.source
        source.fail(
            f"--split takes {listing(splits.BUILT_IN)} or a {source.noun}; got {name!r}. {source.contents}"
        )

    def _passes(self) -> list[np.ndarray]:
        """Sets of places: the blocks of the first grid, if there is one."""
        grid = self._weigher
        if (layout := grid.data.layout) is None:
            rows = len(grid.data.source)  # type: ignore[arg-type]
            return np.array_split(np.arange(self.places), min(rows // _ROWS_PER_PASS + 1, self.places))
        from jaxpost._io.grids import plan

        results = 10 * len(self.systems) + 100 * bool(self.references)
        shape = plan.block_shape(grid.data.source, layout, results)  # type: ignore[arg-type]
        is_seen, passes = np.zeros(self.places + 1, bool), []
        for where in plan.places(layout, shape):
            places = grid.places_of_block(where)
            passes.append(places[~is_seen[places] & (places >= 0)])
            is_seen[places] = True
        return [each for each in passes if len(each)]

    def _batches(self, file: File, is_wanted: np.ndarray) -> Iterator[tuple[str, Batch]]:
        for name, batch in file.batches(is_wanted).items():
            batch = batch._replace(forecast=batch.forecast._replace(change=self._changes[file.name]))
            if self._lead is not None and not has_lead(file.data.columns):
                batch = batch._replace(
                    lead=np.full_like(batch.lead, self._lead), issued=batch.valid - self._lead
                )
            yield name, batch

    def _shared(self, batches: dict[str, Batch], offered: collections.Counter[str]) -> dict[str, Batch]:
        """The cases that all have. A scheme that forecasts nothing is left out, if its file has others."""
        given = {}
        for name, batch in batches.items():
            is_given = batch.forecast.is_given & (self.start is None or batch.valid >= self.start)
            offered[name] += int(is_given.sum())
            if is_given.any():
                given[name] = batch if is_given.all() else batch.take(np.flatnonzero(is_given))
        if not all(set(each.systems) & set(given) for each in self.files):
            return {}
        rows = matching.shared_rows(given)
        return {
            name: each if np.array_equal(rows[name], np.arange(len(each.rows))) else each.take(rows[name])
            for name, each in given.items()
            if len(rows[name])
        }

    def _one_pass(
        self, is_wanted: np.ndarray, offered: collections.Counter[str]
    ) -> tuple[sums.CardSums, details.Details] | None:
        read = map_threads(lambda file: list(self._batches(file, is_wanted)), self.files)
        batches = dict(entry for each in read for entry in each)
        if not (shared := self._shared(batches, offered)):
            return None

        def batch_of(file: File) -> Batch:
            return next(shared[name] for name in file.systems if name in shared)

        first, obs = batch_of(self.files[0]), matching.common_obs(shared, self.asked.thresholds)
        forecasts: dict[str, Forecast] = {name: each.forecast for name, each in shared.items()}
        for batch in shared.values():
            matching.warn_of_other_units(batch, obs)
        if self.references:
            earlier = [] if self.past_obs is None else dict(self._batches(self.past_obs, is_wanted)).values()
            past = PastObs(first, [*batches.values(), *earlier])
            forecasts |= {name: getattr(past, kind)() for name, kind in self.references.items()}
        weighed = batch_of(self._weigher)
        weights = row_areas(weighed.table)[weighed.rows] if self.by_area else None
        with computing(first.table.workload * len(forecasts)):
            cases = sums.scored_cases(obs, forecasts, self.asked, weights)
        if not len(cases.rows):
            return None
        groups = {}
        for name in self.split:
            if name in self._columns:
                owner = batch_of(self._columns[name][0])
                groups[name] = splits.of_column(owner.table, self._columns[name][1]).take(owner.rows)
            else:
                groups[name] = splits.of_times(name, first.valid, first.lead)
        return sums.card_sums(cases, first.issued, groups), details.details_of(first, cases, forecasts)

    def run(self, report: Report) -> Outcome:
        passes = self._passes()
        results: list[tuple[sums.CardSums, details.Details]] = []
        offered: collections.Counter[str] = collections.Counter()
        for done, places in enumerate(passes):
            report("compare", done / len(passes))
            is_wanted = np.zeros(self.places + 1, bool)
            is_wanted[places] = True
            results += filter(None, [self._one_pass(is_wanted, offered)])
        report("compare", 1.0)
        if not results:
            counts = listing(f"{name} {count:,}" for name, count in offered.items())
            raise InputError(
                "No case has an obs and a forecast from every system. Their forecasts at shared places "
                f"number: {counts}. Check that their valid times and leads agree"
                + ", and that there are earlier obs" * bool(self.references)
                + "."
            )
        # Where a scheme forecast nothing, no case is shared with it.
        most = max(len(each.by_run.columns) for each, _ in results)
        cards, extras = zip(*(each for each in results if len(each[0].by_run.columns) == most), strict=True)
        return Outcome(sums.merged(cards), details.merged(extras), dict(offered))
