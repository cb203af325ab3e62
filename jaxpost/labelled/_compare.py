"""Compare forecasting systems, whoever made them, in one scorecard."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from jaxpost._io.columns import as_tuple
from jaxpost._io.forms.form import Form
from jaxpost._io.observations.joining import opened_obs
from jaxpost._io.opening import Data, Given
from jaxpost._io.options import input_options
from jaxpost._io.output import check_card_output, write_table
from jaxpost._io.source import InputError, listing
from jaxpost._io.times import single_time
from jaxpost._runtime.progress import Progress, reporting
from jaxpost._runtime.threads import map_threads
from jaxpost.labelled._forecasts import check_thresholds
from jaxpost.labelled._judging import splits
from jaxpost.labelled._judging.contest import Contest, Outcome
from jaxpost.labelled._judging.forecasts import Asked
from jaxpost.labelled._judging.matching import changes_of_units, common_units
from jaxpost.labelled._judging.options import open_file, suited_options
from jaxpost.labelled._judging.references import REFERENCES
from jaxpost.labelled._judging.scorecard import Scorecard, quantile_excess, quantile_note
from jaxpost.labelled._judging.sums import CASES
from jaxpost.labelled._judging.systems import File

_FAIR_EXCESS = 0.02
_T = TypeVar("_T")
Each: TypeAlias = _T | Mapping[str | None, _T] | None
"""One value for every system that it suits, or a value for each system by its name."""


class Comparison:
    """What `compare` found."""

    def __init__(self, contest: Contest, outcome: Outcome) -> None:
        self._files, self._details, self._offered = contest.files, outcome.details, outcome.offered
        scored = set(outcome.sums.by_run.columns.get_level_values(0))
        self._left_out = [name for name in contest.systems if name not in scored]
        self._card = Scorecard(
            outcome.sums, [name for name in contest.systems if name in scored], contest.asked
        )

    @functools.cached_property
    def scorecard(self) -> pd.DataFrame:
        """A row for each `system`, `score` and group of the split.

        The other columns are the number of `cases`, the score's mean `value`, the `skill`
        `1 − value / the reference's value`, and the `lower` and `upper` end of its 95% interval.
        """
        return self._card.by_group.drop(columns="marked")

    @functools.cached_property
    def overall(self) -> pd.DataFrame:
        """The scorecard of all cases together, with no split."""
        return self._card.overall.drop(columns="marked")

    @property
    def significant(self) -> pd.Series:
        """For each row of the `scorecard`, whether its skill passes a false discovery rate of 5%."""
        return self._card.by_group["marked"].rename("significant")

    @property
    def events(self) -> pd.DataFrame:
        """For each threshold and system: the event's frequency, the parts of the Brier score, and the hit
        rate and false alarm ratio of a warning that is given at a probability of one half or more."""
        return self._card.events

    @property
    def cases(self) -> pd.DataFrame:
        """For each system that came from a file, its `forecasts`, those `scored`, and those `lost`.

        A forecast is lost if it has no obs, or another system has none for that case. Places that another
        system lacks altogether are not counted.
        """
        table = pd.DataFrame({"forecasts": self._offered, "scored": int(self._card.sums.by_run[CASES].sum())})
        table = table.drop(self._left_out, errors="ignore").rename_axis("system")
        return table.assign(lost=table["forecasts"] - table["scored"])

    @property
    def notes(self) -> list[str]:
        """What was left out, and why."""
        notes = [
            f"{name} is left out, as it gives none of these scores for the shared cases."
            for name in self._left_out
        ]
        if len(lost := self.cases["lost"].loc[lambda each: each > 0]):
            counts = listing(f"{name} lost {count:,}" for name, count in lost.items())
            notes.append(f"Only the cases that have an obs and every system's forecast are scored: {counts}.")
        known = [np.unique(each.numbers[each.numbers >= 0]) for each in self._files]
        shared = functools.reduce(np.intersect1d, known)
        for file in self._files:
            if count := int((~np.isin(file.numbers, shared)).sum()):
                notes.append(
                    f"{file.name} has {count:,} of its {len(file.numbers):,} places to itself, and those "
                    "are not scored."
                )
        if len({each.units for each in self._files} - {None}) > 1:
            notes.append(f"The scores and thresholds are in {common_units(self._files)}.")
        levels = {each.name: each.form.levels for each in self._files if each.form.levels}
        return [*notes, *self._card.notes, *(quantile_note(*each) for each in levels.items())]

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the `scorecard` as CSV or Parquet. It appears only once it is complete."""
        check_card_output(Path(path), *(name for each in self._files for name in each.data.files))
        write_table(self.scorecard, Path(path))


def _entries(systems: Any) -> tuple[dict[str, Any], dict[str, str]]:
    """The files and the references, by the systems' names."""
    if not isinstance(systems, Mapping):
        raise TypeError(
            f"systems must map names to forecasts, as in {{'old': old, 'new': new}}; got "
            f"{type(systems).__name__}"
        )
    named = {str(name): each for name, each in systems.items()}
    references = {name: each for name, each in named.items() if isinstance(each, str) and each in REFERENCES}
    if len(named) < 2 or len(references) == len(named) or not all(named):
        raise InputError(
            f"compare takes two named systems or more, of which one may be {' or '.join(REFERENCES)}. To "
            "score one forecast alone, use verify."
        )
    return {name: each for name, each in named.items() if name not in references}, references


