"""Join forecasts at many places into coherent fields, by a censored latent Gaussian copula."""

from jaxpost.copula._fit import Fit, fit
from jaxpost.copula._sample import sample

__all__ = ["Fit", "fit", "sample"]
