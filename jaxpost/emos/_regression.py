"""The training schemes as a calibrator. Besides the hindcast, that is one of its steps in two halves:
train up to a time, and later forecast new rows. Those halves run on the host.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxpost._runtime import chunks
from jaxpost._runtime.devices import sharded
from jaxpost._runtime.progress import Progress, reporting
from jaxpost._runtime.records import saved_as
from jaxpost._runtime.waiting import awaited
from jaxpost.calibration import Calibrated, Calibrator, Cases
from jaxpost.calibration._calendar import Calendar, lead_in_minutes, time_in_minutes
from jaxpost.calibration._calibrator import FitSummary
from jaxpost.calibration._reasons import reason_titles, with_bias
from jaxpost.emos import _additive, _later
from jaxpost.emos._adaptive import RunningErrors
from jaxpost.emos._additive import Trained
from jaxpost.emos._hindcast import Hindcast, forecast_rows, replay_series
from jaxpost.emos._model import Model
from jaxpost.emos._reasons import Explained, reason_names
from jaxpost.emos._refits import chunk_size
from jaxpost.emos._scheme import Scheme
from jaxpost.emos._schemes import get_scheme
from jaxpost.emos._series import as_series
from jaxpost.emos._standardise import Window
from jaxpost.emos._stretches import Cut, Stretch, Timeline, cut, timeline, width_for
from jaxpost.families import Family
from jaxpost.families._design import Design
from jaxpost.families._registry import get_family

_NO_TIME, _DAY = np.datetime64("NaT", "m"), np.timedelta64(1, "D")


@saved_as("regression_state")
class RegressionState(NamedTuple):
    """Every array has the series first."""

    fit: Any
    """A `Trained` additive model, or else the `Estimate` of a window."""
    clock: np.ndarray
    """The time at which any running errors stand."""


def _ordered(rows: Window, time: np.ndarray, station: np.ndarray, lead: np.ndarray, start: Any = None) -> Any:
    calendar = Calendar(time.shape, time, lead, start)
    return calendar, rows.in_order(calendar.order), station.ravel()[calendar.order]


def _spacing(time: np.ndarray) -> np.timedelta64:
    """The usual step from one valid time to the next."""
    steps, counts = np.unique(np.diff(np.unique(time[~np.isnat(time)])), return_counts=True)
    return steps[counts.argmax()] if len(steps) else np.timedelta64(1, "m")


def _cuts(calendar: Calendar, starts: np.ndarray, counts: np.ndarray, until: Any) -> Cut:
    end = np.broadcast_to(time_in_minutes("until", until) - calendar.first, len(starts))
    return Cut(*(values.astype(np.int32) for values in (starts, counts, end, calendar.lead)))


def _cut_chunk(settings: Any, chunk: tuple[Cut, Any], line: Timeline) -> tuple[Stretch, Any]:
    return cut(line, chunk[0], settings[-1]), chunk[1]


def _train_chunk(settings: tuple[Model, Scheme, int, int], chunk: tuple[Stretch, Any]) -> Trained:
    model, scheme, stations, _ = settings
    return lax.map(lambda item: _additive.train(model, scheme, item[0], stations, item[1]), chunk)


def _apply_chunk(settings: tuple[Model, Scheme, int], chunk: tuple[Stretch, tuple[Trained, Array]]) -> Any:
    model, scheme, _ = settings

    def one(item: tuple[Stretch, tuple[Trained, Array]]) -> tuple[Explained, Array | None]:
        rows, (trained, days) = item
        sums = _later.sums_of_later(model, scheme, trained, rows, days) if scheme._follows_errors else None
        return _later.coefficients(model, scheme, trained, rows), sums

    return lax.map(one, chunk)


def _reasons(run: Hindcast, mean: np.ndarray) -> dict[str, np.ndarray]:
    """The textbook model on a window corrects the usual bias and nothing else."""
    names = reason_names(run._design)
    parts = np.zeros(len(names)) if run._reasons is None else np.moveaxis(np.asarray(run._reasons), -1, 0)
    return with_bias(dict(zip(names, parts, strict=True)), run._design.family, run._parameters, mean)


def _with_sums(trained: Trained, sums: np.ndarray) -> Trained:
    return trained._replace(memory=trained.memory._replace(sums=sums))


@saved_as("emos.Regression")
@dataclasses.dataclass(frozen=True)
class Regression(Calibrator):
    """The regression of `fit` under a training scheme, as a `Calibrator`.

    It uses every predictor of the cases, and fits each series alone. `jaxpost.labelled` makes one of
    each scheme that it is given. `hindcast` works under `jit` and `grad`; the other methods run on the host.

    Args:
        scheme: A scheme such as `Sliding(days=40)`, or its name in lower case.
        family, loss, lower, upper, min_rows: As in `fit`.

    Raises:
        ValueError: If the scheme, family or loss is unknown, or the bounds do not suit the family.

    Example:
        >>> calibrator = jp.emos.Regression("adaptive", family="censored_logistic")
        >>> calibrator.name
        'adaptive'
    """

    scheme: Any = "adaptive"
    family: Any = "normal"
    loss: str = "log"
    lower: float | None = None
    upper: float | None = None
    min_rows: int = 10

    _needs_members = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "scheme", get_scheme(self.scheme))
        # Kept as a value too, as another process may not have a user's family registered.
        model = Model(
            get_family(self.family, self.lower, self.upper), self.loss, self.min_rows, with_errors=False
        )
        self.__dict__.update(family=model.family.name, _model=model)

    @property
    def name(self) -> str:  # type: ignore[override]
        """That of the scheme."""
        return self.scheme._name

    @property
    def _family(self) -> Family:
        return self.__dict__["_model"].family

    @property
    def _updates(self) -> bool:
        return self.scheme._follows_errors

    @property
    def _stale_days(self) -> float:
        return super()._stale_days if self._updates else self.scheme.days

    def _coefficient_titles(self, has_spread: bool, predictors: tuple[str, ...]) -> dict[str, str]:
        titles = Design(self._family, has_spread, predictors).titles
        return titles | (reason_titles(predictors) if self._explains else {})

    def _series(self, cases: Cases) -> tuple[Model, Window]:
        return as_series(self.__dict__["_model"], cases.obs, cases.mean, cases.spread, None, cases.predictors)

    def _for_forecasts(self, cases: Cases) -> tuple[Model, Window]:
        model, series = self._series(cases)
        with_reasons = self._explains and self.scheme._is_additive(model)
        return dataclasses.replace(model, with_reasons=with_reasons), series

    def _calibrated(self, run: Hindcast, cases: Cases) -> Calibrated:
        coef = run.coef if isinstance(run.coef, jax.core.Tracer) else np.asarray(run.coef)
        coefficients = {name: coef[..., position] for position, name in enumerate(run.names)}
        coefficients |= _reasons(run, cases.mean) if self._explains else {}
        return Calibrated(run.forecast, run.status, run.n, run._parameters, coefficients)

    @awaited
    @sharded
    def hindcast(self, cases: Cases, start: Any = None, progress: Progress = False) -> Calibrated:
        """As `Calibrator.hindcast`, by the scheme's own calendar and on the fast path of `emos.hindcast`."""
        model, series = self._for_forecasts(cases)
        with reporting(progress) as report:
            run = replay_series(
                model, self.scheme, series, cases.time, cases.lead, cases.station, start, report
            )
        return self._calibrated(run, cases)

    def fit(self, cases: Cases) -> RegressionState:
        """What a hindcast fits for the first forecast that is issued after the last obs."""
        return self._train(cases, cases._last_obs(), None, None)

    def predict(self, state: RegressionState, cases: Cases) -> Calibrated:
        """The forecast and status of each case, with the parameters and coefficients behind it."""
        return self._follow(state, cases._with_obs(False))[0]

    def update(self, state: RegressionState, cases: Cases) -> RegressionState:
        """With these new obs in the running errors of `Adaptive`. The other schemes stay as they are."""
        return self._follow(state, cases)[1]

    @sharded
    def _train(
        self, cases: Cases, until: np.datetime64, start: np.datetime64 | None, progress: chunks.Advance | None
    ) -> RegressionState:
        scheme, (model, rows), step = self.scheme, self._series(cases), _spacing(cases.time)
        lead = lead_in_minutes(cases.lead).astype("timedelta64[m]")[:, None]
        valid = until + lead + -lead % step
        first, blanks = scheme._forecast_times(valid, until, step, start)
        # Ages are measured from `until` here, and from the issue time in a hindcast.
        rows = rows._replace(weight=rows.weight * scheme._ageing((valid - lead - until) / _DAY))

        def with_blanks(values: np.ndarray, blank: float = 1) -> np.ndarray:
            return np.hstack([values, np.full(blanks.shape + values.shape[2:], blank, values.dtype)])

        rows = jax.tree.map(with_blanks, rows._replace(obs=None))._replace(obs=with_blanks(rows.obs, np.nan))
        time = np.hstack([np.where(cases.time <= until, cases.time, _NO_TIME), blanks])
        calendar, rows, station = _ordered(rows, time, with_blanks(cases.station, 0), cases.lead, first)
        last, is_additive = calendar.fit_of_row.reshape(time.shape)[:, -1], scheme._is_additive(model)
        path = scheme._path(model, calendar, rows, None if is_additive else progress)
        fit = jax.tree.map(lambda leaf: np.asarray(leaf)[last], path)
        if is_additive:
            starts, counts = (values[last] for values in calendar.slices(scheme._ages(calendar.fit_lead)))
            width = width_for(counts, scheme._least_window)
            fit = chunks.map_chunks(
                (_cut_chunk, _train_chunk),
                (model, scheme, int(station.max()) + 1, width),
                (_cuts(calendar, starts, counts, until), fit),
                shape=(len(starts),),
                size=chunk_size(4, width, model),
                shared=(timeline(calendar, rows, station),),
                progress=progress,
                factorises=bool(model.predictors),
            )
        return RegressionState(jax.tree.map(np.asarray, fit), np.full(len(last), until, "datetime64[m]"))

    @sharded
    def _follow(
        self, state: RegressionState, cases: Cases, wanted: Any = None
    ) -> tuple[Calibrated, RegressionState]:
        scheme, (model, series), (count, length) = self.scheme, self._for_forecasts(cases), cases.time.shape
        calendar, rows, station = _ordered(series, cases.time, cases.station, cases.lead)
        if not scheme._is_additive(model):
            index = np.repeat(np.arange(count, dtype=np.int32), length)
            run = forecast_rows(model, calendar, series, Explained(state.fit), index)
            return self._calibrated(run, cases), state
        latest = np.fmax(np.fmax.reduce(np.where(np.isnan(series.obs), _NO_TIME, cases.time), 1), state.clock)
        days, width = (latest - state.clock) / _DAY, width_for(np.array([[length]]), 32)
        cuts = _cuts(
            calendar, length * np.arange(count)[:, None], calendar.has_time.sum(1)[:, None], state.clock
        )
        estimates, sums = chunks.map_chunks(
            (_cut_chunk, _apply_chunk),
            (model, scheme, width),
            (cuts, (state.fit, days)),
            shape=(count,),
            size=chunk_size(16, width, model),
            shared=(timeline(calendar, rows, station),),
            factorises=bool(model.predictors),
        )
        estimates = jax.tree.map(
            lambda leaf: np.asarray(leaf)[:, :length].reshape(-1, *leaf.shape[2:]), estimates
        )
        if sums is not None:
            faded = RunningErrors(model.family, scheme).faded(state.fit.memory.sums, days)
            state = RegressionState(_with_sums(state.fit, faded + np.asarray(sums)), latest)
        run = forecast_rows(model, calendar, series, estimates, calendar.rank)
        return self._calibrated(run, cases), state

    def _summary(self, state: RegressionState, cases: Cases, until: np.datetime64) -> FitSummary:
        return FitSummary(state.fit.status, state.fit.n, state.fit.loglik)

    def _for_stations(self, state: RegressionState, index: np.ndarray) -> RegressionState:
        if not self._updates:
            return state
        sums = np.pad(state.fit.memory.sums, [(0, 0), (0, len(index)), (0, 0)])[:, index]
        return state._replace(fit=_with_sums(state.fit, sums))
