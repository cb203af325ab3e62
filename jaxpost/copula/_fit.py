"""Fit the censored latent Gaussian copula."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial import cKDTree

from jaxpost._numerics.arrays import as_array, check_count, float_dtype, power
from jaxpost._numerics.solvers.first_order import check_solver
from jaxpost._runtime.chunks import raw_keys
from jaxpost._runtime.records import saved_as
from jaxpost._runtime.waiting import awaited
from jaxpost._status import has_result, is_converged
from jaxpost.copula._estimate import START, KernelSearch, estimate
from jaxpost.copula._latent import check_marginals
from jaxpost.copula._places import Dependence, check_valid, checked_places
from jaxpost.copula._score import CopulaData, Sampling
from jaxpost.distributions import Distribution
from jaxpost.spatial._kernels import Matern, checked_kernel


@saved_as("copula.Fit")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    """The latent correlation is `(1 − nugget) · kernel(distance / range)`. Known values make one too."""

    range: Array
    """In the units of the coordinates, or in km for chordal distance."""
    nugget: Array | float = 0.0
    height_scale: Array | None = None
    """The distance that one unit of height counts for, if the fit had heights."""
    score: Array | float = np.nan
    """The mean energy score of the groups of places, on the latent scale."""
    status: Array | int = 0
    kernel: Matern = dataclasses.field(default_factory=Matern, metadata={"static": True})
    distance: str = dataclasses.field(default="plane", metadata={"static": True})
    mixing: float | None = dataclasses.field(default=None, metadata={"static": True})

    @property
    def converged(self) -> Array:
        return is_converged(self.status)


def _spread(values: Array) -> Array:
    spread = jax.lax.stop_gradient(power((values**2).sum() / len(values), 0.5))
    return jnp.where(spread > 0, spread, 1)


@functools.partial(jax.jit, static_argnums=0)
def _fit(search: KernelSearch, key: Array, data: CopulaData, height_scale: Any) -> dict[str, Array]:
    unit = _spread(data.points)
    height_unit = _spread(data.height) if search.dependence.mixing is None else unit
    start = jnp.asarray(START, data.obs.dtype)
    if height_scale is not None:
        start = start.at[2].set(jnp.log(height_scale * height_unit / unit).astype(start.dtype))
    data = data._replace(points=data.points / unit, height=data.height / height_unit)
    keys = raw_keys(key, search.steps - search.steps // 2)
    parameters, score, status = estimate(search, start, data, keys)
    results = {
        "range": unit * jnp.exp(parameters[0]),
        "nugget": jax.nn.sigmoid(parameters[1]) * search.dependence.kernel.nugget,
        "height_scale": jnp.exp(parameters[2]) * unit / height_unit,
        "score": score,
    }
    return {name: jnp.where(has_result(status), value, jnp.nan) for name, value in results.items()} | {
        "status": status
    }


def _check_height(height: Any, height_scale: Any, mixing: float | None) -> None:
    if height is None and (height_scale is not None or mixing is not None):
        raise ValueError("height_scale and mixing need a height for each place")
    if mixing is not None and (height_scale is not None or not 0 < mixing <= 1):
        raise ValueError(f"mixing must be above 0 and at most 1, and takes no height_scale; got {mixing}")
    if (
        height_scale is not None
        and not isinstance(height_scale, jax.core.Tracer)
        and not 0 < height_scale < np.inf
    ):
        raise ValueError(f"height_scale must be positive and finite; got {height_scale}")


@awaited
def fit(
    key: Array,
    obs: Any,
    marginals: Distribution,
    coords: Any,
    *,
    kernel: Matern | None = None,
    distance: str = "plane",
    height: Any = None,
    height_scale: Any = None,
    mixing: float | None = None,
    steps: int = 600,
    days: int = 32,
    places: int = 12,
    optimizer: Any = None,
) -> Fit:
    """Minimise the energy score (β = 0.5) of `obs` (days, n) on the latent Gaussian scale.

    `marginals` are their forecasts, of any family. `height` (n,) is one more coordinate, whose scale is
    fitted unless `height_scale` is given. `mixing` is the a of the paper's sum of distances. Each of
    the `steps` scores eight random groups of `places`, each on its own `days`. `optimizer` is from Optax.
    """
    check_marginals(marginals)
    obs = as_array(obs)
    if np.shape(obs) != marginals.shape or obs.shape[1] < 2:
        raise ValueError(
            f"obs must have the marginals' shape {marginals.shape} with 2 places or more; got {np.shape(obs)}"
        )
    check_count("steps", steps, minimum=8)
    check_count("days", days)
    check_solver(optimizer)
    check_count("places", places, minimum=2)
    height_scale = None if height_scale is None else as_array(height_scale)
    _check_height(height, height_scale, mixing)
    dependence, dtype = (
        Dependence(checked_kernel(kernel), mixing),
        float_dtype(obs, *jax.tree.leaves(marginals)),
    )
    points, heights = checked_places(coords, height, distance, obs.shape[1])
    if isinstance(points, np.ndarray) and not np.ptp(points, axis=0).any():
        raise ValueError("all coords are one place, so there is no range to fit")
    known = isinstance(points, np.ndarray)
    order = cKDTree(points, leafsize=1).tree.indices if known else np.arange(len(points))

    free = True, dependence.kernel.nugget, height is not None and height_scale is None and mixing is None
    search = KernelSearch(dependence, Sampling(days, min(places, len(points))), steps, free, optimizer)
    data = CopulaData(
        obs.astype(dtype, copy=False),
        marginals,
        points.astype(dtype),
        heights.astype(dtype),
        order.astype(np.int32),
    )
    results: dict[str, Any] = _fit(search, key, data, height_scale)
    if height is None or mixing is not None:
        results["height_scale"] = None
    check_valid(dependence, points, heights, results["range"], results["nugget"])
    return Fit(**results, kernel=dependence.kernel, distance=distance, mixing=mixing)
