"""Save and load fitted models."""

import os
from typing import Any

from jaxpost._io.models.files import read_model, write_model
from jaxpost.labelled._model import PendingModel


def save(model: Any, path: str | os.PathLike[str]) -> None:
    """Write any fitted model of this library. An old file stays whole until the new one is complete.

    A family or calibrator of your own is saved as its registered name, its settings and its arrays.

    Raises:
        TypeError: If the model holds what a file cannot, such as a function.
    """
    write_model(model.compute() if isinstance(model, PendingModel) else model, path)


def load(path: str | os.PathLike[str]) -> Any:
    """Read a model that `save` or `jaxpost fit` wrote, in any release. Its arrays are NumPy's.

    No code is run from the file.

    Raises:
        InputError: If the file is damaged, is of a newer format, or names a family or calibrator that has
            not been registered.
    """
    return read_model(path)
