"""Members that have the marginals at each place, and the copula's dependence between places."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special
from scipy.special import ndtri

from jaxpost._numerics.arrays import check_count, check_made_by, power
from jaxpost._numerics.linalg import dense
from jaxpost._runtime.chunks import map_chunks, raw_keys
from jaxpost._runtime.tracing import host_or_traced, is_staged
from jaxpost._runtime.waiting import awaited
from jaxpost._status import Status
from jaxpost.copula._fit import Fit
from jaxpost.copula._latent import check_marginals
from jaxpost.copula._places import Dependence, check_valid, checked_places
from jaxpost.distributions import Distribution, ZeroGamma
from jaxpost.spatial._plan import NEIGHBOURS
from jaxpost.spatial._simulate import Places, correlate, plan_places

_MOST_DENSE = 1500  # places; above this, fields follow Vecchia's approximation
_LARGEST_MATRIX = 12_000
_VALUES_PER_FIELD_CHUNK, _VALUES_PER_QUANTILE_CHUNK = 1 << 17, 1 << 13
_VALUES_PER_BATCH = 1 << 20


class _Settings(NamedTuple):
    dependence: Dependence
    members: int


@functools.partial(jax.jit, static_argnums=0)
def _root(
    dependence: Dependence, points: Array, height: Array, range_: Array, height_scale: Array, nugget: Array
) -> Array:
    matrix = dependence.correlation(points.T, height, range_, height_scale)
    # A smooth kernel on close places is singular to rounding.
    nugget = jnp.maximum(nugget, 4 * len(matrix) ** 0.75 * jnp.finfo(matrix.dtype).eps)
    return dense.cholesky((1 - nugget) * matrix, jnp.full(len(matrix), nugget, matrix.dtype))


def _latent_fields(
    settings: _Settings, keys: Array, factor: Array | Places, range_: Array, nugget: Array
) -> Array:
    """(days, n, members), with a key for each day."""

    def white(stream: int, rows: int) -> Array:
        def one_day(key: Array) -> Array:
            key = jax.random.fold_in(jax.random.wrap_key_data(key), stream)
            return jax.random.normal(key, (rows, settings.members), range_.dtype)

        return jax.vmap(one_day, out_axes=1)(keys).reshape(rows, -1)

    if isinstance(factor, Places):
        noise = white(0, len(factor.plan.source))
        latent = correlate(settings.dependence.kernel, factor.plan, range_[None], noise)[factor.rows]
        latent = power(1 - nugget, 0.5) * latent + power(nugget, 0.5) * white(1, len(latent))
    else:
        latent = dense.dot(factor, white(0, len(factor)))
    return latent.reshape(len(latent), len(keys), -1).swapaxes(0, 1)


def _quantiles(_: None, chunk: tuple[Array, Distribution]) -> Array:
    latent, marginals = chunk
    eps = jnp.finfo(latent.dtype).epsneg
    return marginals.quantile(special.ndtr(latent.T).clip(eps, 1 - eps)).T


def _rain(latent: np.ndarray, marginals: ZeroGamma) -> Array:
    """Gamma quantiles are most of the time, so those of members that are surely dry are left out."""
    days, count, members = latent.shape
    parameters = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (days, count)).ravel(), marginals)
    rain, latent = np.zeros((days, members, count), latent.dtype), latent.reshape(-1, members)
    # The margin leaves the close calls, and missing or invalid parameters, to the quantile function.
    is_valid = np.asarray(jax.jit(ZeroGamma._valid)(parameters))
    surely_dry = np.where(is_valid, ndtri(np.minimum(1 - parameters.p_wet, 1 - 1e-5)) - 0.01, np.nan)
    step = max(_VALUES_PER_BATCH // members, 1)
    for begin in range(0, len(latent), step):
        case, member = np.nonzero(~(latent[begin : begin + step] < surely_dry[begin : begin + step, None]))
        case += begin
        batch = latent[case, member, None], jax.tree.map(lambda leaf, case=case: leaf[case], parameters)
        wet = map_chunks(_quantiles, None, batch, shape=case.shape, size=_VALUES_PER_QUANTILE_CHUNK)
        rain[case // count, member, case % count] = np.asarray(wet)[:, 0]
    return jax.device_put(rain)


def _check_fit(fit: Fit, height: Any) -> None:
    check_made_by("fit", fit, Fit, "copula.fit or copula.Fit")
    if np.ndim(fit.range):
        raise ValueError("fit holds a batch of fits. Use vmap.")
    if (height is None) != (fit.height_scale is None and fit.mixing is None):
        raise ValueError("give a height for each place if the fit had heights, and only then")
    if host_or_traced(fit) is np and not (fit.range > 0 and 0 <= fit.nugget <= 1):
        status = Status(int(fit.status)).name
        raise ValueError(f"fit has no usable range and nugget: {fit.range} and {fit.nugget}, status {status}")


@awaited
def sample(
    key: Array, fit: Fit, marginals: Distribution, coords: Any, members: int = 50, *, height: Any = None
) -> Array:
    """Members (days, members, n) for `marginals` (days, n), at any places. A missing marginal gives NaN."""
    check_marginals(marginals)
    check_count("members", members)
    _check_fit(fit, height)
    (days, count), dtype, dependence = marginals.shape, marginals._dtype, Dependence(fit.kernel, fit.mixing)
    points, heights = checked_places(coords, height, fit.distance, count)
    scale = 0.0 if fit.height_scale is None else fit.height_scale
    range_, nugget = (jnp.asarray(each, dtype) for each in (fit.range, fit.nugget))
    if count > _MOST_DENSE and fit.mixing is None and host_or_traced(points, heights, scale) is np:
        points = points if height is None else np.column_stack([points, float(scale) * heights])
        factor: Any = plan_places(points, NEIGHBOURS, dtype)
    elif count > _LARGEST_MATRIX:
        raise ValueError(
            f"{count:,} places are too many for a dense matrix. Fit without mixing, and do not trace "
            "coords, height or height_scale: Vecchia's approximation then serves."
        )
    else:
        check_valid(dependence, points, heights, fit.range, fit.nugget)
        factor = _root(
            dependence, points.astype(dtype), heights.astype(dtype), range_, jnp.asarray(scale, dtype), nugget
        )
    keys = raw_keys(key, days)
    size = min(max(_VALUES_PER_FIELD_CHUNK // (members * count), 1), 64)
    settings, shared = _Settings(dependence, members), (factor, range_, nugget)
    latent = map_chunks(_latent_fields, settings, keys, shape=(days,), size=size, shared=shared)
    if isinstance(marginals, ZeroGamma) and not is_staged(latent, marginals):
        return _rain(np.asarray(latent), marginals)
    size = _VALUES_PER_QUANTILE_CHUNK // members
    return map_chunks(_quantiles, None, (latent, marginals[:, :]), shape=(days, count), size=size).swapaxes(
        1, 2
    )
