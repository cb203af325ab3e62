"""Read back the forecasts that `hindcast` and `predict` write, and score them."""

import dataclasses
import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from jaxpost._io import rows as _cases
from jaxpost._io import values, vocabulary
from jaxpost._io.columns import Columns
from jaxpost._io.inference import Needs, free_names
from jaxpost._io.opening import Input, with_roles
from jaxpost._io.output import without_apostrophes
from jaxpost._io.source import InputError, Source, Table
from jaxpost._io.vocabulary import named
from jaxpost._runtime.progress import Report
from jaxpost._status import Status, has_result
from jaxpost.emos._model import COEFFICIENTS
from jaxpost.labelled._archive import computing
from jaxpost.labelled._describe import Description, describe
from jaxpost.labelled._forecasts import OUTPUT_COLUMN, STATUS_NAMES, on_bounds, status_counts
from jaxpost.labelled._job import Job, Part
from jaxpost.labelled._method import Method
from jaxpost.labelled._outcome import rows_from
from jaxpost.labelled._tally import RAW, Scored, tally_of

_COEFFICIENTS = list(dict.fromkeys(name for names in COEFFICIENTS.values() for name in names))
_FURTHER = ["family", "transform", "lower", "upper", "df", "p_wet", "wet_mean", "dispersion"]
_FURTHER += ["crps", "raw_crps", "status", *_COEFFICIENTS]
_READ = [*vocabulary.WRITTEN, *_FURTHER]


def is_written(source: Source) -> bool:
    return set(map(vocabulary.words, source.names)) >= vocabulary.WRITTEN


def _as_we_wrote_it(table: Table) -> Table:
    """Without the apostrophes that guard a spreadsheet, or its changes to the spelling of our columns."""
    ours = {name: vocabulary.words(name) for name in table.names if vocabulary.words(name) in _READ}
    table = dataclasses.replace(table, frame=without_apostrophes(table.frame).rename(columns=ours))
    for name in _READ:
        table.find(name)  # refuses two of one name
    return table


def _label_roles(table: Table, columns: Columns) -> Columns:
    """We write the labels before `scheme`: the valid time, any issue time and lead, and then the groups."""
    before = table.names[: table.names.index("scheme")]
    if any(OUTPUT_COLUMN.fullmatch(vocabulary.words(name)) for name in before):
        before = []  # the columns were moved, so only their names tell
    labels = [
        name
        for name in free_names(table, columns)
        if vocabulary.is_known(name) or (name in before and name != "")
    ]
    labels = [name for name in labels if name not in named(vocabulary.ISSUE_TIME, labels[1:])]
    if columns.time is None and columns.issue_time is None and labels:
        times = named(vocabulary.VALID_TIME, labels) + named(vocabulary.ANY_TIME, labels) + labels
        columns = dataclasses.replace(columns, time=times[0])
    if columns.lead is None and (leads := named(vocabulary.LEAD, labels)):
        columns = dataclasses.replace(columns, lead=leads[0])
    return dataclasses.replace(
        columns, by=[*columns.by, *(name for name in labels if name not in columns.used)]
    )


def written_input(source: Source, columns: Columns) -> Input:
    source = _as_we_wrote_it(source) if isinstance(source, Table) else source
    source.column("family", "the kind of the forecasts")
    columns = dataclasses.replace(columns, obs=columns.obs or "obs", mean="loc", sd="scale", pool="scheme")
    if isinstance(source, Table):
        return with_roles(source, _label_roles(source, columns.looked_up(source, True)), Needs(lead=False))
    from jaxpost._io.grids.source import Grid
    from jaxpost.labelled._grids.products import LEAD_ATTRIBUTE, TIME_ATTRIBUTE

    assert isinstance(source, Grid)
    if columns.time is None and columns.issue_time is None:
        time, lead = (source.find(source.dataset.attrs.get(key)) for key in (TIME_ATTRIBUTE, LEAD_ATTRIBUTE))
        columns = dataclasses.replace(columns, time=time, lead=columns.lead or lead)
    opened = with_roles(source, columns, Needs(lead=False))
    assert opened.layout is not None
    further = tuple(name for name in _FURTHER if name in source.names)
    return opened._replace(layout=dataclasses.replace(opened.layout, further=further))


def written_method(source: Source) -> Method:
    settings: dict[str, Any] = {"transform": None, "lower": None, "upper": None, "loss": "log"}
    for name in ("family", "transform", "lower", "upper"):
        found = source.cells(name).dropna().unique() if name in source.names else []
        if len(found) > 1:
            source.fail(f"one scheme has several values of {name!r}. Give each its own name in 'scheme'.")
        if len(found):
            settings[name] = found[0].strip() if isinstance(found[0], str) else found[0]
    try:
        return Method.checked(settings.pop("family", ""), **settings)
    except InputError as error:
        source.fail(re.sub(r"--(\w+)", r"'\1'", str(error)))


