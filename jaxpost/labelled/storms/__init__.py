"""The `storms` commands, on DataFrames and Datasets."""

from jaxpost.labelled.storms._fit import fit
from jaxpost.labelled.storms._model import Model
from jaxpost.labelled.storms._predict import predict
from jaxpost.labelled.storms._prediction import Prediction

__all__ = ["Model", "Prediction", "fit", "predict"]
