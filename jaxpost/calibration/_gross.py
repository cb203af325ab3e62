"""Find gross errors in flat arrays, stage by stage, and learn what is usual in each series as they pass.

What is usual is kept as an array (series, 6), with the fields of `Usual` along its last axis. Each `find`
function returns it beside its flags, and each has a twin that judges rows against such an array alone.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpost.calibration import _gross_rules as rules
from jaxpost.calibration._gross_rules import Usual
from jaxpost.calibration._gross_stages import Stage

_MOST_PEELS = 5
_TAIL = 8.0  # standard deviations
_SUSPECT = 7.0  # median absolute deviations, or about 4.7 standard deviations


def nothing_usual(*shape: int) -> np.ndarray:
    return np.full((*shape, len(Usual._fields)), np.nan)


def _usual(table: np.ndarray, series: np.ndarray) -> Usual:
    return Usual(*np.ascontiguousarray(table[series].T, float))


def _learn(table: np.ndarray, stage: Stage, values: np.ndarray) -> None:
    later = Usual.of(values, stage.days)
    table[stage.series] = np.transpose(_usual(table, stage.series).joined(later, stage.days))


def _without(values: np.ndarray, flags: np.ndarray) -> np.ndarray:
    return np.where(flags, np.nan, values) if flags.any() else values


def _without_codes(values: np.ndarray) -> np.ndarray:
    """Codes at either end of a column go, unless they are most of it, as the cap on visibility may be."""
    if not rules.is_like_a_code(np.stack([np.fmin.reduce(values), np.fmax.reduce(values)])).any():
        return values
    coded = rules.is_like_a_code(values)
    at_an_end = (coded & ((values == np.fmin.reduce(values)) | (values == np.fmax.reduce(values)))).any(0)
    is_cap = (coded & (values > 0)).sum(0) > 0.5 * (~np.isnan(values)).sum(0)
    return _without(values, coded & at_an_end & ~is_cap)


def _without_extremes(values: np.ndarray) -> np.ndarray:
    """Without codes, and without the value that is farthest from the mean, unless most share it."""
    values = _without_codes(values)
    usual = Usual.of(values, np.inf)
    farthest = values == np.where(usual.high - usual.mean > usual.mean - usual.low, usual.high, usual.low)
    return _without(values, farthest & (2 * farthest.sum(0) < usual.size))


def _peeled(values: np.ndarray, judge: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The flags of a first stage, in rounds, as one error may hide another. `judge` gets the sample."""
    gross = np.zeros(values.shape, bool)
    for _ in range(_MOST_PEELS):
        found = judge(_without_extremes(_without(values, gross))) & ~gross
        if not found.any():
            break
        gross |= found
    return gross


def _out_of_range(values: np.ndarray, stage: Stage, table: np.ndarray, slack: float) -> np.ndarray:
    if not stage.is_first:
        return rules.is_out_of_range(values, _usual(table, stage.series), slack)
    return _peeled(values, lambda sample: rules.is_out_of_range(values, Usual.of(sample, stage.days), slack))


def _has_changed(values: np.ndarray, gross: np.ndarray, stage: Stage) -> Any:
    """The gross values of columns where they are many and varied, which shows a lasting change."""
    if stage.is_first or not gross.any():
        return np.False_
    uncoded = gross & ~rules.is_like_a_code(values)
    usual = Usual.of(np.where(uncoded, values, np.nan), stage.days)
    return uncoded & (usual.size >= np.maximum(3, 0.2 * (~np.isnan(values)).sum(0))) & (usual.sd > 0)


def find_out_of_range(
    values: np.ndarray, stages: Sequence[Stage], series: int, slack: float
) -> tuple[np.ndarray, np.ndarray]:
    """For a column that has nothing beside it to be compared with: a forecast, its sd, or a predictor."""
    gross, table = np.zeros(len(values), bool), nothing_usual(series)
    for stage in stages:
        some = stage.of(values)
        flags = _out_of_range(some, stage, table, slack)
        gross[stage.rows[flags]] = True
        _learn(table, stage, _without(some, flags & ~_has_changed(some, flags, stage)))
    return gross, table


