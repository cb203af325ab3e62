"""Run a job on a table or a grid."""

import dataclasses
import functools
from typing import Any

from jaxpost._io import predictors
from jaxpost._io.method import Method
from jaxpost._io.opening import Input
from jaxpost._io.source import Table
from jaxpost._runtime.progress import Progress, reporting
from jaxpost.labelled._deferred import as_values
from jaxpost.labelled._job import Job
from jaxpost.labelled._outcome import Outcome, TableOutcome


def run(job: Job, data: Input, progress: Progress, later: dict[str, Any] | None = None) -> Outcome:
    """`later` holds further fields of the job, which may be `Deferred`."""
    job = dataclasses.replace(job, time_is_guessed=data.time_is_guessed)
    if isinstance(data.source, Table):
        job = dataclasses.replace(job, **as_values(later or {}))
        with reporting(progress) as report:
            return TableOutcome(job, job.run(data.source, data.columns, report), data.source.path)
    from jaxpost.labelled._grids.outcome import GridOutcome

    assert data.layout is not None
    return GridOutcome(job, data.source, data.layout, progress, later or {})


def rooted_predictors(data: Input, method: Method) -> Any:
    """The names of the predictors that take the transform or, on a lazy grid, a `Deferred` of them."""
    columns, undecided = data.columns, predictors.undecided(data.columns)
    if method.transform == "none" or not columns.extras:
        return ()
    decide = functools.partial(predictors.amounts, data.source.source, columns)
    if not undecided:
        return decide([])
    if isinstance(data.source, Table):
        values = {
            name: predictors.numbers(data.source, own[0], columns.missing) for name, own, _ in undecided
        }
        return decide([{name: predictors.value_range(each) for name, each in values.items()}])
    from jaxpost._io.grids.blocks import predictor_ranges
    from jaxpost.labelled._grids.survey import survey

    assert data.layout is not None
    return survey(
        "ranges", data.source, data.layout, [own[0] for _, own, _ in undecided], predictor_ranges, decide
    )
