"""Run a job on a table or a grid."""

import dataclasses
import functools
from typing import Any

import numpy as np

from jaxpost._io import amounts, predictors
from jaxpost._io.inputs import Input
from jaxpost._io.method import Method
from jaxpost._io.row_times import read_times
from jaxpost._io.source import Table
from jaxpost._runtime.progress import Progress, reporting
from jaxpost.labelled._deferred import as_values
from jaxpost.labelled._job import Job
from jaxpost.labelled._outcome import Outcome, TableOutcome
from jaxpost.labelled._sites import positions_of


def run(job: Job, data: Input, progress: Progress, later: dict[str, Any] | None = None) -> Outcome:
    """`later` holds further fields of the job, which may be `Deferred`."""
    if job.needs_all_cells:
        job = dataclasses.replace(job, positions=positions_of(data))
    outcome = _outcome(dataclasses.replace(job, time_is_guessed=data.time_is_guessed), data, progress, later)
    outcome.inputs = data.files
    return outcome


def _outcome(job: Job, data: Input, progress: Progress, later: dict[str, Any] | None) -> Outcome:
    if isinstance(data.source, Table):
        job = dataclasses.replace(job, **as_values(later or {}))
        with reporting(progress) as report:
            return TableOutcome(job, job.run(data.source, data.columns, report), data.source.path)
    from jaxpost.labelled._grids.outcome import GridOutcome

    assert data.layout is not None
    return GridOutcome(job, data.source, data.layout, progress, later or {})


def rooted_predictors(data: Input, method: Method, until: np.datetime64 | None) -> Any:
    """The names of the predictors that take the transform or, on a lazy grid, a `Deferred` of them.

    The rows up to `until` decide that, or else all.
    """
    source, columns, undecided = data.source, data.columns, amounts.undecided(data.columns)
    if method.transform == "none" or not columns.extras:
        return ()
    decide, until = (
        functools.partial(amounts.amounts, source.source, columns),
        np.datetime64("NaT", "m") if until is None else until,
    )
    if not undecided:
        return decide([])
    if isinstance(source, Table):
        early = read_times(source, columns)[0] <= until
        values = {name: predictors.numbers(source, each, columns.missing) for name, each in undecided.items()}
        return decide([{name: amounts.extent(each, early) for name, each in values.items()}])
    from jaxpost._io.grids.blocks import predictor_extents
    from jaxpost.labelled._grids.survey import survey

    assert data.layout is not None
    look = functools.partial(predictor_extents, until)
    return survey("extents", source, data.layout, list(undecided.values()), look, decide)
