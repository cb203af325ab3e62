"""The hindcast of a table: every scheme's forecasts, and how they compare with the raw ones."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpost import emos
from jaxpost.emos._schemes import SCHEMES, Scheme, scheme_name
from jaxpost.labelled._archive import Archive, Data, computing, read_archive
from jaxpost.labelled._columns import Columns, as_tuple
from jaxpost.labelled._describe import describe, take_rows
from jaxpost.labelled._forecasts import (
    QUANTILES,
    STATUS_NAMES,
    Products,
    check_label_names,
    check_levels,
    count_statuses,
    forecast_table,
)
from jaxpost.labelled._method import Method, as_scheme
from jaxpost.labelled._summary import RAW, Comparison, case_scores
from jaxpost.labelled._table import InputError, Table
from jaxpost.labelled._times import single_time

Schemes = str | Scheme | Sequence[str | Scheme] | Mapping[str, str | Scheme]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Hindcast:
    forecasts: pd.DataFrame
    """A row for each scheme and each input row from `start` on."""
    summary: pd.DataFrame
    """Indexed by scheme, with the raw forecast first: on the cases that they all forecast, the
    CRPS, its skill with a 95% interval, the bias, and the interval's coverage and width."""
    statuses: pd.DataFrame
    """How many rows of each scheme have each status."""
    _comparison: Comparison = dataclasses.field(repr=False)
    _lead_column: Hashable | None = dataclasses.field(repr=False)

    def summary_by(self, columns: Hashable | Sequence[Hashable]) -> pd.DataFrame:
        """The summary for each value of the lead column or of group columns, without the skill's interval."""
        labels = Table(self._comparison.labels, "the hindcast")
        return self._comparison.means([labels.column(name, "summary_by") for name in as_tuple(columns)])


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


def _rows_from(archive: Archive, start: np.datetime64 | None) -> np.ndarray:
    rows = np.arange(len(archive.time)) if start is None else np.flatnonzero(archive.time >= start)
    if not len(rows):
        archive.table.fail(
            f"--from is {start}, but the last row is at {archive.time.max()}. Give an earlier time."
        )
    return rows


def hindcast(
    data: Data,
    *,
    obs: Hashable,
    time: Hashable,
    lead: Any,
    members: str | Sequence[Hashable] | None = None,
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
    progress: Callable[[str, float], None] | None = None,
) -> Hindcast:
    """Forecast each row of a table from the rows known at its issue time, and score the forecasts.

    Args:
        data: a DataFrame, or the path of a CSV file.
        obs, time: the columns of the obs and of the valid time.
        lead: a duration such as "24h", or a column of hours. Each lead is fitted alone.
        members: a list of columns, or a pattern such as "m[0-9]*". Or give `mean` and `sd`.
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
        progress: is called with a scheme's name and the share of its work that is done.
    """
    named, method = _named(schemes), Method.checked(family, lower, upper, transform, loss)
    products = Products(as_tuple(quantiles), as_tuple(thresholds))
    check_levels("--level", [level])
    start = None if start is None else single_time(start, "--from")
    columns = Columns(obs, time, lead, members, mean, sd, by, pool, missing, date_order, encoding)
    archive = read_archive(data, columns, method)
    check_label_names(archive)
    rows, series, fitted = _rows_from(archive, start), archive.as_series(), method.fitted_family
    truth, ends = archive.obs[rows], ((1 - level) / 2, (1 + level) / 2)

    with computing(len(rows)):
        raw = describe(truth, take_rows(archive.raw, rows), ends)
        cases, tables = {RAW: case_scores(truth, raw)}, {}
        for name, scheme in named.items():
            if progress is not None:
                progress(name, 0.0)
            run = emos.hindcast(
                *series.rows[:3],
                series.time,
                scheme=scheme,
                lead=series.lead,
                family=family,
                loss=loss,
                lower=fitted.lower,
                upper=fitted.upper,
                station=series.station,
                start=start,
                min_rows=min_rows,
                progress=progress and functools.partial(progress, name),
            )
            run = take_rows(run, (archive.series[rows], archive.slot[rows]))
            tables[name], described = forecast_table(
                archive, rows, name, run, method, products, ends, raw.crps
            )
            cases[name] = case_scores(truth, described)

    comparison = Comparison(archive.labels.iloc[rows].reset_index(drop=True), archive.time[rows], cases)
    counts = pd.DataFrame({name: count_statuses(table["status"]) for name, table in tables.items()})
    counts = counts.reindex(list(STATUS_NAMES)).dropna(how="all").fillna(0).astype(int)
    return Hindcast(
        forecasts=pd.concat(tables.values(), ignore_index=True),
        summary=comparison.overall(),
        statuses=counts.T.rename_axis(index="scheme"),
        _comparison=comparison,
        _lead_column=archive.columns.lead_column,
    )
