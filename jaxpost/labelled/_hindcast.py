"""The hindcast of a table: every scheme's forecasts, and how they compare with the raw ones."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxpost import emos
from jaxpost._numerics.compilation import quick_compilation
from jaxpost._numerics.status import Status
from jaxpost.distributions._families import LOSSES, get_family
from jaxpost.emos._schemes import SCHEMES, Scheme
from jaxpost.labelled._archive import Archive, Columns, Data, as_tuple, read_archive
from jaxpost.labelled._describe import QUANTILES, check_levels, describe, quantile_name, take_rows
from jaxpost.labelled._summary import RAW, Comparison, case_scores
from jaxpost.labelled._table import InputError, Table, listing
from jaxpost.labelled._times import single_time

Schemes = str | Scheme | Sequence[str | Scheme] | Mapping[str, str | Scheme]
_STATUS_NAMES = pd.Series({status.value: status.name.lower() for status in Status})
_ROWS_WORTH_FULL_COMPILATION = 500_000
_COEFFICIENTS = ("b0", "b1", "g0", "g1")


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


def choose(role: str, value: Any, choices: Sequence[str]) -> None:
    if value not in choices:
        raise InputError(f"{role} must be one of {listing(choices)}; got {value!r}.")


def _named(schemes: Schemes | None) -> dict[str, Scheme]:
    def value(scheme: str | Scheme) -> Scheme:
        if isinstance(scheme, Scheme):
            return scheme
        choose("--scheme", scheme, list(SCHEMES))
        return SCHEMES[scheme]

    if isinstance(schemes, Mapping):
        named = {str(name): value(scheme) for name, scheme in schemes.items()}
    else:
        values = dict.fromkeys(map(value, SCHEMES if schemes is None else as_tuple(schemes)))
        named = {type(scheme).__name__.lower(): scheme for scheme in values}
        if len(named) < len(values):
            raise InputError(
                "Two schemes are of one kind. Name them in a dict, such as {'short': Sliding(20)}."
            )
    if not named or RAW in named:
        raise InputError(f"schemes needs at least one scheme, and none may be named {RAW!r}.")
    return named


def beside_labels(archive: Archive, rows: np.ndarray, results: dict[str, Any]) -> pd.DataFrame:
    labels = archive.labels.iloc[rows].reset_index(drop=True)
    for column in labels.columns.intersection(list(results)):
        archive.table.fail(f"the output has its own column {column!r}. Rename that column of the input.")
    return pd.concat([labels, pd.DataFrame(results, index=labels.index)], axis=1)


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
    loss: str = "log",
    start: Any = None,
    level: float = 0.9,
    quantiles: Sequence[float] = QUANTILES,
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
        start: earlier rows train, and get no forecast.
        level: the probability of the central interval whose coverage and width are reported.
        missing: further values that mean missing, such as −999.
        date_order: "dmy" or "mdy", for dates such as 01/02/2004 where the column does not tell.
        encoding: that of a file that is neither Unicode nor Windows-1252.
        progress: is called with a scheme's name and the share of its work that is done.
    """
    named, quantiles = _named(schemes), as_tuple(quantiles)
    choose("--loss", loss, LOSSES)
    try:
        get_family(family)
    except ValueError as error:
        raise InputError(f"--{error}.") from None
    check_levels("--level", [level])
    check_levels("--quantile", quantiles)
    start = None if start is None else single_time(start, "--from")
    columns = Columns(
        obs=obs,
        time=time,
        lead=lead,
        members=members,
        mean=mean,
        sd=sd,
        by=as_tuple(by),
        pool=as_tuple(pool),
        missing=as_tuple(missing),
        date_order=date_order,
        encoding=encoding,
    )
    archive = read_archive(data, columns)
    rows = _rows_from(archive, start)
    series = [
        archive.by_series(values) for values in (archive.obs, archive.mean, archive.spread, archive.time)
    ]
    place, truth = (archive.series[rows], archive.slot[rows]), archive.obs[rows]
    levels = (*quantiles, (1 - level) / 2, (1 + level) / 2)

    with jax.enable_x64(True), quick_compilation(len(rows) < _ROWS_WORTH_FULL_COMPILATION):
        raw = describe(truth, take_rows(archive.raw, rows), levels)
        cases, tables = {RAW: case_scores(truth, raw)}, []
        for name, scheme in named.items():
            if progress is not None:
                progress(name, 0.0)
            run = emos.hindcast(
                *series,
                scheme=scheme,
                lead=archive.by_series(archive.lead)[:, 0],
                family=family,
                loss=loss,
                start=start,
                min_rows=min_rows,
                progress=progress and functools.partial(progress, name),
            )
            run = take_rows(run, place)
            described = describe(truth, run.forecast, levels)
            cases[name] = case_scores(truth, described)
            results = {
                "scheme": name,
                "obs": truth,
                **vars(run.forecast),
                **dict(zip(map(quantile_name, quantiles), described.quantiles.T, strict=False)),
                "crps": described.crps,
                "status": _STATUS_NAMES[run.status].to_numpy(),
                "raw_crps": raw.crps,
                "family": family,
                "training_rows": run.n,
                **dict(zip(_COEFFICIENTS, run.coef.T, strict=True)),
            }
            tables.append(beside_labels(archive, rows, results))
        comparison = Comparison(archive.labels.iloc[rows].reset_index(drop=True), archive.time[rows], cases)
        summary = comparison.overall()

    counts = {name: table["status"].value_counts() for name, table in zip(named, tables, strict=True)}
    statuses = pd.DataFrame(counts).reindex(list(_STATUS_NAMES)).dropna(how="all").fillna(0).astype(int)
    return Hindcast(
        forecasts=pd.concat(tables, ignore_index=True),
        summary=summary,
        statuses=statuses.T.rename_axis(index="scheme"),
        _comparison=comparison,
        _lead_column=archive.lead_column,
    )
