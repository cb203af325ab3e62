"""Bring the description in an older model file up to the present format, one version at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpost._io.models import downscaling_records, storm_records
from jaxpost._io.models.description import VERSION

Record = dict[str, Any]
Arrays = dict[str, np.ndarray]


def _record(kind: str, /, **fields: Any) -> Record:
    return {"type": kind, "fields": fields}


def _from_1_to_2(kind: str, fields: Record, arrays: Arrays) -> Record:
    renamed = {"log_likelihood": "loglik", "size": "n"} if kind == "spatial.Fit" else {}
    added: dict[str, Record] = {
        "columns": {"issue_time": None, "member_id": None, "lead_unit": 60},
        "labelled.Model": {"masked": []},
    }
    return _record(
        kind, **added.get(kind, {}) | {renamed.get(name, name): each for name, each in fields.items()}
    )


def _from_2_to_3(kind: str, fields: Record, arrays: Arrays) -> Record:
    if kind == "emos.Fit":
        return _record(kind, **fields, predictors=[], has_spread=True, scaling=None, experience=None)
    if kind == "columns":
        empty: Record = {
            name: [] for name in ("predictors", "other_members", "extras", "coords", "runs", "units")
        }
        empty |= {"about": {"dict": {}}, "sites": {"dict": {}}}
        return _record(kind, **fields, **empty, forecast=None, pools_runs=False)
    if kind == "seasonal_fit":
        return _record("additive_fit", **fields, scaling=None, sizes=None, path=None, experience=None)
    if kind == "window_fit":
        return _record(kind, **fields, experience=None)
    if kind == "labelled.Model":
        # The running errors of every series stood at the model's own time.
        fit, until = fields.pop("trained"), fields["until"]
        arrays["clock"] = np.full(len(fields["series"]), arrays[until["array"]])
        state = _record("regression_state", fit=fit, clock={"array": "clock", "dtype": until["dtype"]})
        status, rows, loglik = (fit["fields"][name] for name in ("status", "n", "loglik"))
        summary = _record("fit_summary", status=status, rows=rows, loglik=loglik)
        daily: Record = {
            "trained_until": until,
            "has_own_periods": False,
            "reference": {"dict": {}},
            "ledger": None,
            "join": None,
        }
        daily["sites"] = _record("sites", keys=[], coords=None)
        return _record(kind, **fields, **daily, rooted=[], state=state, summary=summary)
    added = storm_records.ADDED_IN_3 | downscaling_records.ADDED_IN_3
    return _record(kind, **fields, **added.get(kind, {}))


_STEPS = {1: _from_1_to_2, 2: _from_2_to_3}


def _each_record(entry: Any, step: Callable[[str, Record, Arrays], Record], arrays: Arrays) -> Any:
    """The innermost records first."""
    if isinstance(entry, list):
        return [_each_record(item, step, arrays) for item in entry]
    if not isinstance(entry, dict) or "type" not in entry:
        return entry
    return step(
        entry["type"],
        {name: _each_record(each, step, arrays) for name, each in entry["fields"].items()},
        arrays,
    )


def migrated(description: Any, arrays: Arrays, version: int) -> Any:
    """A step may add to the `arrays`."""
    for older in range(version, VERSION):
        description = _each_record(description, _STEPS[older], arrays)
    return description
