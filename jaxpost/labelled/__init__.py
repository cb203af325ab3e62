"""Tables and saved models. A table is a DataFrame or a CSV file; it is checked, and computed in float64."""

from jaxpost.labelled._fit import fit
from jaxpost.labelled._hindcast import Hindcast, hindcast
from jaxpost.labelled._model import Model
from jaxpost.labelled._predict import Prediction, predict
from jaxpost.labelled._saving import load, save
from jaxpost.labelled._table import InputError

__all__ = ["Hindcast", "InputError", "Model", "Prediction", "fit", "hindcast", "load", "predict", "save"]
