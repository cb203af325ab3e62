"""The names that people give each kind of column."""

import re
from collections.abc import Hashable, Iterable
from typing import Any

from jaxpost._io.source import fold

MONTH = 43829.1
"""The minutes in a mean month. As the unit of a lead, it stands for months of the calendar."""

_WHEN = r"(date|time|date_?time|dt|dttm)"
_ZONE = r"(_utc|_gmt|_z)?"
_UNITS = {
    "h|hrs?|hours?": 60,
    "d|days?": 24 * 60,
    "mins?|minutes?": 1,
    "s|secs?|seconds?": 1 / 60,
    "wks?|weeks?": 7 * 24 * 60,
    "mons?|months?": MONTH,
    "yrs?|years?": 12 * MONTH,
}
_OBS = r"(obs|observed|observations?|truth|measured|measurement)"
_NOT_A_VALUE = r"time|date|station|site|id|flag|qc|count|n|num|type|source|lat|lon|err|error|mean|sd|std|lag"

OBS = re.compile(rf"{_OBS}|obs?_value")
LIKE_OBS = re.compile(rf"(?!(.*_)?({_NOT_A_VALUE})(_|$))(.+_)?{_OBS}(_[a-z].*)?")
VALID_TIME = re.compile(rf"(valid|(valid|validity|verification|verifying|target)_?{_WHEN}){_ZONE}")
ANY_TIME = re.compile(rf"({_WHEN}|timestamp|unix_?time|datum){_ZONE}")
OBS_TIME = re.compile(rf"((ob|{_OBS})_?{_WHEN}|{_WHEN}_{_OBS}){_ZONE}")
ISSUE_TIME = re.compile(
    rf"(init|issued?(_at)?|(init|initial|initiali[sz]ation|issue|(forecast_)?reference|ref|base|run)_?{_WHEN}"
    rf"|fcst_dttm|fcdate){_ZONE}"
)
LEAD = re.compile(
    rf"((forecast_|fc_|fcst_)?(lead(_?time)?|step|horizon)|forecast_period|prediction_timedelta)"
    rf"(_?(in_)?({'|'.join(_UNITS)}))?|(forecast|fcst|fc)_?hours?|fhr|fhour"
)
REFORECAST_YEAR = re.compile(r"(hindcast_|reforecast_)?year")
LEAD_FROM_ISSUE = re.compile(r"step|prediction_timedelta")
"""Where these name the lead, `time` is by custom the issue time."""
STATION = re.compile(
    r"(station|stn|site|location|gauge)s?(_?(id|name|code|number|no))?|wmo(_?id)?|icao|sid|met_office_site_id"
)
IDENTIFIER = re.compile(r".*(id|code|number|no)|wmo|icao")
"""Among the names of `STATION`, those whose values are never a mere count."""
INDEX = re.compile(r"(.*_)?(index|idx)")
POSITION = re.compile(r"(x|nav_|station_|site_)?(lat|lon|long|latitude|longitude)(_rho)?")
HEIGHT = re.compile(r"(station_|site_)?(alt|altitude|elev|elevation|height)")
MEMBER_ID = re.compile(
    r"((ens|ensemble)_?)?(members?|mem)(_?(id|number|no))?|ens|ensemble|number|reali[sz]ation"
    r"|perturbation(_?number)?"
)
PERCENTILE = re.compile(r"percentiles?")
"""IMPROVER keeps an ensemble as its percentiles."""
MEMBER_PREFIX = re.compile(r"(.*_)?(m|mem|mbr|(ens_?)?member|ens|ensemble|e|p|pf|fcst|forecast)_?|.*fc_?")
QUANTITY = re.compile(r"parameter|param|variable|element|diagnostic|cf_name|short_?name")
"""A column that says what each row's value is of."""
FORECAST = re.compile(r"forecast|fc|fcst")
VALUE = re.compile(r"value|forecast|fc|fcst|prediction|forecast_value")
MEAN = re.compile(r"(.*_|ens|)mean(_.*|)")
SD = re.compile(r"(.*_|ens|)(?:sd|std|stdev|stddev|spread)(_.*|)")
WRITTEN = frozenset({"scheme", "loc", "scale"})
"""These mark the output of `hindcast` or `predict`."""
LABELS = (VALID_TIME, ANY_TIME, ISSUE_TIME, STATION, MEMBER_ID)
"""These columns are kept as they are written."""


def words(name: Any) -> str:
    return re.sub(r"[\W_]+", "_", fold(name)).strip("_")


def named(pattern: re.Pattern[str], names: Iterable[Hashable]) -> list[Hashable]:
    return [name for name in names if pattern.fullmatch(words(name))]


def is_known(name: Any) -> bool:
    return any(pattern.fullmatch(words(name)) for pattern in (OBS, LEAD, *LABELS))


def are_written(names: Iterable[Hashable]) -> bool:
    return set(map(words, names)) >= WRITTEN


def minutes_in(unit: str) -> float | None:
    return next((minutes for form, minutes in _UNITS.items() if re.fullmatch(form, unit)), None)


def minutes_by_name(lead: Hashable) -> float | None:
    """The unit in the name of a lead column, as in `lead_days`, `step (h)` or `weeks_ahead`."""
    name = words(lead)
    match = re.fullmatch(r"(?:.*_|lead(?:time)?(?=..)|forecast|fcst|f(?=h)|)([a-z]+)", name)
    units = [match[1]] if match and len(name) > 1 else []
    units += [word for word in name.split("_") if len(word) > 3]
    return next(filter(None, map(minutes_in, units)), None)
