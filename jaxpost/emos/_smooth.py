"""Schemes whose coefficients follow the seasons, and which refit only now and then."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpost._numerics.arrays import check_count
from jaxpost._runtime.records import saved_as
from jaxpost._runtime.tracing import host_or_traced
from jaxpost.additive import Term, cyclic
from jaxpost.additive._estimate import AdditiveProblem, prepare
from jaxpost.additive._layout import TermLayout
from jaxpost.calibration._calendar import DAY, Calendar, check_days, counts_before
from jaxpost.emos._model import Model
from jaxpost.emos._scheme import RefitPlan, Scheme, layout_of
from jaxpost.emos._standardise import Window
from jaxpost.emos._stretches import Stretch
from jaxpost.families._design import Design

_HALF_MONTHS_FOR_A_CYCLE = 20
_GROWTH = 1.5
_MOST_BASIS_FUNCTIONS = 122  # one for every three days
_YOUNG_DAYS = 456  # a year and a quarter, so that growth refits go on until every season is seen


@dataclasses.dataclass(frozen=True)
class Seasonal(Scheme):
    days: float = 1461
    refit_days: float = 365
    size: int = 10

    _is_seasonal = True
    _bends = True
    _refits_per_chunk = 4
    _least_window = 256
    _least_block = 384

    def __post_init__(self) -> None:
        super().__post_init__()
        check_days("refit_days", self.refit_days)
        check_count("size", self.size, minimum=4, maximum=_MOST_BASIS_FUNCTIONS)

    def _is_additive(self, model: Model) -> bool:
        return True

    def _terms(self, design: Design, k: int) -> tuple[Term, ...]:
        return (cyclic("season", 1, size=self.size, by=f"x{k}" if k < len(design.own_inputs) else None),)

    def _fixed_penalty(self, design: Design, layout: TermLayout) -> np.ndarray:
        return np.zeros(layout.penalties.shape[1])

    def _prepare(self, model: Model, rows: Stretch, covariates: Mapping[str, Array]) -> AdditiveProblem:
        layout, obs, weight = layout_of(self, model.design), rows.window.obs, rows.window.weight
        present = functools.reduce(
            jnp.logical_and, map(jnp.isfinite, [obs, *covariates.values()]), weight > 0
        )
        covered = (present & (jnp.floor(24 * rows.season) == jnp.arange(24)[:, None])).any(1).sum()
        # A cycle seen only in part would be extrapolated wildly, so it is held flat.
        flat = jnp.where((covered < _HALF_MONTHS_FOR_A_CYCLE) & layout.penalties.any(0), 1e8, 0)
        ridge = flat.astype(obs.dtype) + self._fixed_penalty(model.design, layout).astype(obs.dtype)
        return prepare(model, layout, obs, covariates, weight * self._ageing(rows.links.age), ridge)

    def _growth_refits(self, model: Model, calendar: Calendar, rows: Window) -> tuple[Any, int]:
        """The fits at which an archive of mostly recent rows has grown by half, and the most there can be."""
        xp, issued = host_or_traced(rows), calendar.fit_time - calendar.fit_lead
        seen = counts_before(xp.isfinite(rows.obs) & rows.has_forecast & (rows.weight > 0))
        young = round(min(4 * self.refit_days, self.days, _YOUNG_DAYS) * DAY)
        first, ends = (
            calendar.fit_series * calendar.length,
            calendar.position(calendar.fit_series, issued + 1),
        )
        recent = calendar.position(calendar.fit_series, issued - young + 1)
        ladder = np.ceil(model.min_rows * _GROWTH ** np.arange(40))
        ladder = ladder[ladder <= _GROWTH * (ends - recent).max(initial=0)].astype(np.int32)
        count = seen[ends] - seen[first]
        grown = xp.diff((count[:, None] >= ladder).sum(1), prepend=0) > 0
        return grown & (count <= _GROWTH * (seen[ends] - seen[recent])), len(ladder) * calendar.series_count

    def _refit_plan(self, model: Model, calendar: Calendar, rows: Window) -> RefitPlan:
        series, time, interval = calendar.fit_series, calendar.fit_time, max(round(self.refit_days * DAY), 1)
        anchor = time[np.searchsorted(series, series)] if calendar.start is None else calendar.start[series]
        period = (time - anchor) // interval
        regular = (np.diff(series, prepend=-1) != 0) | (np.diff(period, prepend=-1) != 0)
        grown, most_grown = self._growth_refits(model, calendar, rows)
        most = min(int(regular.sum()) + most_grown, len(time))
        return RefitPlan(regular | grown, most, anchor + (period + 1) * interval)


@saved_as("smooth")
@dataclasses.dataclass(frozen=True)
class Smooth(Seasonal):
    """Every coefficient is a cyclic spline of the day of the year, with `size` basis functions.

    It trains on the `days` before an issue time, chooses its own smoothing, and refits every
    `refit_days` from the start of the hindcast. A young archive also refits as it grows.
    The coefficients of further predictors do not change with the season.
    """
