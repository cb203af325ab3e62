"""Find the roles that the user left out, where the names leave no doubt, and say what was chosen."""

import collections
import dataclasses
import functools
import logging
import re
import shlex
import warnings
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpost._io import layouts, obs_labels, predictors, times, vocabulary
from jaxpost._io.columns import Columns, as_tuple
from jaxpost._io.lead_units import evident_unit, has_clear_unit
from jaxpost._io.options import FLAGS
from jaxpost._io.source import InputError, Source, Table, listing
from jaxpost._io.time_checks import with_checked_times
from jaxpost._io.uneven_leads import with_even_leads
from jaxpost._io.vocabulary import named, words

_log = logging.getLogger("jaxpost")
WHICH_TIME = "Give --time {0} if it is the valid time, or --issue-time {0} if the forecasts were issued then."

OBS_BESIDE_FORECASTS = (
    "{0!r} is the issue time, and each obs is taken to verify the forecast beside it. If the obs were made "
    "at {0!r}, give them a time dimension of their own."
)


class Needs(NamedTuple):
    obs: bool = True
    """False where there may be none, or they come in a file of their own. Then none is looked for."""
    lead: bool = True
    guess: bool = True
    """A model knows its columns, so `predict` guesses none."""
    units: bool = True
    """False for forecasts that are not in the units of the obs, such as probabilities."""


def free_names(source: Source, columns: Columns) -> list[Hashable]:
    used = set(columns.used)
    return [name for name in source.names if name not in used]


def the_one(source: Source, candidates: Sequence[Hashable], what: str, flag: str) -> Hashable:
    if len(candidates) > 1:
        source.fail(f"{what} could be {listing(candidates)}. Say which with {flag}.")
    if not candidates:
        source.fail(f"no {source.noun} is clearly {what}. Name it with {flag}. {source.contents}")
    return candidates[0]


def with_obs(source: Source, columns: Columns, free: list[Hashable]) -> Columns:
    if columns.obs is not None:
        return columns
    candidates = (
        named(vocabulary.OBS, free) or layouts.harp_obs(source, free) or named(vocabulary.LIKE_OBS, free)
    )
    return dataclasses.replace(
        columns,
        obs=the_one(source, candidates, "the obs", "--obs, or give a file of obs with --observations"),
    )


def _numbered_families(names: Sequence[Hashable]) -> list[tuple[Hashable, ...]]:
    """Such as m01 to m50. A gap in the numbers, or a unit of time after them, suggests lead times."""
    families: dict[tuple[str, str], list[tuple[int, Hashable]]] = collections.defaultdict(list)
    for name in names:
        match = re.fullmatch(r"(.*?)(\d{1,6})(|_\D+)", words(name))
        if match and vocabulary.MEMBER_PREFIX.fullmatch(match[1]) and not vocabulary.minutes_in(match[3][1:]):
            families[match[1], match[3]].append((int(match[2]), name))
    return [
        tuple(name for _, name in family)
        for family in families.values()
        if len(family) > 1
        and sorted(number for number, _ in family) in (list(range(k, len(family) + k)) for k in (0, 1))
    ]


def _moment_pairs(names: Sequence[Hashable]) -> list[tuple[Hashable, Hashable]]:
    def stems(pattern: re.Pattern[str]) -> list[tuple[Any, Hashable]]:
        return [(match.groups(), name) for name in names if (match := pattern.fullmatch(words(name)))]

    return [(mean, sd) for a, mean in stems(vocabulary.MEAN) for b, sd in stems(vocabulary.SD) if a == b]


def may_be_forecast(name: Hashable) -> bool:
    others = (vocabulary.LIKE_OBS, vocabulary.POSITION, vocabulary.HEIGHT, vocabulary.INDEX, vocabulary.SD)
    return name != "" and not vocabulary.is_known(name) and not any(named(each, [name]) for each in others)


