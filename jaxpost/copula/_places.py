"""Places, their heights, and the distances between them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpost._numerics.arrays import as_array
from jaxpost._runtime.tracing import host_or_traced, is_staged
from jaxpost.spatial._geometry import embed, host_points, separation
from jaxpost.spatial._kernels import Matern

_PAPER_HEIGHT_UNIT = 70


class Dependence(NamedTuple):
    """What a fit holds fixed."""

    kernel: Matern
    mixing: float | None

    def correlation(self, points: Array, height: Array, range_: Array, height_scale: Array) -> Array:
        """(n, n, ...) without the nugget, for `points` (d, n, ...) and `height` (n, ...)."""
        if self.mixing is None:
            points = jnp.concatenate([points, height_scale * height[None]])
            return self.kernel.correlation(separation(points[:, :, None], points[:, None]), range_)
        vertical = jnp.abs(height[:, None] - height) / _PAPER_HEIGHT_UNIT
        summed = self.mixing * separation(points[:, :, None], points[:, None]) + (1 - self.mixing) * vertical
        return self.kernel.correlation(summed, range_)


def checked_places(coords: Any, height: Any, distance: str, count: int) -> tuple[Any, Any]:
    """Centred points (n, d) and heights (n,), which are 0 if there are none."""
    traced = isinstance(coords, jax.core.Tracer)
    points = embed(coords, distance, "coords", jnp) if traced else host_points(coords, distance)
    height = np.zeros(len(points)) if height is None else as_array(height)
    if len(points) != count or np.shape(height) != (count,):
        raise ValueError(
            f"coords and any height must have a row for each of the {count} places; "
            f"got {len(points)} and {np.shape(height)}"
        )
    height = host_or_traced(height).asarray(height, float)
    for name, values in (("coords", points), ("height", height[:, None])):
        if isinstance(values, np.ndarray) and not (known := np.isfinite(values).all(1)).all():
            raise ValueError(f"{name} is missing for place {known.argmin()}. Leave that place out.")
    return points - points.mean(0), height - height.mean()


def check_valid(dependence: Dependence, points: Any, height: Any, range_: Any, nugget: Any) -> None:
    """The paper's sum of distances need not give a correlation matrix."""
    if dependence.mixing is None or is_staged(points, height, range_) or np.isnan(range_):
        return
    with jax.enable_x64(True):
        matrix = np.asarray(
            dependence.correlation(points.T, height, jnp.asarray(float(range_)), jnp.zeros(()))
        )
    least = (1 - float(nugget)) * np.linalg.eigvalsh(matrix)[0] + float(nugget)
    if least < -1e-8:
        raise ValueError(
            f"with mixing={dependence.mixing:g} and a range of {float(range_):.4g}, the correlations are "
            f"not positive definite: an eigenvalue is {least:.2g}. Without mixing, height is a coordinate."
        )