def _statuses(table: Table, has_forecast: np.ndarray) -> np.ndarray:
    status = np.zeros(len(has_forecast), int)
    if "status" in table.names:
        codes, names = values.distinct(table, "status")
        known = {key: code for code, name in STATUS_NAMES.items() for key in (name, str(code))}
        status = np.array([*(known.get(values.as_name(name).strip(), -1) for name in names), -1])[codes]
        table.refuse("status", status < 0, "is not a status.")
    return np.where(has_result(status) & ~has_forecast, Status.MISSING_INPUT, status)


def _spread_out(rows: np.ndarray, count: int, part: Any, filler: float = np.nan) -> Any:
    if isinstance(part, tuple):
        return tuple(_spread_out(rows, count, each) for each in part)
    whole = np.full((count, *part.shape[1:]), filler, part.dtype)
    whole[rows] = part
    return whole


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class ScoreWritten(Job):
    title = "verify"

    ends: tuple[float, float]

    def _scored(self, table: Table, obs: np.ndarray, missing: Any) -> tuple[Scored, np.ndarray]:
        """One scheme's rows, and their raw CRPS, which is infinite where the obs has changed since."""

        def numbers(name: Hashable) -> np.ndarray:
            return values.numbers(table, name, missing) if name in table.names else np.full(len(obs), np.nan)

        method = written_method(table)
        parameters = {
            name: numbers(table.column(name, f"family {method.family}")) for name in method.parameters
        }
        for name, each in parameters.items():
            impossible = (each < 0) | (each > 1) if name == "p_wet" else (each <= 0) & (name != "loc")
            table.refuse(name, impossible, f"is impossible for family {method.family}.")
        described = on_bounds(describe(obs, method.rebuilt(parameters), self.ends), method)
        status = _statuses(table, ~np.isnan(sum(parameters.values())))
        table.warn(
            (status == Status.IN_SAMPLE) & ~np.isnan(described.crps),
            "the model had seen later obs (in_sample), so these forecasts score better than new ones will.",
        )
        stored = [name for name in _COEFFICIENTS if name in table.names]
        coefficients = {
            name: pd.to_numeric(table.frame[name], errors="coerce").to_numpy(float) for name in stored
        }
        written = numbers("crps")
        unchanged = np.isclose(written, described.crps, rtol=1e-3, atol=1e-9)
        otherwise = np.where(np.isnan(written + described.crps), np.nan, np.inf)
        return Scored(described, status, coefficients), np.where(unchanged, numbers("raw_crps"), otherwise)

    def run(self, table: Table, columns: Columns, report: Report) -> Part:
        cases, _ = _cases.read_labels(table, columns)
        _cases.refuse_repeated_times(table, columns, _cases.case_keys(cases))
        obs, rows = values.numbers(table, columns.obs, columns.missing), rows_from(table, cases.time, self)
        if np.isnan(obs).all():
            table.fail(f"{table.noun} {columns.obs!r} holds no obs. Fill them in, and verify again.")
        case = values.numbered(cases.series[rows], cases.time[rows])
        first, scheme = rows[np.unique(case, return_index=True)[1]], cases.station[rows]
        truth = np.full(len(first), np.nan)
        np.fmax.at(truth, case, obs[rows])
        differs = _spread_out(rows, len(obs), obs[rows] < truth[case], False)
        table.refuse(columns.obs, differs, "differs from the obs of another scheme.")
        scored, raw_crps = {}, np.full(len(first), np.nan)
        for number in np.unique(scheme):
            own, at = rows[scheme == number], case[scheme == number]
            with computing(table.workload):
                part = dataclasses.replace(table, frame=table.frame.iloc[own])
                (described, status, coefficients), raw = self._scored(part, truth[at], columns.missing)
            raw_crps[at] = np.fmax(raw_crps[at], raw)
            scored[values.as_name(cases.labels["scheme"].iloc[own[0]])] = Scored(
                Description(*_spread_out(at, len(first), described)),
                _spread_out(at, len(first), status, Status.MISSING_INPUT),
                {name: _spread_out(at, len(first), path) for name, path in (coefficients or {}).items()},
            )
        raw_crps[np.isinf(raw_crps)] = np.nan
        if RAW in scored:
            table.fail(f"no scheme may be named {RAW!r}. Rename it.")
        statuses = {name: status_counts(each.status) for name, each in scored.items()}  # type: ignore[arg-type]
        unknown = np.full((len(first), 2), np.nan)
        scored = {
            RAW: Scored(
                Description(raw_crps, unknown[:, 0], unknown, unknown, (unknown[:, 0], unknown[:, 0]))
            ),
            **scored,
        }
        cases = cases.take(first)._replace(station=np.zeros_like(first))
        tally = tally_of(cases, dataclasses.replace(columns, pool=()), truth, scored, needs_raw=False)
        return Part(statuses=statuses, tally=tally)
