"""Cut and join calibrators' states along their leading axis, which is that of the series."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxpost.calibration import Calibrator
from jaxpost.calibration._results import padded_to


def on_host(state: Any, calibrator: Calibrator, series: int) -> Any:
    """A state that a calibrator gave for so many series, with arrays that the caller cannot change."""
    if calibrator.learns_across_series:
        return jax.tree.map(lambda leaf: np.array(leaf) if hasattr(leaf, "shape") else leaf, state)
    for path, leaf in jax.tree.leaves_with_path(state):
        if np.shape(leaf)[:1] != (series,):
            raise TypeError(
                f"each array in the state of {type(calibrator).__name__} needs the {series} series as its "
                "first axis, unless it sets learns_across_series; "
                f"state{jax.tree_util.keystr(path)} is {np.shape(leaf)}"
            )
    return jax.tree.map(np.asarray, state)


def _alike(leaves: Sequence[np.ndarray]) -> list[np.ndarray]:
    tail = tuple(map(max, zip(*(leaf.shape[1:] for leaf in leaves), strict=True)))
    return [padded_to(leaf, (len(leaf), *tail)) for leaf in leaves]


def concatenated(states: Sequence[Any]) -> Any:
    if len(states) == 1:
        return states[0]
    return jax.tree.map(lambda *leaves: np.concatenate(_alike(leaves)), *states)
