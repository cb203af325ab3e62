"""Move a trained model to another fine grid."""

import dataclasses
from typing import Any

import numpy as np

from jaxpost.downscaling._grid import Grid, checked_grid, upsampling
from jaxpost.downscaling._model import OWN_FIELDS, Model, checked_static


def regridded(model: Model, y: Any, x: Any, static: Any, sums: Any = (0, 0, 0), prior: float = 100) -> Model:
    """`sums` are the `rain_sums` of the new grid's own obs. The old climate counts for `prior` days."""
    if model._scaling is None:
        raise ValueError(
            "the model is of an earlier release, and lacks its static fields' scale. Fit it again."
        )
    grid, (_, _, old, wet_mean), scaling = (
        checked_grid(model.grid._replace(y=y, x=x)),
        model._terrain,
        model._scaling,
    )
    static = checked_static(static, grid)
    if static.shape[-1] != (wanted := old.shape[-1] - OWN_FIELDS):
        raise ValueError(
            f"static must have {wanted} fields on the new grid, as in training; got {static.shape[-1]}"
        )
    rows, columns = upsampling(Grid(grid.y, grid.x, model.grid.y, model.grid.x))

    def moved(fields: Any) -> Any:
        return np.einsum("yi,xj,ij...->yx...", rows, columns, np.asarray(fields), optimize=True)

    # Beyond the old grid, position and climate stay as at its edge: the network has seen no others.
    own = moved(old[..., :OWN_FIELDS]) * scaling.spread[:OWN_FIELDS] + scaling.centre[:OWN_FIELDS]
    (count, wet, total), wet_days = sums, prior * own[..., 2]
    p_wet, wet_mean = (
        (wet + wet_days) / (count + prior),
        (total + wet_days * moved(wet_mean)) / (wet + wet_days),
    )
    fields = scaling.standard(np.dstack([own[..., :2], p_wet, np.log(wet_mean), static]))
    terrain = tuple(each.astype(np.float32) for each in (*upsampling(grid), fields, wet_mean))
    is_on_cells = model.architecture.upsample == "first"
    weights = tuple(
        moved(each).astype(np.float32) if is_on_cells and name == "embedding" else each
        for name, each in zip(model.names * model.networks, model.weights, strict=True)
    )
    return dataclasses.replace(model, grid=grid, _terrain=terrain, weights=weights)