def _deterministic(source: Source, free: list[Hashable], fields: Sequence[Hashable]) -> Hashable | None:
    """The one that is named as a forecast, or else the only one of the `fields`."""
    if layouts.is_verif(source):
        return next((name for name in free if words(name) == "fcst"), None)
    if any(re.fullmatch(rf"({vocabulary.MEMBER_PREFIX.pattern})\d+", words(name)) for name in free):
        return None  # members that are not numbered as usual
    found = named(vocabulary.FORECAST, free) or list(filter(may_be_forecast, fields))
    return found[0] if len(found) == 1 and not named(vocabulary.SD, free) else None


def with_side_by_side_forecasts(source: Source, columns: Columns, fields: Sequence[Hashable] = ()) -> Columns:
    """Members that have a column each, or a mean and a standard deviation, or else one forecast.

    If one of the `fields` stands alone, it is the forecast whatever its name.
    """
    free = free_names(source, columns)
    if layouts.is_verif(source):
        free = layouts.without_verif_probabilities(free)
    families, pairs = _numbered_families(free), _moment_pairs(free)
    if not families and not pairs and (single := _deterministic(source, free, fields)) is not None:
        return dataclasses.replace(columns, forecast=single)
    if len(families) == 1:
        return dataclasses.replace(columns, members=families[0])
    choices = [f"{each[0]} to {each[-1]}" for each in families] or [f"{mean} and {sd}" for mean, sd in pairs]
    the_one(source, choices, "the forecast", "--members, or with both --mean and --sd, or with --forecast")
    return dataclasses.replace(columns, mean=pairs[0][0], sd=pairs[0][1])


def has_members_or_moments(source: Source, free: list[Hashable]) -> bool:
    free = layouts.without_verif_probabilities(free) if layouts.is_verif(source) else free
    return bool(_numbered_families(free) or _moment_pairs(free))


def are_uneven(source: Source, percentiles: Hashable) -> bool:
    levels = np.sort(pd.to_numeric(source.cells(percentiles).drop_duplicates(), errors="coerce").dropna())
    return len(levels) > 2 and bool(np.ptp(steps := np.diff(levels)) > 0.1 * steps.mean())


def check_percentiles(source: Source, member_id: Hashable | None, needs: Needs) -> None:
    """A forecast that is only scored needs no lead, and its uneven percentiles are read as quantiles."""
    if needs.lead and named(vocabulary.PERCENTILE, [member_id]) and are_uneven(source, member_id):
        warnings.warn(
            f"{source.source}: the percentiles are not evenly spaced, but each counts as one member, so the "
            "raw forecast is not scored as it was meant. Keep percentiles at even steps.",
            UserWarning,
            stacklevel=2,
        )


def _member_ids(source: Source, free: list[Hashable]) -> list[Hashable]:
    """IMPROVER's tables may have a column for realizations and one for percentiles, and fill just one."""
    ids, percentiles = named(vocabulary.MEMBER_ID, free), named(vocabulary.PERCENTILE, free)
    if not percentiles:
        return ids
    return [name for name in ids + percentiles if source.cells(name).notna().any()][:1]


def _with_forecasts(source: Source, columns: Columns, needs: Needs) -> Columns:
    if columns.names_forecasts and len(as_tuple(columns.members)) != 1:
        return columns
    free = free_names(source, columns)
    ids = as_tuple(columns.member_id) or _member_ids(source, free)
    if columns.members is not None:
        return dataclasses.replace(columns, member_id=ids[0] if len(ids) == 1 else None)
    if columns.member_id is None and (len(ids) != 1 or _numbered_families(free) or _moment_pairs(free)):
        fields = [] if needs.obs or ids else [name for name in free if source.cells(name).dtype.kind == "f"]
        return with_side_by_side_forecasts(source, columns, fields)
    rest = [name for name in free if name not in ids and not vocabulary.is_known(name)]
    rest = [name for name in rest if not named(vocabulary.REFORECAST_YEAR, [name])]
    values = the_one(source, named(vocabulary.VALUE, rest) or rest, "the members' values", "--members")
    return dataclasses.replace(columns, members=(values,), member_id=ids[0])


