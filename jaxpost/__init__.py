"""Fast, differentiable statistical post-processing of weather forecasts."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxpost._status import Status

if TYPE_CHECKING:
    from jaxpost import (
        additive,
        blend,
        calibration,
        copula,
        diagnostics,
        distributions,
        downscaling,
        emos,
        families,
        labelled,
        multivariate,
        neural,
        plots,
        scores,
        spatial,
        storms,
        synthetic,
    )
    from jaxpost.labelled import load, save

__version__ = "0.1.0"
__all__ = [
    "Status",
    "additive",
    "blend",
    "calibration",
    "copula",
    "diagnostics",
    "distributions",
    "downscaling",
    "emos",
    "families",
    "labelled",
    "load",
    "multivariate",
    "neural",
    "plots",
    "save",
    "scores",
    "spatial",
    "storms",
    "synthetic",
]


def __getattr__(name: str) -> Any:
    # Folders load on first use, so that array users never pay for pandas.
    if name in ("load", "save"):
        return getattr(importlib.import_module(f"{__name__}.labelled"), name)
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
