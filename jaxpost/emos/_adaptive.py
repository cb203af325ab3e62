"""The `Adaptive` scheme: its fixed priors, and the running errors that it adds as columns.

It fits twice. The errors of the first fit feed the running means, and the second has those as further
columns. So a refit depends on nothing but its own window.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpost._numerics.arrays import check_count
from jaxpost._numerics.linalg.dense import dot
from jaxpost._runtime.records import saved_as
from jaxpost.additive import Term, _objective, cyclic, linear
from jaxpost.additive._estimate import AdditiveProblem
from jaxpost.additive._layout import TermLayout
from jaxpost.additive._smoothing import Penalty
from jaxpost.calibration import _running
from jaxpost.calibration._calendar import check_days
from jaxpost.emos._model import Model
from jaxpost.emos._smooth import Seasonal
from jaxpost.emos._stretches import Stretch
from jaxpost.families._base import Family, Response
from jaxpost.families._design import Design

# Priors are for standardised coefficients. They were chosen on Magdeburg before 2012 and on Hannover.
_SEASONAL_SD = {"centre": (0.4, 0.25), "scale": (0.15,)}  # of the intercept's cycle, and of the slope's
_SPREAD_SLOPE_SD = 0.15
_LARGEST_ERROR = {"error": 3.0, "scale": 16.0}  # so that one faulty obs cannot drag the next forecasts


@saved_as("memory")
class Memory(NamedTuple):
    """What it takes to carry the running means on."""

    coef: Array
    """Of the first fit, whose errors are followed."""
    unit: Array
    """The residual scale of a location, and otherwise 1."""
    sums: Array
    """(stations, 2 · features)"""

    def level(self, seasonal: Array) -> Array:
        """The first fit's first parameter, less its intercept and its predictors, from its other columns."""
        return dot(self.coef[1 : len(seasonal)], seasonal[1:]) / self.unit


class _Feature(NamedTuple):
    kind: Literal["error", "level", "scale"]
    parameter: int
    half_life: float
    prior_mean: float
    prior_sd: float


@saved_as("adaptive")
@dataclasses.dataclass(frozen=True)
class Adaptive(Seasonal):
    """Seasonal coefficients as in `Smooth`, which also follow the latest verified errors.

    A row's weight halves every `half_life` days of age. Running means of the errors, with the
    `error_half_lives`, are further predictors of the location, and that of the squared
    standardised errors, with `scale_half_life`, is one of the scale. So is the change since the last
    verified forecast, for the location. Fixed priors take the place of choosing the smoothing.
    """

    days: float = 2192
    refit_days: float = 10
    size: int = 8
    half_life: float = 1461
    error_half_lives: tuple[float, ...] = (0.3, 4, 25)
    scale_half_life: float = 15

    _follows_errors = True
    _has_fixed_priors = True
    _refits_per_chunk = 16
    _least_block = 16

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "error_half_lives", tuple(np.atleast_1d(self.error_half_lives).tolist()))
        check_days("half_life", self.half_life)
        check_days("scale_half_life", self.scale_half_life)
        check_count("the number of error_half_lives", len(self.error_half_lives), minimum=0, maximum=50)
        for half_life in self.error_half_lives:
            check_days("error_half_lives", half_life)

    def _terms(self, design: Design, k: int) -> tuple[Term, ...]:
        if k != design.family._scale or not design.has_spread:
            return super()._terms(design, k)
        # A seasonal slope for the spread gains nothing in validation, and widens every Hessian.
        return cyclic("season", 1, size=self.size), linear(f"x{k}")

    def _ageing(self, days: Any) -> Any:
        return 0.5 ** (days / self.half_life)

    def _fixed_penalty(self, design: Design, layout: TermLayout) -> np.ndarray:
        penalty = layout.penalties.sum(0)
        for (k, block), span in layout.spans.items():
            kind = "scale" if k == design.family._scale else "centre"
            if any(margin.period for margin in block):
                penalty[span] /= _SEASONAL_SD[kind][len(block) - 1] ** 2
            elif block and kind == "scale":
                penalty[span] = _SPREAD_SLOPE_SD**-2
        return penalty

    def _prepare(self, model: Model, rows: Stretch, covariates: Mapping[str, Array]) -> AdditiveProblem:
        problem = super()._prepare(model, rows, covariates)
        return problem._replace(data=problem.data._replace(penalty=Penalty(problem.data.penalty.ridge)))


