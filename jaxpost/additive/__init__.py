"""Additive distributional regression: each parameter of a distribution as a sum of terms."""

from jaxpost.additive._effects import Band, Effect, effect, predictor
from jaxpost.additive._fit import Fit, fit
from jaxpost.additive._posterior import Posterior, sample
from jaxpost.additive._predict import predict
from jaxpost.additive._terms import Term, cyclic, linear, smooth, tensor

__all__ = [
    "Band",
    "Effect",
    "Fit",
    "Posterior",
    "Term",
    "cyclic",
    "effect",
    "fit",
    "linear",
    "predict",
    "predictor",
    "sample",
    "smooth",
    "tensor",
]
