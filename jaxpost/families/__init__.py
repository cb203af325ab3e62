"""Families: how a regression's linear predictors become a forecast distribution.

Each file defines and registers its own. To add one, subclass `Family` and decorate it with `register`.
"""

from jaxpost.families import (  # noqa: F401
    _gev,
    _logistic,
    _lognormal,
    _normal,
    _shifted_gamma,
    _student,
    _zero_gamma,
)
from jaxpost.families._base import Family
from jaxpost.families._parameter import Parameter
from jaxpost.families._registry import register

__all__ = ["Family", "Parameter", "register"]
