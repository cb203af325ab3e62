"""Check an archive's forecasts, then its predictors, then its obs, and blank the gross values."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpost._io.archive import Archive, raw_normal
from jaxpost._io.method import Method
from jaxpost._io.moments import moments
from jaxpost.calibration import _gross
from jaxpost.distributions import Ensemble
from jaxpost.labelled._screening_judges import Judge

_MEAN, _SPREAD = 0, 1  # in `Reference.inputs`, where the predictors follow
# A forecast that is left out cannot be calibrated, so it must be much further out than a predictor.
_SLACK_OF_MEAN, _SLACK_OF_SPREAD = 10.0, 2.0


def in_user_units(mean: np.ndarray, spread: Any, is_rooted: Any) -> tuple[np.ndarray, Any]:
    """Of roots, the square of the mean, and how far one standard deviation above the mean is from that."""
    if not np.any(is_rooted):
        return mean, spread
    wider = None if spread is None else np.where(is_rooted, spread * (2 * mean + spread), spread)
    return np.where(is_rooted, mean**2, mean), wider


class Finding(NamedTuple):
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
    judge: Judge,
    ensemble: Sequence[Any],
    inputs: list[int],
    is_rooted: bool,
    names: Sequence[Any],
    title: str,
) -> tuple[Sequence[Any], list[Finding]]:
    """`ensemble` holds the members, their mean and their spread. They come back without the gross members."""
    (members, mean, spread), power = ensemble, 1 + is_rooted
    given = _gross.Members(
        lambda rows: members[rows].T ** power, members.shape[1], *in_user_units(mean, spread, is_rooted)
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
    return (kept, mean, spread), [Finding(flagged, fault, shown)]


def _check_column(
    judge: Judge, values: np.ndarray, input_number: int, slack: float, title: str
) -> tuple[np.ndarray, list[Finding]]:
    gross, fault = (
        judge.column(values, input_number, slack),
        f"{title} is too far from its other values to be right",
    )
    return gross, [Finding(gross, fault, _showing(values))] if gross.any() else []


def _check_forecast(judge: Judge, archive: Archive, method: Method) -> tuple[Archive, list[Finding]]:
    is_rooted = method.transform == "sqrt"
    columns, raw, members = archive.columns, archive.raw, archive.members
    if members is not None and archive.spread is not None:
        ensemble = members, archive.mean, archive.spread
        checked, findings = _check_members(
            judge, ensemble, [_MEAN, _SPREAD], is_rooted, columns.forecasts, ""
        )
        members, mean, spread = checked
    else:
        values, title = in_user_units(archive.mean, None, is_rooted)[0], repr(str(columns.forecasts[0]))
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
        assert spread is not None
        raw = raw_normal(mean, spread, method)
    else:
        assert isinstance(raw, Ensemble)
        kept: Any = np.where(np.isnan(members), np.nan, raw.members)
        raw = Ensemble(kept)
    return dataclasses.replace(archive, raw=raw, members=members, mean=mean, spread=spread), findings


def _check_predictors(judge: Judge, archive: Archive, mean: np.ndarray) -> tuple[Archive, list[Finding]]:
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
        values = in_user_units(predictors[name], None, is_rooted)[0]
        gross, found = _check_column(judge, values, numbers[name], 1.0, f"the predictor {name!r}")
        if (strays := judge.strays(_blanked(values, gross), mean, numbers[name])).any():
            fault = f"the predictor {name!r} is too far from the forecast, which it follows elsewhere"
            found.append(Finding(strays, fault, _showing(values)))
        predictors[name] = _blanked(predictors[name], gross | strays)
        findings += found
    return dataclasses.replace(archive, predictors=predictors), findings


def _check_obs(judge: Judge, archive: Archive, method: Method) -> tuple[Archive, list[Finding]]:
    obs, (mean, spread) = archive.obs, in_user_units(archive.mean, archive.spread, method.transform == "sqrt")
    bounded = np.clip(mean, method.lower, method.upper) if method.has_bounds else mean
    if not (gross := judge.obs(obs, bounded, spread)).any():
        return archive, []
    fault = "the obs and the forecast are too far apart for both to be right"
    finding = Finding(gross, fault, lambda row: f"obs {obs[row]:.7g}, forecast {mean[row]:.4g}", is_obs=True)
    return dataclasses.replace(archive, transformed_obs=_blanked(archive.transformed_obs, gross)), [finding]


def without_gross_values(judge: Judge, archive: Archive, method: Method) -> tuple[Archive, list[Finding]]:
    is_rooted = method.transform == "sqrt"
    with np.errstate(over="ignore", invalid="ignore"):  # the square of a gross value may overflow
        archive, of_forecast = _check_forecast(judge, archive, method)
        archive, of_predictors = _check_predictors(
            judge, archive, in_user_units(archive.mean, None, is_rooted)[0]
        )
        archive, of_obs = _check_obs(judge, archive, method)
    return archive, of_obs + of_forecast + of_predictors