def _by_convention(
    source: Source, names: list[Hashable], pattern: re.Pattern[str], cf: str
) -> list[Hashable]:
    # A valid time that was worked out in xarray keeps the attributes of its terms.
    names = [name for name in names if not named(vocabulary.VALID_TIME, [name])]
    matches = named(pattern, names)
    return [name for name in names if name in matches or source.attributes(name).get("standard_name") == cf]


def issue_times(source: Source, names: list[Hashable]) -> list[Hashable]:
    return _by_convention(source, names, vocabulary.ISSUE_TIME, "forecast_reference_time")


def _leads(source: Source, names: list[Hashable]) -> list[Hashable]:
    return _by_convention(source, names, vocabulary.LEAD, "forecast_period")


def states_its_lead(source: Source) -> bool:
    """By a column of leads, or by both the issue time and the valid time."""
    valid = named(vocabulary.VALID_TIME, source.names) + named(vocabulary.ANY_TIME, source.names)
    issued = issue_times(source, source.names)
    return bool(_leads(source, source.names) or (issued and set(valid) - set(issued)))


def check_fixed_lead(source: Source, columns: Columns, is_grid: bool) -> None:
    """Beside valid times, a longer lead is a way to allow for obs that come late. So that only warns."""
    if columns.lead is None or columns.lead_column is not None:
        return
    for name in _leads(source, [name for name in source.names if is_grid or name not in columns.used]):
        try:
            unit = evident_unit(source, name)
            own = times.leads(Table(source.cells(name).to_frame(name), source.source), name, unit)
        except InputError:
            continue
        if has_clear_unit(source, name) and (own != columns.lead).any():
            doubt = f"the lead is taken as {times.in_units(columns.lead)} h, but {name!r} holds another."
            if columns.time is None or (is_grid and np.ptp(own)):
                source.fail(f"{doubt} Fit with --lead {name}.")
            warnings.warn(f"{source.source}: {doubt}", UserWarning, stacklevel=2)


def with_times(source: Source, columns: Columns, free: list[Hashable], needs: Needs) -> Columns:
    """`free` are the names to choose from."""

    def lacking() -> bool:
        return sum(each is not None for each in (columns.time, columns.issue_time, columns.lead)) < 2

    given = columns
    issued = issue_times(source, free) or layouts.verif_issue_time(source, free)
    leads = _leads(source, free)
    if lacking() and columns.lead is None and leads and (needs.lead or len(leads) == 1):
        columns = dataclasses.replace(columns, lead=the_one(source, leads, "the lead time", "--lead"))
    if lacking() and columns.time is None:
        rest = [name for name in free if name not in issued]
        clear, vague = named(vocabulary.VALID_TIME, rest), named(vocabulary.ANY_TIME, rest)
        # Beside an issue time and a lead, a mere `time` may be either, or that of the obs alone.
        candidates = clear or ([] if issued and columns.lead is not None else vague)
        if candidates or not (issued or columns.issue_time is not None):
            columns = dataclasses.replace(
                columns, time=the_one(source, candidates, "the valid time", "--time")
            )
    if lacking() and columns.issue_time is None and issued:
        columns = dataclasses.replace(
            columns, issue_time=the_one(source, issued, "the issue time", "--issue-time")
        )
    if lacking() and (needs.lead or columns.time is None):
        source.fail(
            f"no {source.noun} is clearly the lead time. Give --lead, as a duration such as 24h or as a "
            f"{source.noun} of hours."
        )
    columns, third = checked_times(source, columns, free, is_guessed=columns != given)
    unit_matters = given.lead is None and (needs.lead or columns.time is None)
    is_clear = third is not None or layouts.is_verif(source)  # whose leads are hours
    if unit_matters and columns.lead is not None and not (is_clear or has_clear_unit(source, columns.lead)):
        source.fail(
            f"the unit of {columns.lead!r} is not clear. Give --lead {columns.lead} if it is hours, or "
            "else end its name with _days, _minutes or another unit."
        )
    if not needs.lead:
        return columns
    by_times = None
    if third is not None and given.lead is None:
        both = {"time": third} if columns.time is None else {"issue_time": third}
        by_times = dataclasses.replace(columns, lead=None, **both)  # type: ignore[arg-type]
    return with_even_leads(source, columns, by_times)