def _asked(files: Sequence[File], references: int, thresholds: Sequence[float]) -> Asked:
    """With no thresholds, a system that has only probabilities brings its own."""
    changes = changes_of_units(files)
    own = [
        float(f"{round(changes[file.name](each.threshold), 12):.7g}") + 0.0
        for file in files
        for each in file.form.events
    ]
    sets = [frozenset(round(each, 9) for each in file.form.levels if 0 < each < 1) for file in files]
    quantiles = [each for each in sets if each]
    are_alike = len(set(sets)) == 1 and not references
    return Asked(
        tuple(dict.fromkeys(map(float, thresholds or sorted(own)))),
        tuple(sorted(frozenset.intersection(*quantiles))) if quantiles else (),
        are_alike or all(abs(quantile_excess(list(each))) < _FAIR_EXCESS for each in quantiles),
    )


def _past_obs(first: File, given: Given) -> File | None:
    if given.observations is None:
        return None
    obs = opened_obs(first.data, given.observations, given.columns)
    groups = (
        []
        if obs.layout is not None
        else [name for name in map(obs.source.find, first.groups) if name is not None]
    )
    columns = (obs.layout or obs).columns
    columns = dataclasses.replace(
        columns, forecast=obs.columns.obs, obs=None, by=[*columns.by, *groups], runs=()
    )
    return File("the obs", obs.with_columns(columns), Form("obs"))


def compare(
    systems: Mapping[str, "Data"],
    *,
    observations: "Data | None" = None,
    thresholds: Sequence[float] = (),
    split: Hashable | Sequence[Hashable] = (),
    area_weights: bool = False,
    start: Any = None,
    obs: Each[Hashable] = None,
    time: Each[Hashable] = None,
    issue_time: Each[Hashable] = None,
    lead: Any = None,
    members: Each[str | Sequence[Hashable]] = None,
    member_id: Each[Hashable] = None,
    mean: Each[Hashable] = None,
    sd: Each[Hashable] = None,
    forecast: Each[Hashable] = None,
    quantile_columns: Each[str | Sequence[Hashable]] = None,
    probability_columns: Each[str | Sequence[Hashable]] = None,
    parameter_columns: Each[str | Sequence[Hashable]] = None,
    family: Any = None,
    lower: Each[float] = None,
    upper: Each[float] = None,
    transform: Each[str] = None,
    by: Each[Hashable | Sequence[Hashable]] = None,
    coords: Each[str | Sequence[Hashable]] = None,
    missing: Each[float | str | Sequence[float | str]] = None,
    date_order: Each[str] = None,
    encoding: Each[str] = None,
    sheet: Each[str] = None,
    progress: Progress = False,
) -> Comparison:
    """Score several systems on the cases that they share, each against the first.

    Cases are matched by place, valid time and lead. The skill's interval resamples whole runs in blocks of
    time, and so allows for errors that places share and that last for days.

    Args:
        systems: By name, a DataFrame, a Dataset or paths, in any form that `verify` reads. The text
            "climatology" or "persistence" makes that reference from the obs. The first is the reference.
        observations: The obs for all systems. Without this, any of the systems may bring them.
        thresholds: For each, give the Brier score of exceeding it, and the CRPS of the values above it.
        split: Give a row for each group of these: "lead", the valid time's "month", "season", "hour" or
            "year", or a column.
        area_weights: Weigh each cell of a grid by its area.
        start: Score the cases from this valid time on.
        progress: As in `hindcast`.

    The other arguments are those of `verify`. One that names columns applies to each system that has them.
    A dict gives a value for each system by its name, and under None for the rest.

    Returns:
        The scorecard, and notes on what was left out.

    Raises:
        InputError: If a system cannot be read, the systems share no case, or their obs disagree.

    Example:
        >>> days = pd.date_range("2025-01-01", periods=30)
        >>> old = pd.DataFrame({"valid": days, "obs": 10.0, "forecast": 12.0})
        >>> card = jp.labelled.compare({"old": old, "new": old.assign(forecast=10.5)}).scorecard
        >>> print(card[["system", "value", "skill"]].to_string(index=False))
        system  value  skill
           old    2.0   0.00
           new    0.5   0.75
    """
    options = input_options("compare", locals())
    entries, references = _entries(systems)
    check_thresholds(thresholds := as_tuple(thresholds))
    split, start = splits.split_names(split), None if start is None else single_time(start, "--from")
    opened = dict(
        zip(entries, map_threads(functools.partial(open_file, options), list(entries.items())), strict=True)
    )
    own = suited_options(opened, options)
    files = [File.of(name, given, own[name]) for name, given in opened.items()]
    if all(each.data.columns.obs is None for each in files):
        source = files[0].data.source
        source.fail(
            f"no system has obs. Name them with --obs, or give a file with --observations. {source.contents}"
        )
    with contextlib.ExitStack() as stack, reporting(progress) as report:
        for file in files:
            stack.callback(file.close)
        contest = Contest(
            files=files,
            references=references,
            order=list(map(str, systems)),
            past_obs=_past_obs(files[0], opened[files[0].name]) if references else None,
            asked=_asked(files, len(references), thresholds),
            split=split,
            by_area=area_weights,
            start=start,
        )
        return Comparison(contest, contest.run(report))
