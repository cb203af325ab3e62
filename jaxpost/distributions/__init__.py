"""Forecast distributions. Each is a pytree whose parameters broadcast against each other."""

from jaxpost.distributions._base import Distribution
from jaxpost.distributions._censored import Censored
from jaxpost.distributions._cholesky import BasicCholesky, ModifiedCholesky, MultivariateNormal
from jaxpost.distributions._ensemble import Ensemble
from jaxpost.distributions._gev import GEV
from jaxpost.distributions._logistic import Logistic
from jaxpost.distributions._lognormal import LogNormal
from jaxpost.distributions._normal import Normal
from jaxpost.distributions._shifted_gamma import ShiftedGamma
from jaxpost.distributions._squared import Squared
from jaxpost.distributions._student import StudentT
from jaxpost.distributions._truncated import Truncated
from jaxpost.distributions._zero_gamma import ZeroGamma

__all__ = [
    "GEV",
    "BasicCholesky",
    "Censored",
    "Distribution",
    "Ensemble",
    "LogNormal",
    "Logistic",
    "ModifiedCholesky",
    "MultivariateNormal",
    "Normal",
    "ShiftedGamma",
    "Squared",
    "StudentT",
    "Truncated",
    "ZeroGamma",
]
