"""Tables, grids and saved models. The values are checked, and the work is done in float64."""

from jaxpost._io.source import InputError
from jaxpost.labelled._fit import fit
from jaxpost.labelled._hindcast import hindcast
from jaxpost.labelled._model import Model
from jaxpost.labelled._predict import predict
from jaxpost.labelled._results import Hindcast, Prediction, Verification
from jaxpost.labelled._saving import load, save
from jaxpost.labelled._scores import score
from jaxpost.labelled._verify import verify

__all__ = [
    "Hindcast",
    "InputError",
    "Model",
    "Prediction",
    "Verification",
    "fit",
    "hindcast",
    "load",
    "predict",
    "save",
    "score",
    "verify",
]
