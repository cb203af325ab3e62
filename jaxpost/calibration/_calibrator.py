"""The interface of a method of calibration, and the calendar that runs one with no look-ahead."""

import abc
import copy
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from jaxpost._runtime.chunks import Advance
from jaxpost._runtime.progress import Progress, reporting
from jaxpost._runtime.records import saved_as
from jaxpost._runtime.registry import Registry
from jaxpost._status import Status, has_result
from jaxpost.calibration._calendar import DAY, check_days, time_in_minutes
from jaxpost.calibration._cases import Cases
from jaxpost.calibration._results import Calibrated, Collected, checked
from jaxpost.families import Family

_Kind = TypeVar("_Kind", bound=type["Calibrator"])
CALIBRATORS = Registry("calibrator", "jaxpost.calibration.register")


@saved_as("fit_summary")
class FitSummary(NamedTuple):
    """For each series."""

    status: np.ndarray
    rows: np.ndarray
    loglik: np.ndarray


class Calibrator(abc.ABC):
    """A method that learns from past `Cases`, and turns new raw forecasts into distributions.

    A subclass defines `fit` and `predict`, and may define `update`. Make it a frozen dataclass, whose
    fields are its settings. It then serves as a scheme in `jaxpost.labelled`, on tables and on grids.
    The framework decides which obs each call may see, so a method cannot look ahead by mistake.

    A state is any tree of dicts, tuples, lists and arrays. Unless the method learns across series, each
    array has the series as its first axis. The framework cuts and joins states along that axis, and pads
    the other axes with NaN, or with 0 for integers, where their sizes differ.

    Attributes:
        name: What `schemes=`, the output and saved models call it.
        refit_days: How often a hindcast calls `fit`.
        min_rows: A series with fewer complete rows gets the status `TOO_FEW_ROWS`, and no forecast.
        learns_across_series: Whether one series' rows inform another's forecasts. The state is then kept
            whole, `min_rows` counts the rows of all series, and a grid must fit in memory.

    Example:
        >>> @jp.calibration.register
        ... class Debiased(jp.calibration.Calibrator):
        ...     name = "debiased"
        ...
        ...     def fit(self, cases):
        ...         errors = np.ma.masked_invalid(cases.obs - cases.mean)
        ...         return {"bias": errors.mean(1).filled(np.nan), "sd": errors.std(1).filled(np.nan)}
        ...
        ...     def predict(self, state, cases):
        ...         loc = cases.mean + state["bias"][:, None]
        ...         return jp.distributions.Normal(loc, state["sd"][:, None]), jp.Status.OK
    """

    name: ClassVar[str]
    refit_days: float = 30
    min_rows: int = 10
    learns_across_series: ClassVar[bool] = False

    @abc.abstractmethod
    def fit(self, cases: Cases) -> Any:
        """Learn from the past.

        Args:
            cases: The rows that are known by now. Later ones are padding, so that the shape stays the
                same from refit to refit. A series may have no complete row.

        Returns:
            The state.
        """

    @abc.abstractmethod
    def predict(self, state: Any, cases: Cases) -> tuple[Any, ...]:
        """Forecast each row by itself.

        Args:
            state: What `fit` or `update` returned, for the same series in the same order.
            cases: The rows to forecast. Their obs are withheld.

        Returns:
            A distribution of shape (series, rows), and a `jaxpost.Status` for each row or one for all.
            A forecast that is NaN gets the status `MISSING_INPUT`, and an invalid one `INVALID_INPUT`.
        """

    def update(self, state: Any, cases: Cases) -> Any:
        """Take in obs that have arrived since the fit. By default they wait for the next fit.

        Args:
            state: What `fit` or the last `update` returned.
            cases: The rows that were verified since then. Each row comes once.

        Returns:
            The new state.
        """
        return state

    def hindcast(self, cases: Cases, start: Any = None, progress: Progress = False) -> Calibrated:
        """Forecast each row from the obs that were known at its issue time.

        `fit` is called at the first issue time in every `refit_days`, which count from `start` or else
        from the first row. Between fits, each obs goes to `update` once its time has come. This runs on
        the host. A subclass may override it with a faster way to such forecasts.

        Args:
            cases: The archive.
            start: Rows that are valid earlier train, and get no forecast.
            progress: True draws a bar on stderr. A function hears the name and the share that is done.

        Returns:
            A forecast and a status for each of the cases.

        Raises:
            TypeError, ValueError: If `predict` does not give a distribution and a status for each case.
        """
        check_days("refit_days", self.refit_days)
        has_time, issued = ~np.isnat(cases.time), cases._known_until
        if not has_time.any():
            raise ValueError("the cases have no rows to forecast")
        first = cases.time[has_time].min()
        if start is not None:
            first = time_in_minutes("start", start).view("datetime64[m]")
        wanted, interval = cases.time >= first, max(round(self.refit_days * DAY), 1)
        period = (issued - first).astype(np.int64) // interval
        results = Collected(
            np.select([wanted, has_time], [Status.TOO_FEW_ROWS, Status.BEFORE_START], Status.MISSING_INPUT)
        )
        periods = np.unique(period[wanted])
        with reporting(progress) as report:
            for done, number in enumerate(periods):
                report(self._title, done / len(periods))
                due = wanted & (period == number)
                until = issued[due].min()
                past = cases._only(cases.time <= until)
                counted = self._counted(past)
                if has_result(counted.status).any():
                    later, origin = cases._packed((cases.time > until) & (issued <= issued[due].max()))
                    due = np.take_along_axis(due, origin, 1) & (origin >= 0)
                    result = self._follow(self.fit(past), later, due)[0]
                    if result.training_rows is None:
                        result = result._replace(
                            training_rows=np.broadcast_to(counted.rows[:, None], due.shape)
                        )
                    results.add(result, origin, due & has_result(counted.status)[:, None])
            report(self._title, 1.0)
        return results.result()

    # The rest is how the commands run a calibrator. A method of this library may override it for speed.

    _needs_members: ClassVar[bool] = True
    _serves_new_sites: ClassVar[bool] = False
    """Whether it forecasts a series that it was not fitted on, from the `coords` of its site."""
    _explains: ClassVar[bool] = False
    """Whether its coefficients also say what each input added, by the names in `_reasons`."""

    @property
    def _title(self) -> str:
        return getattr(self, "name", type(self).__name__.lower())

    @property
    def _family(self) -> Family | None:
        """That of the forecasts, if the results hold its parameters."""
        return None

    @property
    def _updates(self) -> bool:
        return type(self).update is not Calibrator.update

    @property
    def _stale_days(self) -> float:
        """How long after the last obs that it has seen a state still counts as current."""
        return 7 if self._updates else np.inf

    def _explaining(self) -> "Calibrator":
        """A copy that `_explains`, if it knows how."""
        twin = copy.copy(self)
        twin.__dict__["_explains"] = True
        return twin

    def _trust(self, training_rows: np.ndarray) -> np.ndarray:
        """The weight that a blend starts it with after so many rows, as a share of the usual one."""
        return np.ones(np.shape(training_rows))

    def _coefficient_titles(self, has_spread: bool, predictors: tuple[str, ...]) -> dict[str, str]:
        """By the name of each coefficient in the results, what it is."""
        return {}

    def _checked_hindcast(self, cases: Cases, start: Any, progress: Progress) -> Calibrated:
        """A calibrator with no `_family` may be the user's, and return anything."""
        result = self.hindcast(cases, start, progress)
        if self._family is None:
            return checked(result, cases.time.shape, f"{type(self).__name__}.hindcast")
        return result

    def _train(self, cases: Cases, until: np.datetime64, start: Any, progress: Advance | None) -> Any:
        """The state for the first forecast issued from `until` on, in a hindcast from `start`."""
        return self.fit(cases._only(cases.time <= until))

    def _counted(self, cases: Cases) -> FitSummary:
        rows = np.asarray(cases.complete).sum(1)
        rows = np.full_like(rows, rows.sum()) if self.learns_across_series else rows
        status = np.where(rows < self.min_rows, Status.TOO_FEW_ROWS, Status.OK).astype(np.int32)
        return FitSummary(status, rows.astype(np.int32), np.full(len(rows), np.nan))

    def _summary(self, state: Any, cases: Cases, until: np.datetime64) -> FitSummary:
        """Of the state that `_train` gave."""
        return self._counted(cases._with_obs(cases.time <= until))

    def _for_stations(self, state: Any, index: np.ndarray) -> Any:
        """The state for the pooled stations at `index` among its own. Any other index is a new station."""
        return state

    def _follow(self, state: Any, cases: Cases, wanted: Any = None) -> tuple[Calibrated, Any]:
        """Forecast the `wanted` rows in the order of their issue, and take in each obs once it is known.

        Every obs must be new to the state. The state that is returned has taken in all.
        """
        issued, pending = cases._known_until, np.asarray(cases.complete) & self._updates
        wanted = ~np.isnat(cases.time) if wanted is None else wanted
        results, arrivals = (
            Collected(np.full(wanted.shape, Status.MISSING_INPUT)),
            np.unique(cases.time[pending]),
        )
        turn = np.searchsorted(arrivals, issued, "right")
        for number in np.unique(turn[wanted]):
            due = wanted & (turn == number)
            if (known := pending & (cases.time <= issued[due].min())).any():
                state, pending = self.update(state, cases._packed(known)[0]), pending & ~known
            rows, origin = cases._packed(due)
            result = self.predict(state, rows._with_obs(False))
            results.add(checked(result, origin.shape, f"{type(self).__name__}.predict"), origin)
        if pending.any():
            state = self.update(state, cases._packed(pending)[0])
        return results.result(), state


def register(kind: _Kind) -> _Kind:
    """Make a calibrator known by its `name`, to `jaxpost.labelled` and `jaxpost.load`. Use it as a decorator.

    A saved model holds that name, the calibrator's dataclass fields and its state, and no code. So the
    calibrator must be registered before the model is loaded. A later one of the same name takes its place.

    Args:
        kind: A subclass of `Calibrator`.

    Returns:
        The same class.

    Raises:
        TypeError, ValueError: If the class is no calibrator, or has no name of its own.
    """
    CALIBRATORS.check_subclass(kind, Calibrator)
    CALIBRATORS.add(kind)
    return kind
