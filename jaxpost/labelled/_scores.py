"""Proper scores of xarray objects, matched by the names of their dimensions."""

import functools
import warnings
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxpost import scores
from jaxpost._io import vocabulary
from jaxpost._io.columns import as_tuple
from jaxpost._io.inference import OBS_BESIDE_FORECASTS
from jaxpost._io.method import Method, choose
from jaxpost._io.source import InputError, listing
from jaxpost._io.values import looks_like_a_code
from jaxpost._io.written import written_method
from jaxpost._runtime.chunks import padded
from jaxpost.distributions import Ensemble

if TYPE_CHECKING:
    import xarray as xr

_OF_ONE_VALUE = ("crps", "log_score", "dawid_sebastiani", "brier", "quantile", "interval")
_OF_VECTORS = ("energy", "variogram")
_IN_UNITS_OF_OBS = ("crps", "quantile", "interval", "energy")


def _score_cases(name: str, method: Method | None, vector: int, options: dict[str, Any], *arrays: Any) -> Any:
    """The obs and then the members or the parameters, with the axes of members and vectors last."""
    cores = [vector, *[vector + (method is None)] * (len(arrays) - 1)]
    shape = np.broadcast_shapes(
        *(each.shape[: each.ndim - core] for each, core in zip(arrays, cores, strict=True))
    )
    tails = [each.shape[each.ndim - core :] for each, core in zip(arrays, cores, strict=True)]
    count = int(np.prod(shape))
    obs, *forecast = padded(
        [
            np.broadcast_to(np.asarray(a, float), shape + tail).reshape(count, *tail)
            for a, tail in zip(arrays, tails, strict=True)
        ]
    )
    with jax.enable_x64(True):
        if vector:
            result = getattr(scores, name)(
                obs.reshape(len(obs), -1), forecast[0].reshape(*forecast[0].shape[:2], -1), **options
            )
        elif method is not None:
            result = getattr(scores, name)(
                obs, method.rebuilt(dict(zip(method.parameters, forecast, strict=True))), **options
            )
        elif name == "crps":
            result = scores.crps_ensemble(obs, forecast[0], **options)
        else:
            result = getattr(scores, name)(obs, Ensemble(forecast[0]), **options)
        return np.array(result)[:count].reshape(shape)


def _present(argument: str, codes: list[float], values: np.ndarray) -> np.ndarray:
    from jaxpost._io.grids.conventions import is_fill

    values = np.where(is_fill(values, codes), np.nan, values.astype(float, copy=False))
    if (coded := looks_like_a_code(values)).any():
        raise InputError(f"{argument} holds {values[coded][0]:.8g}, which looks like a code. Make it NaN.")
    return values


def _checked(argument: str, array: "xr.DataArray") -> "xr.DataArray":
    """With NaN for the codes that it declares. On Dask arrays, the values are checked as they are read."""
    import xarray as xr

    from jaxpost._io.grids.conventions import check_decoded, fills

    check_decoded(argument, array.name, array.variable)
    present = functools.partial(_present, argument, fills(array.variable))
    return xr.apply_ufunc(present, array, dask="parallelized", output_dtypes=[float], keep_attrs=True)


def _member_dim(forecast: "xr.DataArray", given: Hashable | None) -> Hashable:
    dims = vocabulary.named(vocabulary.MEMBER_ID, forecast.dims) if given is None else [given]
    if len(dims) != 1 or dims[0] not in forecast.dims:
        raise InputError(
            f"name the members' dimension with member_id. The forecast is on {listing(forecast.dims)}."
        )
    return dims[0]


def _obs_for(obs: "xr.DataArray", forecast: "xr.DataArray", member: Hashable | None) -> "xr.DataArray":
    """At the forecast's labels. Leaving out cases in silence would change a mean."""
    if stray := [dim for dim in obs.dims if dim not in forecast.dims or dim == member]:
        raise InputError(f"obs are on {listing(stray)}, which is not a dimension of the forecast's cases.")
    for dim in obs.dims:
        if (
            dim in obs.indexes
            and dim in forecast.indexes
            and not obs.indexes[dim].equals(forecast.indexes[dim])
        ):
            index = (
                obs.indexes[dim].get_indexer(forecast.indexes[dim]) if obs.indexes[dim].is_unique else [-1]
            )
            if min(index) < 0:
                raise InputError(
                    f"obs must have each {dim!r} of the forecast once. Select or reindex them first."
                )
            obs = obs.isel({dim: index})
        elif obs.sizes[dim] != forecast.sizes[dim]:
            raise InputError(
                f"{dim!r} has {obs.sizes[dim]} steps in obs, and {forecast.sizes[dim]} in the forecast."
            )
    for name in (name for name, each in obs.coords.items() if each.ndim and name in forecast.coords):
        ours, theirs = obs[name].variable, forecast[name].variable
        if name not in obs.indexes and not ours.broadcast_equals(theirs):
            raise InputError(f"obs and the forecast differ in {name!r}. Put them in one order, or drop it.")
    _check_times(obs, forecast)
    return obs


