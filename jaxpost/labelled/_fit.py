"""Fit a table once, to forecast other tables later."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from jaxpost._numerics.status import has_result
from jaxpost.emos import _operation
from jaxpost.emos._model import Model as Regression
from jaxpost.emos._schemes import Scheme, scheme_name
from jaxpost.labelled._archive import Data, computing, read_archive
from jaxpost.labelled._columns import Columns
from jaxpost.labelled._forecasts import check_label_names, count_statuses
from jaxpost.labelled._method import Method, as_scheme
from jaxpost.labelled._model import Model, series_keys, station_keys
from jaxpost.labelled._times import single_time


def last_verified(
    shape: tuple[int, int], index: tuple[np.ndarray, np.ndarray], time: np.ndarray
) -> np.ndarray:
    latest = np.full(shape, "NaT", time.dtype)
    np.fmax.at(latest, index, time)
    return latest


def fit(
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
    scheme: str | Scheme = "adaptive",
    family: str = "normal",
    lower: float | None = None,
    upper: float | None = None,
    transform: str | None = None,
    loss: str = "log",
    start: Any = None,
    until: Any = None,
    min_rows: int = 10,
    missing: float | str | Sequence[float | str] = (),
    date_order: str | None = None,
    encoding: str | None = None,
    progress: Callable[[str, float], None] | None = None,
) -> Model:
    """Fit each lead and group as a hindcast would for the first forecast issued from `until` on.

    Args:
        until: later rows are ignored. By default, the last time that has an obs.
        start: where the path of `Regularized` begins. By default, at this forecast.

    The other arguments are those of `hindcast`.
    """
    scheme, method = as_scheme(scheme), Method.checked(family, lower, upper, transform, loss)
    columns = Columns(obs, time, lead, members, mean, sd, by, pool, missing, date_order, encoding)
    archive = read_archive(data, columns, method)
    check_label_names(archive)
    if np.isnan(archive.obs).all():
        archive.table.fail(f"column {archive.columns.obs!r} holds no obs, so there is nothing to fit.")
    until = archive.time[~np.isnan(archive.obs)].max() if until is None else single_time(until, "--until")
    with computing(len(archive.obs)):
        trained = _operation.train(
            Regression(method.fitted_family, loss, min_rows),
            scheme,
            archive.as_series(),
            until,
            None if start is None else single_time(start, "--from"),
            progress and functools.partial(progress, scheme_name(scheme)),
        )
    series, stations = series_keys(archive), station_keys(archive)
    used = archive.complete & (archive.time <= until)
    index = archive.series[used], archive.station[used]
    model = Model(
        scheme=scheme,
        _method=method,
        _columns=archive.columns,
        _until=until,
        _series=series,
        _stations=stations,
        _mean_range=(archive.mean[used].min(initial=np.inf), archive.mean[used].max(initial=-np.inf)),
        _trained=trained,
        _verified=last_verified((len(series), len(stations)), index, archive.time[used]),
    )
    if not has_result(trained.status).any():
        reasons = ", ".join(count_statuses(model.fits["status"]).index)
        archive.table.fail(
            f"nothing could be fitted ({reasons}). Each lead and group needs {min_rows} complete rows in its "
            f"window up to {until}. Give a longer archive, or --pool in place of --by."
        )
    return model
