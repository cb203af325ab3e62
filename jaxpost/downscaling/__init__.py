"""From coarse weather fields to a distribution of rain in each fine cell. `copula` joins the cells."""

from jaxpost.downscaling._api import attention, fit, predict, predict_held_out, regrid
from jaxpost.downscaling._glm import GLM, fit_glm
from jaxpost.downscaling._grid import Grid
from jaxpost.downscaling._model import Model
from jaxpost.downscaling._settings import Architecture, Training

__all__ = [
    "GLM",
    "Architecture",
    "Grid",
    "Model",
    "Training",
    "attention",
    "fit",
    "fit_glm",
    "predict",
    "predict_held_out",
    "regrid",
]
