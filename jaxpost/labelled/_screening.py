"""Leave an archive's gross errors out of what the calibrators see, and name them."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpost._io.archive import Archive
from jaxpost._io.method import Method
from jaxpost._io.moments import moments
from jaxpost._io.source import Table, listing
from jaxpost.calibration import Calibrator, _gross
from jaxpost.calibration._gross_stages import in_order, stages
from jaxpost.distributions import Ensemble, Normal

_FIRST_ROWS = 10
_ROWS_TO_NAME = 25
_NEVER = np.iinfo(np.int64).min // 2
_MEAN, _SPREAD = 0, 1  # in `Reference.inputs`, where the predictors follow
# A forecast that is left out cannot be calibrated, so it must be much further out than a predictor.
_SLACK_OF_MEAN, _SLACK_OF_SPREAD = 10.0, 2.0
_TO_KEEP = "To keep such values, give --keep-gross-errors (keep_gross_errors=True in Python)."


class Reference(NamedTuple):
    """What is usual in each series. Each array is float32, and NaN throughout for an unknown series."""

    obs: np.ndarray
    """(series, 6)"""
    errors: np.ndarray
    """(series, 6)"""
    inputs: np.ndarray
    """(series, 2 + predictors, 6): the mean, the spread, and the predictors in sorted order."""
    differences: np.ndarray
    """(series, predictors, 6): of each predictor from the forecast."""
    scale: np.ndarray
    """(series, 2): the power that undoes the transform, and the value of a dry day."""


def unknown_reference(series: int, predictors: int = 0) -> Reference:
    """Only plain codes are gross against it. Give the number of `predictors` to join it to another."""
    shapes = (6,), (6,), (2 + predictors, 6), (predictors, 6), (2,)
    return Reference(*(np.full((series, *shape), np.nan, np.float32) for shape in shapes))


def _dry(method: Method) -> float:
    return max(method.lower, 0.0)


def _in_user_units(mean: np.ndarray, spread: Any, is_rooted: Any) -> tuple[np.ndarray, Any]:
    """Of roots, the square of the mean, and how far one standard deviation above the mean is from that."""
    if not np.any(is_rooted):
        return mean, spread
    wider = None if spread is None else np.where(is_rooted, spread * (2 * mean + spread), spread)
    return np.where(is_rooted, mean**2, mean), wider


class _Learning:
    """Judges each row by the rows before it, and fills in the `reference`."""

    def __init__(
        self, archive: Archive, method: Method, known_until: Any, first_rows: int, seen: Any
    ) -> None:
        """The obs up to `known_until`, which may differ by series, are all known before any forecast."""
        self._series, self._minutes = archive.labels.series, archive.labels.time.view(np.int64)
        self._count, self._first_rows, self._dry = int(self._series.max()) + 1, first_rows, _dry(method)
        self._known_until = np.broadcast_to(known_until, self._count)
        self._order, self._seen = in_order(self._series, self._minutes), seen & ~archive.misdated
        # No verdict on a forecast may depend on an obs, not even on whether there is one.
        self._forecast = self._seen & ~np.isnan(archive.mean)
        self._stages = self._stages_of(self._forecast)
        self.reference = unknown_reference(self._count, len(archive.predictors))
        self.reference.scale[:] = 1 + (method.transform == "sqrt"), self._dry

    def _stages_of(self, present: np.ndarray) -> Any:
        rows = self._order if present.all() else self._order[present[self._order]]
        return stages(rows, self._series, self._minutes, self._first_rows, self._known_until)

    def members(self, ensemble: _gross.Members, inputs: list[int]) -> tuple[np.ndarray, np.ndarray]:
        rows, flags, usual = _gross.find_gross_members(ensemble, self._stages, self._count, self._dry)
        self.reference.inputs[:, inputs] = usual
        return rows, flags

    def column(self, values: np.ndarray, input_number: int, slack: float) -> np.ndarray:
        gross, usual = _gross.find_out_of_range(values, self._stages, self._count, slack)
        self.reference.inputs[:, input_number] = usual
        return gross

    def strays(self, values: np.ndarray, mean: np.ndarray, input_number: int) -> np.ndarray:
        found = _gross.find_stray_predictors(values, mean, self._stages, self._count)
        gross, self.reference.differences[:, input_number - 2] = found
        return gross

    def obs(self, obs: np.ndarray, mean: np.ndarray, spread: Any) -> np.ndarray:
        complete = self._seen & ~np.isnan(obs + mean + (0 if spread is None else spread))
        own = self._stages if np.array_equal(complete, self._forecast) else self._stages_of(complete)
        found = _gross.find_gross_obs(obs, mean, spread, own, self._count, self._dry)
        gross, self.reference.obs[:], self.reference.errors[:] = found
        return gross


class _Judging:
    """Judges each row by a `Reference` alone."""

    def __init__(self, archive: Archive, method: Method, reference: Reference) -> None:
        self._series, self._dry = archive.labels.series, _dry(method)
        if reference.inputs.shape[1] != 2 + len(archive.predictors):
            unknown = unknown_reference(len(reference.inputs), len(archive.predictors))
            unknown.inputs[:, :2] = reference.inputs[:, :2]
            reference = reference._replace(inputs=unknown.inputs, differences=unknown.differences)
        self._reference = reference

    def members(self, ensemble: _gross.Members, inputs: list[int]) -> tuple[np.ndarray, np.ndarray]:
        return _gross.gross_members(ensemble, self._series, self._reference.inputs[:, inputs], self._dry)

    def column(self, values: np.ndarray, input_number: int, slack: float) -> np.ndarray:
        return _gross.out_of_range(values, self._series, self._reference.inputs[:, input_number], slack)

    def strays(self, values: np.ndarray, mean: np.ndarray, input_number: int) -> np.ndarray:
        usual = self._reference.inputs[:, input_number], self._reference.differences[:, input_number - 2]
        return _gross.stray_predictors(values, mean, self._series, *usual)

    def obs(self, obs: np.ndarray, mean: np.ndarray, spread: Any) -> np.ndarray:
        usual = self._reference.obs[self._series], self._reference.errors[self._series]
        return _gross.gross_obs(obs, mean, spread, *usual, self._dry)


_Judge = _Learning | _Judging


class _Finding(NamedTuple):
    rows: np.ndarray
    """Flags."""
    fault: str
    shown: Callable[[int], str]
    """The values at fault in a row."""
    is_obs: bool = False


def _blanked(values: np.ndarray, gross: np.ndarray) -> np.ndarray:
    return np.where(gross, np.nan, values) if gross.any() else values


def _showing(values: np.ndarray) -> Callable[[int], str]:
    return lambda row: f"{values[row]:.7g}"


def _check_members(
    judge: _Judge,
    ensemble: Sequence[Any],
    inputs: list[int],
    is_rooted: bool,
    names: Sequence[Any],
    title: str,
) -> tuple[Sequence[Any], list[_Finding]]:
    """`ensemble` holds the members, their mean and their spread. They come back without the gross members."""
    (members, mean, spread), power = ensemble, 1 + is_rooted
    given = _gross.Members(
        lambda rows: members[rows].T ** power, members.shape[1], *_in_user_units(mean, spread, is_rooted)
    )
    rows, flags = judge.members(given, inputs)
    if not len(rows):
        return ensemble, []
    kept, mean, spread, flagged = members.copy("K"), mean.copy(), spread.copy(), np.zeros(len(mean), bool)
    kept[rows], flagged[rows] = np.where(flags, np.nan, members[rows]), True
    mean[rows], spread[rows] = moments(kept[rows])

    def shown(row: int) -> str:
        first = int((np.isnan(kept[row]) & ~np.isnan(members[row])).argmax())
        name = f"{names[first]} = " if len(names) == members.shape[1] else ""
        return f"{name}{members[row, first] ** power:.7g}"

    fault = f"a member{title} is too far from the others, or from all earlier ones, to be right"
    return (kept, mean, spread), [_Finding(flagged, fault, shown)]


def _check_column(
    judge: _Judge, values: np.ndarray, input_number: int, slack: float, title: str
) -> tuple[np.ndarray, list[_Finding]]:
    gross, fault = (
        judge.column(values, input_number, slack),
        f"{title} is too far from its other values to be right",
    )
    return gross, [_Finding(gross, fault, _showing(values))] if gross.any() else []


def _check_forecast(judge: _Judge, archive: Archive, is_rooted: bool) -> tuple[Archive, list[_Finding]]:
    columns, raw, members = archive.columns, archive.raw, archive.members
    if members is not None and archive.spread is not None:
        ensemble = members, archive.mean, archive.spread
        checked, findings = _check_members(
            judge, ensemble, [_MEAN, _SPREAD], is_rooted, columns.forecasts, ""
        )
        members, mean, spread = checked
    else:
        values, title = _in_user_units(archive.mean, None, is_rooted)[0], repr(str(columns.forecasts[0]))
        gross, findings = _check_column(judge, values, _MEAN, _SLACK_OF_MEAN, f"the forecast {title}")
        mean, spread = _blanked(archive.mean, gross), archive.spread
        if spread is None:
            members = mean[:, None]
        else:
            title = f"the standard deviation {str(columns.sd)!r}"
            gross, more = _check_column(judge, spread, _SPREAD, _SLACK_OF_SPREAD, title)
            spread, findings = _blanked(spread, gross), findings + more
    if not findings:
        return archive, []
    if members is None:
        raw = Normal(mean, spread)
    else:
        assert isinstance(raw, Ensemble)
        raw = Ensemble(np.where(np.isnan(members), np.nan, raw.members) if is_rooted else members)
    return dataclasses.replace(archive, raw=raw, members=members, mean=mean, spread=spread), findings


def _check_predictors(judge: _Judge, archive: Archive, mean: np.ndarray) -> tuple[Archive, list[_Finding]]:
    predictors, findings = dict(archive.predictors), []
    numbers = {name: number for number, name in enumerate(sorted(predictors), 2)}
    for extra in archive.columns.extras:
        names, is_rooted = extra.predictors, extra.name in archive.rooted
        if extra.is_model:
            ensemble = archive.other_members[extra.name], *(predictors[name] for name in names)
            inputs, title = [numbers[name] for name in names], f" of {extra.name!r}"
            checked, found = _check_members(judge, ensemble, inputs, is_rooted, extra.columns, title)
            predictors |= dict(zip(names, checked[1:], strict=True))
            findings += found
        name = names[0]  # of another model, the mean, which is gross where all members are alike and wrong
        values = _in_user_units(predictors[name], None, is_rooted)[0]
        gross, found = _check_column(judge, values, numbers[name], 1.0, f"the predictor {name!r}")
        if (strays := judge.strays(_blanked(values, gross), mean, numbers[name])).any():
            fault = f"the predictor {name!r} is too far from the forecast, which it follows elsewhere"
            found.append(_Finding(strays, fault, _showing(values)))
        predictors[name] = _blanked(predictors[name], gross | strays)
        findings += found
    return dataclasses.replace(archive, predictors=predictors), findings


def _check_obs(judge: _Judge, archive: Archive, is_rooted: bool) -> tuple[Archive, list[_Finding]]:
    obs, (mean, spread) = archive.obs, _in_user_units(archive.mean, archive.spread, is_rooted)
    if not (gross := judge.obs(obs, mean, spread)).any():
        return archive, []
    fault = "the obs and the forecast are too far apart for both to be right"
    finding = _Finding(gross, fault, lambda row: f"obs {obs[row]:.7g}, forecast {mean[row]:.4g}", is_obs=True)
    return dataclasses.replace(archive, transformed_obs=_blanked(archive.transformed_obs, gross)), [finding]


def _check(judge: _Judge, archive: Archive, method: Method) -> tuple[Archive, list[_Finding]]:
    is_rooted = method.transform == "sqrt"
    with np.errstate(over="ignore", invalid="ignore"):  # the square of a gross value may overflow
        archive, of_forecast = _check_forecast(judge, archive, is_rooted)
        archive, of_predictors = _check_predictors(
            judge, archive, _in_user_units(archive.mean, None, is_rooted)[0]
        )
        archive, of_obs = _check_obs(judge, archive, is_rooted)
    return archive, of_obs + of_forecast + of_predictors


def _warn(archive: Archive, findings: list[_Finding], fate_of_obs: str, fate: str, cure: str) -> None:
    table = archive.table
    for finding in findings:
        named = ""
        if isinstance(table, Table):  # a grid's blocks must share one text, to give one warning
            rows, every = np.flatnonzero(finding.rows), np.arange(len(table))
            places = [f"{table.place(every == row)} ({finding.shown(row)})" for row in rows[:_ROWS_TO_NAME]]
            named = ": " + listing(places + [""] * (len(rows) - len(places)), _ROWS_TO_NAME)
        table.warn(finding.rows, f"{finding.fault}{named}. {fate_of_obs if finding.is_obs else fate} {cure}")


def _left_out(judge: _Judge, archive: Archive, method: Method, of: str = "training") -> Archive:
    archive, findings = _check(judge, archive, method)
    fates = f"Such a gross error is left out of {of}.", "Such a gross error counts as missing."
    _warn(archive, findings, *fates, _TO_KEEP)
    return archive


def screened(
    archive: Archive, method: Method, until: np.datetime64 | None = None
) -> tuple[Archive, Reference]:
    """For one fit. The rows up to `until` are judged by each other, and later rows are left as they are.

    The gross values are NaN in all that a calibrator sees, and `obs` stays as it was given.
    """
    time = archive.labels.time
    last = time.max() if until is None else until.astype(time.dtype)
    judge = _Learning(archive, method, last.astype(np.int64), _FIRST_ROWS, time <= last)
    return _left_out(judge, archive, method), judge.reference


def screened_in_turn(
    archive: Archive, method: Method, start: np.datetime64 | None, calibrators: Sequence[Calibrator]
) -> Archive:
    """For a hindcast from `start` on. No forecast depends on a verdict that rests on a later obs."""
    labels, known_until = archive.labels, _NEVER
    shares_rows = any(each.learns_across_series for each in calibrators)
    first_rows = 1 if shares_rows else max(min(_FIRST_ROWS, *(each.min_rows for each in calibrators)), 1)
    if start is not None:
        lead = np.empty(labels.series.max() + 1, np.int64)
        lead[labels.series] = np.maximum(labels.lead.view(np.int64), 1)
        known_until = start.astype(labels.time.dtype).astype(np.int64) - (lead.max() if shares_rows else lead)
    judge = _Learning(archive, method, known_until, first_rows, True)
    return _left_out(judge, archive, method, "training and of the summary")


def screened_against(archive: Archive, method: Method, reference: Reference) -> Archive:
    """For new data, with a row of `reference` for each of the archive's series. Each row is judged alone."""
    return _left_out(_Judging(archive, method, reference), archive, method)


def gross_obs(
    obs: np.ndarray, mean: np.ndarray, spread: np.ndarray | None, reference: Reference
) -> np.ndarray:
    """The verdict of `screened_against` on flat, transformed arrays, with a row of `reference` for each."""
    is_rooted, dry = reference.scale[:, 0] == 2, np.nan_to_num(reference.scale[:, 1])
    with np.errstate(over="ignore", invalid="ignore"):
        obs, forecast = _in_user_units(obs, None, is_rooted)[0], _in_user_units(mean, spread, is_rooted)
        return _gross.gross_obs(obs, *forecast, reference.obs, reference.errors, dry)


def warn_of_gross_values(archive: Archive) -> None:
    """Name the gross values of an archive that was read with no transform, and leave them in."""
    method, last = Method(), archive.labels.time.view(np.int64).max()
    _, findings = _check(_Learning(archive, method, last, _FIRST_ROWS, True), archive, method)
    fate = "Such a gross error is scored as it is."
    _warn(archive, findings, fate, fate, "Mend it, or declare a code with --missing (missing= in Python).")