def checked_times(
    source: Source, columns: Columns, free: list[Hashable], is_guessed: bool = False
) -> tuple[Columns, Hashable | None]:
    """With the lead's unit, and the third time among the `free` names that confirms the other two."""
    free = [name for name in free if name not in columns.used]
    return with_checked_times(source, columns, free, issue_times(source, free), is_guessed)


def is_time_guessed(given: Columns, columns: Columns) -> bool:
    """Whether a name such as `date`, which may also be the issue time, was taken for the valid time."""
    return (
        given.time is None and columns.issue_time is None and bool(named(vocabulary.ANY_TIME, [columns.time]))
    )


def announce(source: Source, given: Columns, columns: Columns, unused: Sequence[Hashable]) -> None:
    chosen = []
    for role in ("obs", "time", "issue_time", "lead", "members", "member_id", "mean", "sd", "forecast", "by"):
        names = [name for name in as_tuple(getattr(columns, role)) if name not in given.used]
        if names and (role != "lead" or given.lead is None):
            flag, quoted = f"{FLAGS[role]} ", [shlex.quote(str(name)) for name in names]
            many = (
                f"{quoted[0]},...,{quoted[-1]} ({len(names)} of them)" if len(names) > 4 else ",".join(quoted)
            )
            chosen.append(flag + (many if role == "members" else f" {flag}".join(quoted)))
    if chosen:
        rest = f". Not used: {listing(unused)}" if unused else ""
        _log.info("%s: chose %s%s.", source.source, " ".join(chosen), rest)


def _stations(table: Table, free: list[Hashable]) -> list[Hashable]:
    """Among several names for the stations, those that every row has come first."""
    found = named(vocabulary.STATION, free)
    return sorted(found, key=lambda name: table.cells(name).hasnans) if len(found) > 1 else found


def _check_obs_time(table: Table, columns: Columns) -> None:
    if columns.obs is not None:
        obs_labels.check_obs_time(table, columns, named(vocabulary.OBS_TIME, free_names(table, columns)))


def table_roles(table: Table, given: Columns, needs: Needs) -> Columns:
    """`given` is looked up already."""
    if not needs.guess:
        columns, _ = checked_times(table, given, free_names(table, given))
        _check_obs_time(table, columns)
        return predictors.with_found_extras(table, columns.checked(table))
    columns = with_obs(table, given, free_names(table, given)) if needs.obs else given
    columns = with_times(table, columns, free_names(table, columns), needs)
    columns = _with_forecasts(table, columns, needs)
    check_percentiles(table, columns.member_id, needs)
    # A command that names every other role means its table as one series.
    if not columns.groups and (columns != given or not needs.lead):
        columns = dataclasses.replace(columns, by=_stations(table, free_names(table, columns))[:1])
    columns = columns.checked(table)
    layouts.refuse_reforecast_table(table, columns, free_names(table, columns))
    _check_obs_time(table, columns)
    whole = predictors.with_extras(table, columns, functools.partial(predictors.holds_numbers, table))
    predictors.check_models(table, whole, lambda _: columns.member_id is not None)
    announce(
        table,
        given,
        columns,
        [name for name in free_names(table, columns) if name not in ("", *whole.extra_columns)],
    )
    return whole
