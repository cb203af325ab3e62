"""Tables, grids and saved models. The values are checked, and the work is done in float64."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxpost._io.source import InputError
from jaxpost.labelled._compare import Comparison, compare
from jaxpost.labelled._fit import fit
from jaxpost.labelled._hindcast import hindcast
from jaxpost.labelled._model import Model
from jaxpost.labelled._predict import predict
from jaxpost.labelled._results import Hindcast, Prediction, Verification
from jaxpost.labelled._saving import load, save
from jaxpost.labelled._scores import score
from jaxpost.labelled._verify import verify

if TYPE_CHECKING:
    from jaxpost.labelled import downscale, storms

__all__ = [
    "Comparison",
    "Hindcast",
    "InputError",
    "Model",
    "Prediction",
    "Verification",
    "compare",
    "downscale",
    "fit",
    "hindcast",
    "load",
    "predict",
    "save",
    "score",
    "storms",
    "verify",
]


def __getattr__(name: str) -> Any:
    # These load on first use, so that calibrating a station does not pay for them.
    if name in ("downscale", "storms"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
