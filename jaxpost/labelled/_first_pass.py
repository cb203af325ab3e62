"""On a large grid, a join learns from a sample of the cells before any block is forecast."""

import dataclasses
import functools
from typing import Any

import numpy as np

from jaxpost._io.columns import Columns
from jaxpost._io.inputs import Input
from jaxpost._io.source import Rows
from jaxpost._io.values import numbered
from jaxpost._runtime.progress import Progress, Report
from jaxpost._scenarios.history import concatenated
from jaxpost.labelled._deferred import Deferred
from jaxpost.labelled._job import Job, Part
from jaxpost.labelled._joining import Joining
from jaxpost.labelled._run import run
from jaxpost.labelled._run_rows import run_rows


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class _ListPlaces(Job):
    """Those that are not masked."""

    title = "places"

    def run(self, table: Rows, columns: Columns, report: Report) -> Part:
        return Part(found=np.unique(run_rows(table, columns, table.labels).place))


def _all_places(joining: Joining, parts: list[Part]) -> tuple[np.ndarray, np.ndarray]:
    ids = np.unique(np.concatenate([part.found for part in parts if part.found is not None]))
    return ids, joining.sample_of(ids)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class _Rehearse(Job):
    """Forecast the sample's past, as the main job would."""

    title = "sample"

    main: Any = None
    places: Any = None

    def run(self, table: Rows, columns: Columns, report: Report) -> Part:
        (ids, sample), series, histories = self.places, table.labels.series, {}
        is_sampled = np.isin(run_rows(table, columns, table.labels).place, sample)
        if len(rows := np.flatnonzero(np.isin(series, series[is_sampled]))):
            few: Any = table.take(rows)
            few = dataclasses.replace(few, labels=few.labels._replace(series=numbered(series[rows])))
            histories = self.main.histories(few, columns)
        return Part(found=(ids, histories))


def _taught(joining: Joining, source: str, parts: list[Part]) -> Joining:
    found = [part.found for part in parts if part.found is not None]
    ids, histories = found[0][0], [each for _, each in found if each]
    lessons = {
        name: joining.learn(source, concatenated([each[name] for each in histories]), ids)
        for name in histories[0]
    }
    return dataclasses.replace(joining, lessons=lessons)


def _completed(job: Job, later: dict[str, Any]) -> Any:
    """The job with its `later` fields, or a `Deferred` of it."""
    if not any(isinstance(each, Deferred) for each in later.values()):
        return dataclasses.replace(job, **later)
    from jaxpost.labelled._grids import tasks

    return Deferred(lambda fields: tasks.replaced(job, fields), later)


def with_lessons(job: Job, data: Input, progress: Progress, later: dict[str, Any]) -> dict[str, Any]:
    """The job's `later` fields, with the lessons that its blocks need, if they need any."""
    if job.joining is None or not job.joining.learns or job.needs_all_cells:
        return later
    places = run(_ListPlaces(), data, progress).reduced(functools.partial(_all_places, job.joining))
    rehearsal = run(_Rehearse(), data, progress, {"main": _completed(job, later), "places": places})
    return later | {"joining": rehearsal.reduced(functools.partial(_taught, job.joining, data.source.source))}
