"""The hindcast of an archive: every scheme's forecasts, and how they compare with the raw ones."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from jaxpost import emos
from jaxpost._io.columns import Columns, as_tuple
from jaxpost._io.inference import Needs
from jaxpost._io.opening import Data, open_source, with_roles
from jaxpost._io.source import InputError, Table
from jaxpost._io.times import single_time
from jaxpost._runtime.progress import Progress, Report
from jaxpost.emos._model import COEFFICIENTS
from jaxpost.emos._schemes import SCHEMES, Scheme, scheme_name
from jaxpost.labelled._archive import computing, read_archive
from jaxpost.labelled._describe import describe, take_rows
from jaxpost.labelled._forecasts import (
    QUANTILES,
    Products,
    check_label_names,
    interval_ends,
    results_of,
    status_counts,
)
from jaxpost.labelled._job import Job, Part
from jaxpost.labelled._method import Method, as_scheme
from jaxpost.labelled._outcome import rows_from, run
from jaxpost.labelled._results import Hindcast
from jaxpost.labelled._tally import RAW, Scored, tally_of

Schemes = str | Scheme | Sequence[str | Scheme] | Mapping[str, str | Scheme]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class _Replay(Job):
    title = "hindcast"

    schemes: dict[str, Scheme]
    ends: tuple[float, float]
    min_rows: int

    @property
    def names(self) -> list[str]:
        return list(self.schemes)

    def run(self, table: Table, columns: Columns, report: Report) -> Part:
        archive, family = (
            read_archive(table, columns, self.method, self.time_is_guessed),
            self.method.fitted_family,
        )
        rows, series = rows_from(table, archive.cases.time, self), archive.as_series()
        obs, cases, results = archive.obs[rows], archive.cases.take(rows), {}
        with computing(table.workload * len(rows) // len(table.frame)):
            raw = describe(obs, take_rows(archive.raw, rows), self.ends)
            scored = {RAW: Scored(raw)}
            for name, scheme in self.schemes.items():
                replay = emos.hindcast(
                    *series.rows[:3],
                    series.time,
                    scheme=scheme,
                    lead=series.lead,
                    family=self.method.family,
                    loss=self.method.loss,
                    lower=family.lower,
                    upper=family.upper,
                    station=series.station,
                    start=self.start,
                    min_rows=self.min_rows,
                    progress=lambda _, done, name=name: report(name, done),  # type: ignore[misc]
                )
                replay = take_rows(replay, (cases.series, archive.slot[rows]))
                results[name], described = results_of(
                    obs, raw.crps, replay, self.method, self.products, self.ends
                )
                coefficients = {key: results[name][key] for key in COEFFICIENTS[replay.coef.shape[-1]]}
                scored[name] = Scored(described, results[name]["status"], coefficients)
        statuses = {name: status_counts(each["status"]) for name, each in results.items()}
        return Part(rows, cases.labels, results, statuses, tally_of(cases, columns, obs, scored))


def _named(schemes: Schemes | None) -> dict[str, Scheme]:
    if isinstance(schemes, Mapping):
        named = {str(name): as_scheme(scheme) for name, scheme in schemes.items()}
    else:
        values = dict.fromkeys(map(as_scheme, SCHEMES if schemes is None else as_tuple(schemes)))
        named = {scheme_name(scheme): scheme for scheme in values}
        if len(named) < len(values):
            raise InputError(
                "Two schemes are of one kind. Name them in a dict, such as {'short': Sliding(20)}."
            )
    if not named or RAW in named:
        raise InputError(f"schemes needs at least one scheme, and none may be named {RAW!r}.")
    return named


def hindcast(
    data: Data,
    *,
    obs: Hashable | None = None,
    time: Hashable | None = None,
    issue_time: Hashable | None = None,
    lead: Any = None,
    members: str | Sequence[Hashable] | None = None,
    member_id: Hashable | None = None,
    mean: Hashable | None = None,
    sd: Hashable | None = None,
    by: Hashable | Sequence[Hashable] = (),
    pool: Hashable | Sequence[Hashable] = (),
    schemes: Schemes | None = None,
    family: str = "normal",
    lower: float | None = None,
    upper: float | None = None,
    transform: str | None = None,
    loss: str = "log",
    start: Any = None,
    level: float = 0.9,
    quantiles: Sequence[float] = QUANTILES,
    thresholds: Sequence[float] = (),
    min_rows: int = 10,
    missing: float | str | Sequence[float | str] = (),
    date_order: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    progress: Progress = False,
) -> Hindcast:
    """Forecast each row from the rows known at its issue time, and score the forecasts.

    A role that is left out is found by its usual names, and logged to the logger `jaxpost`. In a
    Dataset, the columns are variables and each cell is a station. On Dask arrays the call is lazy.

    Args:
        data: a DataFrame, a Dataset, or the path of a CSV, Excel, Parquet, NetCDF or Zarr file.
        obs, time, issue_time: the columns of the obs, and of the valid time or the issue time.
        lead: a duration such as "24h", or a column of hours. Each lead is fitted alone.
        members: a list of columns, or a pattern such as "m[0-9]*". Or give `mean` and `sd`.
        member_id: the column or dimension that tells members apart, if `members` is one column.
        by, pool: columns whose groups are fitted alone, or together.
        schemes: names or values from `jaxpost.emos`, or a dict that names them. By default, all.
        family, lower, upper: as in `emos.fit`. The bounds are in the table's units.
        transform: "sqrt" fits the square roots of obs and members. Quantiles, probabilities and
            scores come back in the table's units.
        thresholds: give the probability of exceeding each.
        start: earlier rows train, and get no forecast.
        level: the probability of the central interval whose coverage and width are reported.
        missing: further values that mean missing, such as −999.
        date_order: "dmy" or "mdy", for dates such as 01/02/2004 where the column does not tell.
        encoding: that of a file that is neither Unicode nor Windows-1252.
        sheet: that of a workbook which has several tables.
        progress: True draws a bar on stderr. A function hears each task's name and the share that is done.
    """
    job = _Replay(
        schemes=_named(schemes),
        method=Method.checked(family, lower, upper, transform, loss),
        products=Products(as_tuple(quantiles), as_tuple(thresholds)),
        ends=interval_ends(level),
        start=None if start is None else single_time(start, "--from"),
        min_rows=min_rows,
    )
    columns = Columns(
        obs, time, lead, members, mean, sd, by, pool, missing, date_order, encoding, issue_time, member_id
    )
    opened = with_roles(open_source(data, columns, sheet), columns, Needs())
    check_label_names(opened.source, opened.columns)
    return Hindcast(run(job, opened, progress))
