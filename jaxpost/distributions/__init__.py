"""Forecast distributions. Each is a pytree whose parameters broadcast against each other."""

from jaxpost.distributions._base import Distribution
from jaxpost.distributions._ensemble import Ensemble
from jaxpost.distributions._normal import Normal

__all__ = ["Distribution", "Ensemble", "Normal"]