class RunningErrors(NamedTuple):
    """The columns that `Adaptive` makes of a family's verified errors."""

    family: Family
    scheme: Any

    @property
    def _features(self) -> list[_Feature]:
        # A prior mean above 0 lets a new bias be followed even if the training years had none.
        lives, scale = sorted(self.scheme.error_half_lives), self.family._scale
        errors = [
            _Feature("error", k, days, 0.35 if days == lives[-1] else 0.1, 0.1)
            for k in range(self.family._centres)
            for days in lives
        ]
        level = [_Feature("level", 0, days, 0.0, 0.04) for days in lives[:1]]
        scales = [] if scale is None else [_Feature("scale", scale, self.scheme.scale_half_life, 0.15, 0.15)]
        return [*errors, *level, *scales]

    @property
    def half_lives(self) -> tuple[float, ...]:
        return tuple(feature.half_life for feature in self._features)

    def terms(self, memory: Memory, matrices: Sequence[Array], level: Array, obs: Array) -> Array:
        """What each row adds to the running sums. `matrices` are the first fit's columns.

        An error is the slope of the row's log-likelihood in a parameter, so it averages 0 in any family.
        For a normal, those of the location and the scale come to z and z² − 1.
        """
        family, predictors = self.family, _objective.predictors(memory.coef, matrices)
        verified = jnp.isfinite(obs) & family._supports(obs)
        response = Response(jnp.where(verified, obs, float(np.clip(1, *family._limits))))
        slopes = jax.grad(lambda at: -family._loss("log", response, at).sum())(predictors)
        if family._has_location:
            slopes[0] *= jnp.exp(predictors[1])
        elif family.parameters[0].link == "identity":
            slopes[0] *= memory.unit

        def value(feature: _Feature) -> Array:
            if feature.kind == "level":
                return level
            largest = _LARGEST_ERROR[feature.kind]
            return jnp.clip(slopes[feature.parameter], -largest, largest)

        return _running.as_terms(jnp.stack([value(feature) for feature in self._features], 1), verified)

    def columns(self, level: Array, sums: Array) -> list[Array]:
        """For each parameter, its further columns (features, n). They are 0 if no recent row has an obs."""
        found: list[list[Array]] = [[] for _ in self.family.parameters]
        means, freshness = _running.means(sums)
        for (kind, k, *_), column, fresh in zip(self._features, means.T, freshness.T, strict=True):
            if kind == "scale":
                column = jnp.log(jnp.maximum(1 + column, 0.1))
            found[k].append(column - fresh * level if kind == "level" else column)
        return [jnp.stack(each) if each else jnp.zeros((0, len(level)), level.dtype) for each in found]

    def added_to(
        self, problem: AdditiveProblem, coef: Array, seasonal: Array, rows: Stretch, stations: int
    ) -> tuple[AdditiveProblem, Memory]:
        """The second fit's problem. `coef` solves `problem`, and `seasonal` are as `Memory.level` takes."""
        memory, lives = Memory(coef, problem.sizes[0], jnp.zeros(0)), self.half_lives
        level, obs = memory.level(seasonal), jnp.where(problem.data.weight > 0, problem.obs, jnp.nan)
        terms = self.terms(memory, problem.data.matrices, level, obs)
        columns = self.columns(level, _running.sums_at_issue(terms, rows.links, lives, rows.lead))
        by_parameter = [[each for each in self._features if each.parameter == k] for k in range(len(columns))]
        extended = problem.with_columns(
            columns,
            ridges=[np.array([each.prior_sd**-2 for each in features]) for features in by_parameter],
            centres=[np.array([each.prior_mean for each in features]) for features in by_parameter],
        )
        return extended, memory._replace(sums=_running.sums_at_end(terms, rows.links, lives, stations))

    def faded(self, sums: np.ndarray, days: np.ndarray) -> np.ndarray:
        """The running sums (series, stations, 2 · features), so many `days` (series,) later."""
        return sums * np.tile(0.5 ** (days[:, None, None] / np.array(self.half_lives)), 2)
