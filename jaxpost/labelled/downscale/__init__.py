"""The `downscale` commands, on Datasets: rain on a fine grid from coarse weather fields."""

from jaxpost.labelled.downscale._archive import Archive, read
from jaxpost.labelled.downscale._fit import fit
from jaxpost.labelled.downscale._model import Model
from jaxpost.labelled.downscale._predict import predict
from jaxpost.labelled.downscale._prediction import Prediction

__all__ = ["Archive", "Model", "Prediction", "fit", "predict", "read"]
