"""From trained networks to forecasts, and to what each input added to them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpost._runtime import chunks
from jaxpost._status import Status, has_result
from jaxpost._training.step import Weights
from jaxpost.calibration import Calibrated
from jaxpost.calibration._reasons import BIAS, reason_titles, with_bias
from jaxpost.families import Family
from jaxpost.neural._archive import Archive
from jaxpost.neural._module import corrections
from jaxpost.neural._state import Trained

_ROWS_PER_CHUNK = 2048
_STEPS_ON_THE_PATH = 16
_DOUBT_OF_EXCESS = 0.2


def _mean_corrections(family: Family, chunk: tuple[Array, Array], networks: Weights) -> Array:
    return jax.vmap(lambda weights: corrections(family, weights, *chunk))(networks).mean(0)


def _shares(family: Family, chunk: tuple[Array, Array], networks: Weights, is_moved: Array) -> Array:
    """(rows, inputs): integrated gradients of the first parameter, as the moved inputs grow from 0."""
    (inputs, site), steps = (
        chunk,
        (np.arange(_STEPS_ON_THE_PATH, dtype=np.float32) + 0.5) / _STEPS_ON_THE_PATH,
    )
    slope = jax.grad(lambda at: _mean_corrections(family, (at, site), networks)[:, 0].sum())
    slopes = jax.lax.map(lambda step: slope(jnp.where(is_moved, step * inputs, inputs)), steps)
    return slopes.mean(0) * inputs


def _distributions(family: Family, chunk: tuple[Array, Array]) -> Any:
    predictors, is_known = list(chunk[0].T), chunk[1]
    parameters = {
        name: jnp.where(is_known, each, jnp.nan) for name, each in family._values(predictors).items()
    }
    return family._forecast(predictors, is_known), parameters


class Forecasts:
    """Those of an archive's rows, each from the networks that serve it."""

    def __init__(self, family: Family, archive: Archive, status: np.ndarray, explains: bool) -> None:
        """`status` is that of the rows that no network serves."""
        self._family, self._archive, self._status = family, archive, status.astype(np.int32)
        self._predictors = np.zeros((len(status), len(family.parameters)))
        self._training_rows = np.zeros(len(status), np.int32)
        names = reason_titles(list(archive.cases.predictors)) if explains else ()
        self._reasons = {name: np.zeros(len(status)) for name in names}

    def add(self, trained: Trained, rows: np.ndarray, is_familiar: Any = False) -> None:
        """A row that `is_familiar` is not of a `NEW_SITE`, even if its site had no obs to train on."""
        archive, scaling = self._archive, trained.scaling
        columns, site = archive.columns(trained.has_obs), archive.rows.site[rows]
        if len(columns) != len(scaling.centre):
            raise ValueError(
                "the cases need the spread, the predictors and the coords that the network was fitted on"
            )
        is_new = ~np.append(trained.has_obs, False)[np.minimum(site, len(trained.has_obs))]
        batch = scaling.inputs(columns, rows), np.where(is_new, -1, site).astype(np.int32)
        networks = jax.tree.map(lambda *leaves: np.stack(leaves), *trained.networks)

        def of_rows(kernel: Any, *more: np.ndarray) -> np.ndarray:
            shared = networks, *more
            return np.asarray(
                chunks.map_chunks(
                    kernel, self._family, batch, shape=rows.shape, size=_ROWS_PER_CHUNK, shared=shared
                )
            )

        predictors = scaling.base(columns, rows) + scaling.size * of_rows(_mean_corrections)
        excess = scaling.excess(columns, rows)
        if self._family._has_location:  # out there the raw forecast is the only guide, and a rough one
            predictors[:, 0] += excess
            predictors[:, 1] = np.log(np.hypot(np.exp(predictors[:, 1]), _DOUBT_OF_EXCESS * excess))
        self._predictors[rows], self._training_rows[rows] = predictors, trained.rows
        self._status[rows] = np.select(
            [
                ~archive.has_forecast[rows],
                is_new & np.logical_not(is_familiar),
                np.abs(excess) > 1e-6 * scaling.unit,
            ],
            [Status.MISSING_INPUT, Status.NEW_SITE, Status.EXTRAPOLATED],
            Status.OK,
        )
        if self._reasons:
            reasons = np.array([column.reason for column in columns])
            shares = scaling.size[0] * of_rows(_shares, reasons != BIAS)
            for name, each in self._reasons.items():
                each[rows] = shares[:, reasons == name].sum(1)

    def result(self) -> Calibrated:
        rows, cases = self._archive.rows, self._archive.cases
        status = rows.laid_out(self._status, Status.MISSING_INPUT)
        batch = np.nan_to_num(rows.laid_out(self._predictors.astype(cases.mean.dtype))), has_result(status)
        found = chunks.map_chunks(
            _distributions, self._family, batch, shape=rows.shape, size=4 * _ROWS_PER_CHUNK
        )
        forecast, parameters = jax.tree.map(np.asarray, found)
        reasons = {name: rows.laid_out(each) for name, each in self._reasons.items()}
        reasons = with_bias(reasons, self._family, parameters, cases.mean) if reasons else {}
        return Calibrated(forecast, status, rows.laid_out(self._training_rows), parameters, reasons)