def _check_times(obs: "xr.DataArray", forecast: "xr.DataArray") -> None:
    names = [*forecast.coords, *forecast.dims]
    valid = [
        name for name in vocabulary.named(vocabulary.VALID_TIME, forecast.coords) if name not in forecast.dims
    ]
    by_issue = (
        valid
        + vocabulary.named(vocabulary.ISSUE_TIME, names)
        + vocabulary.named(vocabulary.LEAD_FROM_ISSUE, names)
    )
    if not by_issue or vocabulary.named(vocabulary.VALID_TIME, obs.dims):
        return
    leads = set(vocabulary.named(vocabulary.LEAD, forecast.dims))
    if not leads.union(*(forecast[name].dims for name in valid)) <= set(obs.dims):
        raise InputError(
            "each lead has its own valid time, so obs need that dimension too. Select them by valid time."
        )
    if not leads and (clocks := vocabulary.named(vocabulary.ANY_TIME, obs.dims)):
        warnings.warn(OBS_BESIDE_FORECASTS.format(clocks[0]), UserWarning, stacklevel=4)


def score(
    obs: "xr.DataArray",
    forecast: "xr.DataArray | xr.Dataset",
    name: str = "crps",
    *,
    member_id: Hashable | None = None,
    vector: Hashable | Sequence[Hashable] = (),
    **options: Any,
) -> "xr.DataArray":
    """A score from `jaxpost.scores` for each case, on the forecast's coordinates. It is lazy on Dask arrays.

    Args:
        forecast: members along the dimension `member_id`, or the Dataset of `hindcast` or `predict`.
        name: crps, log_score, dawid_sebastiani, brier, quantile, interval, energy or variogram.
        vector: for the last two, the dimensions that are scored as a whole, such as ("lat", "lon").
        options: those of the score, such as `fair`, `threshold` or `level`.
    """
    import xarray as xr

    from jaxpost._io.grids.source import Grid

    if not isinstance(obs, xr.DataArray) or not isinstance(forecast, xr.DataArray | xr.Dataset):
        raise TypeError(
            "obs must be a DataArray, and forecast a DataArray or a Dataset. For arrays, see jaxpost.scores"
        )
    choose("name", name, (*_OF_ONE_VALUE, *_OF_VECTORS))
    if several := [key for key in ("threshold", "level") if np.ndim(options.get(key, 0))]:
        raise InputError(f"{several[0]} must be one number, as it is not matched by dimension.")
    vector, method = list(as_tuple(vector)), None
    if (name in _OF_VECTORS) != bool(vector) or (vector and isinstance(forecast, xr.Dataset)):
        raise InputError(
            f"{listing(_OF_VECTORS)} take members and the dimensions `vector`. No other score does."
        )
    if absent := [dim for dim in vector if dim not in obs.dims]:
        raise InputError(f"vector names {listing(absent)}, and obs are on {listing(obs.dims)}.")
    if isinstance(forecast, xr.Dataset):
        method = written_method(grid := Grid.of(forecast))
        arrays, member = (
            [forecast[grid.column(key, f"family {method.family}")] for key in method.parameters],
            None,
        )
    else:
        arrays, member = [_checked("forecast", forecast)], _member_dim(forecast, member_id)
    obs, cores = (
        _obs_for(_checked("obs", obs), arrays[0], member),
        [vector, *[[*as_tuple(member), *vector]] * len(arrays)],
    )
    result = xr.apply_ufunc(
        functools.partial(_score_cases, name, method, len(vector), options),
        *(
            each if each.chunks is None else each.chunk(dict.fromkeys(core, -1))
            for each, core in zip([obs, *arrays], cores, strict=True)
        ),
        input_core_dims=cores,
        dask="parallelized",
        output_dtypes=[float],
        keep_attrs="override",
    )
    stated = arrays[0].attrs | obs.attrs
    has_units = name in _IN_UNITS_OF_OBS and options.get("beta", 1) == 1
    result.attrs = {key: stated[key] for key in ["grid_mapping", *["units"] * has_units] if key in stated}
    return result.rename(name).transpose(*(dim for dim in arrays[0].dims if dim in result.dims))
