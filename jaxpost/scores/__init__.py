"""Proper scores, and comparisons of them.

A score takes `(obs, forecast)` and returns one value a case; lower is better. A case whose obs
or forecast is missing scores NaN, and adds nothing to the gradient of `jnp.nanmean`.
"""

from jaxpost.scores._comparison import DieboldMariano, SkillInterval, diebold_mariano, skill, skill_interval
from jaxpost.scores._multivariate import dawid_sebastiani_ensemble, energy, variogram
from jaxpost.scores._univariate import (
    brier,
    crps,
    crps_ensemble,
    dawid_sebastiani,
    interval,
    log_score,
    quantile,
)
from jaxpost.scores._weighted import crps_quantiles, ranked_probability, twcrps

__all__ = [
    "DieboldMariano",
    "SkillInterval",
    "brier",
    "crps",
    "crps_ensemble",
    "crps_quantiles",
    "dawid_sebastiani",
    "dawid_sebastiani_ensemble",
    "diebold_mariano",
    "energy",
    "interval",
    "log_score",
    "quantile",
    "ranked_probability",
    "skill",
    "skill_interval",
    "twcrps",
    "variogram",
]
