"""Station calibration: `loc = b0 + b1·mean` and `log scale = g0 + g1·spread`, plus any predictors.

The model and its training schemes follow Lang et al. (2020), doi:10.5194/npg-27-23-2020.
"""

from jaxpost.emos._adaptive import Adaptive
from jaxpost.emos._fit import Fit, fit
from jaxpost.emos._hindcast import Hindcast, hindcast
from jaxpost.emos._predict import predict
from jaxpost.emos._regression import Regression
from jaxpost.emos._regularized import Regularized
from jaxpost.emos._smooth import Smooth
from jaxpost.emos._windows import Plus, Sliding

__all__ = [
    "Adaptive",
    "Fit",
    "Hindcast",
    "Plus",
    "Regression",
    "Regularized",
    "Sliding",
    "Smooth",
    "fit",
    "hindcast",
    "predict",
]
