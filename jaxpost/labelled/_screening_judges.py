"""The two ways to judge a column for gross errors: by its own earlier rows, or by a saved `Reference`."""

from typing import Any, NamedTuple

import numpy as np

from jaxpost._io.archive import Archive
from jaxpost._io.method import Method
from jaxpost.calibration import _gross
from jaxpost.calibration._gross_stages import in_order, stages


class Reference(NamedTuple):
    """What is usual in each series. Each array is float32, and NaN throughout for an unknown series."""

    obs: np.ndarray
    """(series, 6)"""
    errors: np.ndarray
    """(series, 6)"""
    inputs: np.ndarray
    """(series, 2 + predictors, 6): the mean, the spread, and the predictors in sorted order."""
    differences: np.ndarray
    """(series, predictors, 6): of each predictor from the forecast."""
    scale: np.ndarray
    """(series, 3): the power that undoes the transform, and the family's lower and upper bound."""


def unknown_reference(series: int, predictors: int = 0) -> Reference:
    """Only plain codes are gross against it. Give the number of `predictors` to join it to another."""
    shapes = (6,), (6,), (2 + predictors, 6), (predictors, 6), (3,)
    return Reference(*(np.full((series, *shape), np.nan, np.float32) for shape in shapes))


def _dry(method: Method) -> float:
    return max(method.lower, 0.0)


class Learning:
    """Judges each row by the rows before it, and fills in the `reference`."""

    def __init__(
        self, archive: Archive, method: Method, known_until: Any, first_rows: int, seen: Any
    ) -> None:
        """The obs up to `known_until`, which may differ by series, are all known before any forecast."""
        self._series, self._minutes = archive.labels.series, archive.labels.time.view(np.int64)
        self._count, self._first_rows, self._dry = int(self._series.max()) + 1, first_rows, _dry(method)
        self._known_until = np.broadcast_to(known_until, self._count)
        self._order, self._seen = in_order(self._series, self._minutes), seen & ~archive.misdated
        # No verdict on a forecast may depend on an obs, not even on whether there is one.
        self._forecast = self._seen & ~np.isnan(archive.mean)
        self._stages = self._stages_of(self._forecast)
        self.reference = unknown_reference(self._count, len(archive.predictors))
        self.reference.scale[:] = 1 + (method.transform == "sqrt"), method.lower, method.upper

    def _stages_of(self, present: np.ndarray) -> Any:
        rows = self._order if present.all() else self._order[present[self._order]]
        return stages(rows, self._series, self._minutes, self._first_rows, self._known_until)

    def members(self, ensemble: _gross.Members, inputs: list[int]) -> tuple[np.ndarray, np.ndarray]:
        rows, flags, usual = _gross.find_gross_members(ensemble, self._stages, self._count, self._dry)
        self.reference.inputs[:, inputs] = usual
        return rows, flags

    def column(self, values: np.ndarray, input_number: int, slack: float) -> np.ndarray:
        gross, usual = _gross.find_out_of_range(values, self._stages, self._count, slack)
        self.reference.inputs[:, input_number] = usual
        return gross

    def strays(self, values: np.ndarray, mean: np.ndarray, input_number: int) -> np.ndarray:
        found = _gross.find_stray_predictors(values, mean, self._stages, self._count)
        gross, self.reference.differences[:, input_number - 2] = found
        return gross

    def obs(self, obs: np.ndarray, mean: np.ndarray, spread: Any) -> np.ndarray:
        complete = self._seen & ~np.isnan(obs + mean + (0 if spread is None else spread))
        own = self._stages if np.array_equal(complete, self._forecast) else self._stages_of(complete)
        found = _gross.find_gross_obs(obs, mean, spread, own, self._count, self._dry)
        gross, self.reference.obs[:], self.reference.errors[:] = found
        return gross


class Judging:
    """Judges each row by a `Reference` alone."""

    def __init__(self, archive: Archive, method: Method, reference: Reference) -> None:
        self._series, self._dry = archive.labels.series, _dry(method)
        if reference.inputs.shape[1] != 2 + len(archive.predictors):
            unknown = unknown_reference(len(reference.inputs), len(archive.predictors))
            unknown.inputs[:, :2] = reference.inputs[:, :2]
            reference = reference._replace(inputs=unknown.inputs, differences=unknown.differences)
        self._reference = reference

    def members(self, ensemble: _gross.Members, inputs: list[int]) -> tuple[np.ndarray, np.ndarray]:
        return _gross.gross_members(ensemble, self._series, self._reference.inputs[:, inputs], self._dry)

    def column(self, values: np.ndarray, input_number: int, slack: float) -> np.ndarray:
        return _gross.out_of_range(values, self._series, self._reference.inputs[:, input_number], slack)

    def strays(self, values: np.ndarray, mean: np.ndarray, input_number: int) -> np.ndarray:
        usual = self._reference.inputs[:, input_number], self._reference.differences[:, input_number - 2]
        return _gross.stray_predictors(values, mean, self._series, *usual)

    def obs(self, obs: np.ndarray, mean: np.ndarray, spread: Any) -> np.ndarray:
        usual = self._reference.obs[self._series], self._reference.errors[self._series]
        return _gross.gross_obs(obs, mean, spread, *usual, self._dry)


Judge = Learning | Judging
