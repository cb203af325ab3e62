"""How wrong a storm's rain forecast could be, and where: a hierarchy of Gaussian-process errors."""

from typing import TYPE_CHECKING, Any

from jaxpost.storms._bias import Bias, fit_bias
from jaxpost.storms._censored import fit_censored
from jaxpost.storms._comparison import log_marginal_likelihood, log_score
from jaxpost.storms._fit import fit
from jaxpost.storms._maps import Maps, maps
from jaxpost.storms._posterior import Posterior
from jaxpost.storms._predict import (
    basin_total,
    error_field,
    exceedance,
    predict,
    predict_batches,
    upper_bound,
)

if TYPE_CHECKING:
    from jaxpost.storms._numpyro import Gibbs, hierarchy

__all__ = [
    "Bias",
    "Gibbs",
    "Maps",
    "Posterior",
    "basin_total",
    "error_field",
    "exceedance",
    "fit",
    "fit_bias",
    "fit_censored",
    "hierarchy",
    "log_marginal_likelihood",
    "log_score",
    "maps",
    "predict",
    "predict_batches",
    "upper_bound",
]


def __getattr__(name: str) -> Any:
    if name in ("Gibbs", "hierarchy"):  # these load NumPyro
        from jaxpost.storms import _numpyro

        return getattr(_numpyro, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
