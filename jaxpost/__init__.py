"""Fast, differentiable statistical post-processing of weather forecasts."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from jaxpost._numerics.status import Status

if TYPE_CHECKING:
    from jaxpost import diagnostics, distributions, emos, labelled, scores, synthetic

__version__ = "0.1.0"
__all__ = ["Status", "diagnostics", "distributions", "emos", "labelled", "scores", "synthetic"]


def __getattr__(name: str) -> ModuleType:
    # Folders load on first use, so that array users never pay for pandas.
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
