"""Gaussian random fields: kernels, maximum likelihood, and simulation."""

from jaxpost.spatial._fit import Fit, fit
from jaxpost.spatial._geometry import distances
from jaxpost.spatial._kernels import Matern
from jaxpost.spatial._likelihood import log_likelihood
from jaxpost.spatial._simulate import simulate

__all__ = ["Fit", "Matern", "distances", "fit", "log_likelihood", "simulate"]
