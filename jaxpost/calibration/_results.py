"""A calibrator's forecasts, and how those of several calls are put together."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpost._status import Status, has_result
from jaxpost.distributions import Distribution, Normal


class Calibrated(NamedTuple):
    """A forecast for each of some `Cases`. Every array has their shape (series, rows).

    Attributes:
        forecast: The distributions. They are NaN where the status says that there is no result.
        status: A `jaxpost.Status` code.
        training_rows: How many rows the fit behind each forecast learnt from.
        parameters: For a regression, the family's parameters by name.
        coefficients: For a regression, the coefficients that give each forecast, by name.
    """

    forecast: Distribution
    status: Any
    training_rows: Any = None
    parameters: Any = None
    coefficients: Any = None


def checked(result: Any, shape: tuple[int, ...], subject: str) -> Calibrated:
    """What the method `subject` of a calibrator returned, as NumPy arrays of the cases' `shape`."""
    if not isinstance(result, tuple) or len(result) < 2 or not isinstance(result[0], Distribution):
        raise TypeError(f"{subject} must return a distribution and a status; got {type(result).__name__}")
    forecast, status, *details = Calibrated(*result)
    if forecast.shape != shape or np.shape(status) not in ((), shape):
        raise ValueError(
            f"{subject} must forecast each of the cases {shape}; got a forecast {forecast.shape} and a "
            f"status {np.shape(status)}"
        )
    if not np.isin(status, list(Status)).all():
        raise ValueError(f"{subject} must give each case a code of jaxpost.Status")

    def whole(leaf: Any) -> np.ndarray:
        return np.broadcast_to(leaf, shape + np.shape(leaf)[len(shape) :])

    forecast = jax.tree.map(lambda leaf: whole(np.asarray(leaf, forecast._dtype)), forecast)
    is_blank = [np.isnan(leaf).reshape(*shape, -1).all(2) for leaf in jax.tree.leaves(forecast)]
    status = np.where(has_result(np.asarray(status)) & np.any(is_blank, 0), Status.MISSING_INPUT, status)
    status = np.where(has_result(status) & ~np.asarray(forecast._valid()), Status.INVALID_INPUT, status)
    return Calibrated(forecast, status.astype(np.int32), *jax.tree.map(whole, details))


def blank(dtype: Any) -> Any:
    """What stands for a missing value in an array of this dtype."""
    return {"f": np.nan, "M": "NaT", "m": "NaT"}.get(np.dtype(dtype).kind, 0)


def padded_to(leaf: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if leaf.shape == shape:
        return leaf
    whole = np.full(shape, blank(leaf.dtype), leaf.dtype)
    whole[tuple(map(slice, leaf.shape))] = leaf
    return whole


class Collected:
    """The forecasts of all the cases, from pieces that each hold some rows."""

    def __init__(self, status: np.ndarray) -> None:
        self.status, self._pieces = status.astype(np.int32), []  # type: ignore[var-annotated]

    def add(self, result: Calibrated, origin: np.ndarray, kept: Any = True) -> None:
        """`origin` gives the row of the cases for each entry of `result`, or −1."""
        series, slots = np.nonzero((origin >= 0) & kept)
        piece = jax.tree.map(lambda leaf: np.asarray(leaf)[series, slots], result)
        self.status[series, origin[series, slots]] = piece.status
        self._pieces.append((series, origin[series, slots], piece))

    def result(self) -> Calibrated:
        shape = self.status.shape
        if not self._pieces:
            return Calibrated(Normal(*np.full((2, *shape), np.nan)), self.status)
        series, rows, pieces = zip(*self._pieces, strict=True)
        if len(set(map(jax.tree.structure, pieces))) > 1:
            raise TypeError("a calibrator must give the same kind of distribution in every call")
        index = np.concatenate(series), np.concatenate(rows)

        def scatter(*leaves: np.ndarray) -> np.ndarray:
            # An ensemble may grow with its archive.
            tail = tuple(map(max, zip(*(leaf.shape[1:] for leaf in leaves), strict=True)))
            whole = np.full(shape + tail, blank(leaves[0].dtype), leaves[0].dtype)
            whole[index] = np.concatenate([padded_to(leaf, (len(leaf), *tail)) for leaf in leaves])
            return whole

        return withheld(jax.tree.map(scatter, *pieces), self.status)


def withheld(result: Calibrated, status: np.ndarray) -> Calibrated:
    """With this status, and NaN for the forecasts that it says have no result."""

    def mask(leaf: Any) -> np.ndarray:
        return np.where(
            np.expand_dims(has_result(status), tuple(range(status.ndim, leaf.ndim))), leaf, np.nan
        )

    forecast, parameters = jax.tree.map(mask, (result.forecast, result.parameters))
    return result._replace(forecast=forecast, parameters=parameters, status=status)
