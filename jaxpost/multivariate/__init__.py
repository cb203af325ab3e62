"""Joint forecasts across lead times, by Cholesky regression or by reordering calibrated marginals."""

from jaxpost.multivariate._coupling import ensemble_copula_coupling, schaake_shuffle
from jaxpost.multivariate._derivatives import derivatives
from jaxpost.multivariate._effects import effect, predictor
from jaxpost.multivariate._fit import Fit, fit
from jaxpost.multivariate._posterior import Posterior, sample
from jaxpost.multivariate._predict import predict
from jaxpost.multivariate._structure import SmoothInLag, SmoothInLead

__all__ = [
    "Fit",
    "Posterior",
    "SmoothInLag",
    "SmoothInLead",
    "derivatives",
    "effect",
    "ensemble_copula_coupling",
    "fit",
    "predict",
    "predictor",
    "sample",
    "schaake_shuffle",
]