def out_of_range(values: np.ndarray, series: np.ndarray, table: np.ndarray, slack: float) -> np.ndarray:
    return rules.is_out_of_range(values, _usual(table, series), slack)


class Members(NamedTuple):
    """An ensemble with an entry for each row."""

    values: Callable[[np.ndarray], np.ndarray]
    """Gives (members, rows) for some rows, as few need a look."""
    size: int
    mean: np.ndarray
    spread: np.ndarray


def _gross_members(
    ensemble: Members,
    rows: np.ndarray,
    mean: np.ndarray,
    spread: np.ndarray,
    usual: Sequence[Usual],
    dry: Any,
) -> tuple[np.ndarray, np.ndarray]:
    """Which of `rows` have a gross member, and the flags (members, those rows)."""
    means, spreads = usual
    unusual = rules.may_hide_a_member(mean, spread, ensemble.size, means, spreads)
    if not unusual.any():
        return unusual, np.zeros((ensemble.size, 0), bool)
    at = np.nonzero(unusual)[-1]
    flags = rules.is_gross_member(ensemble.values(rows[unusual]), means.at(at), spreads.at(at), dry)
    unusual[unusual] = flags.any(0)
    return unusual, flags[:, flags.any(0)]


def _first_usual(ensemble: Members, stage: Stage, mean: np.ndarray, spread: np.ndarray) -> list[Usual]:
    """From the rows that are above suspicion: not the widest, and with no member that stands out."""
    suspect = np.isnan(_without_codes(mean)) | (spread == np.fmax.reduce(spread)) & (spread > 0)
    wide = spread > 3 * rules.median(spread)
    members = ensemble.values(stage.rows[wide])
    suspect[wide] |= (rules.stands_out(members, 0) | rules.is_like_a_code(members)).any(0)
    return [Usual.of(_without(each, suspect), stage.days) for each in (mean, spread)]


