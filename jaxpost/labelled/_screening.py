"""Leave an archive's gross errors out of what the calibrators see, and name them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpost._io.archive import Archive
from jaxpost._io.method import Method
from jaxpost._io.source import Rows, Table
from jaxpost.calibration import Calibrator, _gross
from jaxpost.labelled._screening_checks import Finding, in_user_units, without_gross_values
from jaxpost.labelled._screening_judges import Judge, Judging, Learning, Reference, unknown_reference

__all__ = [
    "Reference",
    "gross_obs",
    "screened",
    "screened_against",
    "screened_in_turn",
    "unknown_reference",
    "warn_of_gross_values",
]

_FIRST_ROWS = 10
_ROWS_TO_NAME = 25
_NEVER = np.iinfo(np.int64).min // 2
_TO_KEEP = "To keep such values, give --keep-gross-errors (keep_gross_errors=True in Python)."


def _warn(table: Rows, finding: Finding, fate: str) -> None:
    named = ""
    if isinstance(table, Table):  # a grid's blocks must share one text, to give one warning
        rows, every = np.flatnonzero(finding.rows), np.arange(len(table))
        places = [f"{table.place(every == row)} ({finding.shown(row)})" for row in rows[:_ROWS_TO_NAME]]
        more = f" and {len(rows) - len(places)} more" if len(rows) > len(places) else ""
        named = f": {', '.join(places)}{more}"
    table.warn(finding.rows, f"{finding.fault}{named}. Such a gross error {fate}")


def _left_out(judge: Judge, archive: Archive, method: Method, of: str = "training") -> Archive:
    archive, findings = without_gross_values(judge, archive, method)
    for finding in findings:
        fate = f"is left out of {of}" if finding.is_obs else "counts as missing"
        _warn(archive.table, finding, f"{fate}. {_TO_KEEP}")
    return archive


def screened(
    archive: Archive, method: Method, until: np.datetime64 | None = None
) -> tuple[Archive, Reference]:
    """For one fit. The rows up to `until` are judged by each other, and later rows are left as they are.

    The gross values are NaN in all that a calibrator sees, and `obs` stays as it was given.
    """
    time = archive.labels.time
    last = time.max() if until is None else until.astype(time.dtype)
    judge = Learning(archive, method, last.astype(np.int64), _FIRST_ROWS, time <= last)
    return _left_out(judge, archive, method), judge.reference


def screened_in_turn(
    archive: Archive, method: Method, start: np.datetime64 | None, calibrators: Sequence[Calibrator]
) -> Archive:
    """For a hindcast from `start` on. No forecast depends on a verdict that rests on a later obs."""
    labels, shares_rows = archive.labels, any(each.learns_across_series for each in calibrators)
    # A series' first rows may be judged by each other only if no forecast uses some before all are known.
    first_rows = 1 if shares_rows else max(min(_FIRST_ROWS, *(each.min_rows for each in calibrators)), 1)
    known_until: Any = _NEVER
    if start is not None:
        lead = np.empty(labels.series.max() + 1, np.int64)
        lead[labels.series] = np.maximum(labels.lead.view(np.int64), 1)
        known_until = start.astype(labels.time.dtype).astype(np.int64) - (lead.max() if shares_rows else lead)
    judge = Learning(archive, method, known_until, first_rows, True)
    return _left_out(judge, archive, method, "training and of the summary")


def screened_against(archive: Archive, method: Method, reference: Reference) -> Archive:
    """For new data, with a row of `reference` for each of the archive's series. Each row is judged alone."""
    return _left_out(Judging(archive, method, reference), archive, method)


def gross_obs(
    obs: np.ndarray, mean: np.ndarray, spread: np.ndarray | None, reference: Reference
) -> np.ndarray:
    """The verdict of `screened_against` on flat, transformed arrays, with a row of `reference` for each."""
    power, lower, upper = reference.scale.T.astype(float)
    with np.errstate(over="ignore", invalid="ignore"):
        obs, (mean, spread) = in_user_units(obs, None, power == 2)[0], in_user_units(mean, spread, power == 2)
        mean = np.where(mean < lower, lower, np.where(mean > upper, upper, mean))
        return _gross.gross_obs(obs, mean, spread, reference.obs, reference.errors, np.fmax(lower, 0))


def warn_of_gross_values(archive: Archive) -> None:
    """Name the gross values of an archive that was read with no transform, and leave them in."""
    method, last = Method(), archive.labels.time.view(np.int64).max()
    _, findings = without_gross_values(Learning(archive, method, last, _FIRST_ROWS, True), archive, method)
    for finding in findings:
        fate = "is scored as it is. Mend it, or declare a code with --missing (missing= in Python)."
        _warn(archive.table, finding, fate)
