"""What every training scheme declares: the past rows that a forecast learns from, and how they are fitted.

A row's age is the forecast's valid time minus its own. A row younger than the lead time was not
yet observed when the forecast was issued, so no scheme sees it.

There are two solvers. The textbook model on a window is fitted many windows at once, by `_path`. A model
with seasonal terms or with predictors is an additive one, which `_additive` fits one at a time.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array

from jaxpost._runtime.chunks import Advance
from jaxpost.additive import Term, linear
from jaxpost.additive._estimate import AdditiveProblem, prepare
from jaxpost.additive._layout import TermLayout
from jaxpost.calibration._calendar import DAY, AgeRanges, Calendar, check_days
from jaxpost.emos._estimate import Estimate
from jaxpost.emos._model import Model
from jaxpost.emos._standardise import Window
from jaxpost.emos._stretches import Stretch
from jaxpost.families._design import Design


class RefitPlan(NamedTuple):
    """With an entry for each of a calendar's fits."""

    refits: Any
    """Whether the additive model is fitted anew. If not, the last one serves."""
    most: int
    """How many refits there can be, whatever the values are."""
    until: np.ndarray
    """The time before which a refit may have to serve."""


@dataclasses.dataclass(frozen=True)
class Scheme:
    days: float = 40

    _follows_errors: ClassVar[bool] = False
    _is_seasonal: ClassVar[bool] = False
    _bends: ClassVar[bool] = False
    """Whether the predictors are joined by a bend in each moment."""
    _has_fixed_priors: ClassVar[bool] = False
    """These keep the Hessian well enough conditioned to aim Newton's steps in float32."""
    _refits_per_chunk: ClassVar[int] = 64
    _least_window: ClassVar[int] = 16
    """Like `_least_block`, for the rows that a refit forecasts, the unit in which rows are padded."""
    _least_block: ClassVar[int] = 1

    def __post_init__(self) -> None:
        check_days("days", self.days)

    @property
    def _name(self) -> str:
        return type(self).__name__.lower()

    def _ages(self, lead: np.ndarray) -> AgeRanges:
        return [(lead, lead + round(self.days * DAY) - 1)]

    def _path(
        self, model: Model, calendar: Calendar, rows: Window, progress: Advance | None
    ) -> Estimate | None:
        """The textbook coefficients for each of the calendar's fits, unless the additive model gives them.

        `rows` are flat, and in the calendar's order.
        """
        return None

    def _is_additive(self, model: Model) -> bool:
        return bool(model.predictors)

    def _terms(self, design: Design, k: int) -> tuple[Term, ...]:
        """Those of parameter k. Its regressor, if it has one, is the covariate named `x{k}`."""
        return (linear(f"x{k}"),) if k < len(design.own_inputs) else ()

    def _prepare(self, model: Model, rows: Stretch, covariates: Mapping[str, Array]) -> AdditiveProblem:
        return prepare(model, layout_of(self, model.design), rows.window.obs, covariates, rows.window.weight)

    def _refit_plan(self, model: Model, calendar: Calendar, rows: Window) -> RefitPlan:
        return RefitPlan(np.ones(len(calendar.fit_time), bool), len(calendar.fit_time), calendar.fit_time + 1)

    def _forecast_times(
        self, valid: np.ndarray, until: np.datetime64, step: np.timedelta64, start: np.datetime64 | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """What a hindcast goes through to train for `valid` (series, 1) on the obs up to `until`.

        That is its start (series,), and the valid times after `until` (series, t), which end with `valid`.
        """
        return valid[:, 0], valid

    def _ageing(self, days: Any) -> Any:
        """The factor on the weight of a row that is so much older."""
        return 1.0


@functools.cache
def layout_of(scheme: Scheme, design: Design) -> TermLayout:
    count = len(design.family.parameters)
    return TermLayout(tuple(scheme._terms(design, k) if k < design.varying else () for k in range(count)))