def find_gross_members(
    ensemble: Members, stages: Sequence[Stage], series: int, dry: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows with a gross member, their flags (rows, members), and (series, 2, 6) for mean and spread."""
    table, rows, found = nothing_usual(2, series), [np.zeros(0, int)], [np.zeros((ensemble.size, 0), bool)]
    for stage in stages:
        mean, spread = stage.of(ensemble.mean), stage.of(ensemble.spread)
        if stage.is_first:
            usual = _first_usual(ensemble, stage, mean, spread)
        else:
            usual = [_usual(each, stage.series) for each in table]
        has_gross, flags = _gross_members(ensemble, stage.rows, mean, spread, usual, dry)
        rows.append(stage.rows[has_gross])
        found.append(flags)
        _learn(table[0], stage, _without(mean, has_gross))
        _learn(table[1], stage, _without(spread, has_gross))
    return np.concatenate(rows), np.hstack(found).T, table.swapaxes(0, 1)


def gross_members(
    ensemble: Members, series: np.ndarray, table: np.ndarray, dry: float
) -> tuple[np.ndarray, np.ndarray]:
    rows, usual = np.arange(len(series)), [_usual(table[:, k], series) for k in range(2)]
    has_gross, flags = _gross_members(ensemble, rows, ensemble.mean, ensemble.spread, usual, dry)
    return rows[has_gross], flags.T


def _first_gross_obs(
    obs: np.ndarray, mean: np.ndarray, spread: Any, days: np.ndarray, dry: float
) -> np.ndarray:
    error = obs - mean
    distance = np.abs(error - rules.median(error))
    suspect = distance > _SUSPECT * rules.median(distance)
    plain_codes = rules.is_plain_code(obs, mean, spread) & ((~np.isnan(error)).sum(0) <= rules.FEWEST)
    plain_codes |= rules.is_negative_code(obs, mean, np.fmin.reduce(_without_codes(obs)))
    if not suspect.any():
        return plain_codes
    errors = Usual.of(_without(error, suspect), days)
    # The suspects that are not far out are the tail of the errors, and belong in their standard deviation.
    for _ in range(_MOST_PEELS):
        if not (in_tail := suspect & (distance <= _TAIL * errors.sd)).any():
            break
        suspect &= ~in_tail
        errors = Usual.of(_without(error, suspect), days)
    if not suspect.any():
        return plain_codes
    usual = Usual.of(_without(obs, suspect), days)
    lopsided = rules.has_no_usual_error(usual, errors, dry)
    gross = suspect & ~lopsided & rules.is_far_from_forecast(obs, mean, spread, usual, errors, dry)
    gross &= ~rules.is_a_bias(obs, error, gross, errors, days)
    if lopsided.any():  # there the suspects are the wet days, which the range must take in

        def judge(sample: np.ndarray) -> np.ndarray:
            return rules.is_far_from_forecast(obs, mean, spread, Usual.of(sample, days), errors, dry)

        gross |= suspect & lopsided & _peeled(obs, judge)
    return gross | plain_codes


def find_gross_obs(
    obs: np.ndarray,
    mean: np.ndarray,
    spread: np.ndarray | None,
    stages: Sequence[Stage],
    series: int,
    dry: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The flags, and what is usual for the obs and for the errors. The stages hold complete rows alone."""
    gross, (of_obs, of_errors) = np.zeros(len(obs), bool), nothing_usual(2, series)
    for stage in stages:
        some, means, spreads = stage.of(obs), stage.of(mean), None if spread is None else stage.of(spread)
        error, errors = some - means, _usual(of_errors, stage.series)
        if stage.is_first:
            flags = _first_gross_obs(some, means, spreads, stage.days, dry)
        else:
            flags = rules.is_far_from_forecast(
                some, means, spreads, _usual(of_obs, stage.series), errors, dry
            )
        if flags.any():
            gross[stage.rows[flags]] = True
            # A gross error counts as a large one, so that the limit grows to meet a lasting change.
            capped = np.clip(error, errors.mean - 3 * errors.sd, errors.mean + 3 * errors.sd)
            is_bias = rules.is_a_bias(some, error, flags, errors, stage.days)
            error = np.where(flags & ~is_bias, _without(capped, rules.is_like_a_code(some)), error)
        _learn(of_obs, stage, _without(some, flags))
        _learn(of_errors, stage, error)
    return gross, of_obs, of_errors


def gross_obs(
    obs: np.ndarray, mean: np.ndarray, spread: Any, of_obs: np.ndarray, of_errors: np.ndarray, dry: Any
) -> np.ndarray:
    """With a row of `of_obs` and of `of_errors` for each obs."""
    rows = np.arange(len(obs))
    return rules.is_far_from_forecast(obs, mean, spread, _usual(of_obs, rows), _usual(of_errors, rows), dry)


def find_stray_predictors(
    values: np.ndarray, mean: np.ndarray, stages: Sequence[Stage], series: int
) -> tuple[np.ndarray, np.ndarray]:
    """The flags of a predictor that follows the forecast but strays from it, and its usual differences."""
    gross, (of_values, of_differences) = np.zeros(len(values), bool), nothing_usual(2, series)
    for stage in stages:
        some, means = stage.of(values), stage.of(mean)
        if stage.is_first:
            flags = _first_gross_obs(some, means, None, stage.days, 0.0)
            usual, differences = (
                Usual.of(_without(each, flags), stage.days) for each in (some, some - means)
            )
            flags &= rules.follows_forecast(usual, differences)
        else:
            flags = _strays(
                some, means, _usual(of_values, stage.series), _usual(of_differences, stage.series)
            )
        gross[stage.rows[flags]] = True
        some = _without(some, flags & ~_has_changed(some, flags, stage))
        _learn(of_values, stage, some)
        _learn(of_differences, stage, some - means)
    return gross, of_differences


def _strays(values: np.ndarray, mean: np.ndarray, usual: Usual, differences: Usual) -> np.ndarray:
    if not (follows := rules.follows_forecast(usual, differences)).any():
        return np.zeros(values.shape, bool)
    return follows & rules.is_far_from_forecast(values, mean, None, usual, differences, 0.0)


def stray_predictors(
    values: np.ndarray,
    mean: np.ndarray,
    series: np.ndarray,
    of_values: np.ndarray,
    of_differences: np.ndarray,
) -> np.ndarray:
    return _strays(values, mean, _usual(of_values, series), _usual(of_differences, series))
