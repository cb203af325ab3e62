"""The names that people give each kind of column."""

import re
from collections.abc import Hashable, Iterable
from typing import Any

from jaxpost._io.source import fold

_WHEN = r"(date|time|date_?time|dt)"
_ZONE = r"(_utc|_gmt|_z)?"
_UNITS = {"h|hrs?|hours?": 60, "d|days?": 24 * 60, "mins?|minutes?": 1, "s|seconds?": 1 / 60}
_OBS = r"(obs|observed|observations?|truth|measured|measurement)"
_NOT_A_VALUE = r"time|date|station|site|id|flag|qc|count|n|num|type|source|lat|lon|err|error|mean|sd|std|lag"

OBS = re.compile(_OBS)
LIKE_OBS = re.compile(rf"(?!(.*_)?({_NOT_A_VALUE})(_|$))(.+_)?{_OBS}(_[a-z].*)?")
VALID_TIME = re.compile(rf"(valid|(valid|validity|verification|verifying|target)_?{_WHEN}){_ZONE}")
ANY_TIME = re.compile(rf"({_WHEN}|timestamp|datum){_ZONE}")
ISSUE_TIME = re.compile(
    rf"(init|issued?(_at)?|(init|initial|initiali[sz]ation|issue|(forecast_)?reference|ref|base|run)_?{_WHEN})"
    + _ZONE
)
LEAD = re.compile(
    rf"((forecast_|fc_|fcst_)?(lead(_?time)?|step|horizon)|forecast_period|prediction_timedelta)"
    rf"(_?(in_)?({'|'.join(_UNITS)}))?|(forecast|fcst|fc)_?hours?|fhr|fhour"
)
LEAD_FROM_ISSUE = re.compile(r"step|prediction_timedelta")
"""Where these name the lead, `time` is by custom the issue time."""
STATION = re.compile(r"(station|stn|site|location|gauge)s?(_?(id|name|code|number|no))?|wmo(_?id)?|icao")
POSITION = re.compile(r"(x|nav_)?(lat|lon|long|latitude|longitude)(_rho)?")
MEMBER_ID = re.compile(
    r"((ens|ensemble)_?)?(members?|mem)(_?(id|number|no))?|ens|ensemble|number|reali[sz]ation"
    r"|perturbation(_?number)?"
)
MEMBER_PREFIX = re.compile(r"(.*_)?(m|mem|(ens_?)?member|ens|ensemble|e|p|pf|fcst|forecast)_?|.*fc_?")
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


def minutes_in(unit: str) -> float | None:
    return next((minutes for form, minutes in _UNITS.items() if re.fullmatch(form, unit)), None)


def minutes_by_name(lead: Hashable) -> float | None:
    """The unit that ends the name of a lead column, as in `lead_days` or `step (h)`."""
    match = re.fullmatch(r"(?:.*_|lead(?=..)|fcst|f(?=h)|)([a-z]+)", words(lead))
    return minutes_in(match[1]) if match and len(words(lead)) > 1 else None
