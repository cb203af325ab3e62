"""Proper scores of xarray objects, matched by the names of their dimensions."""

import functools
import re
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxpost import scores
from jaxpost._io import vocabulary
from jaxpost._io.columns import as_tuple
from jaxpost._io.method import Method, choose
from jaxpost._io.source import InputError, listing
from jaxpost._io.units import Conversion, stated_units
from jaxpost._io.values import lone_codes
from jaxpost._io.written import written_method
from jaxpost._runtime.chunks import padded
from jaxpost.distributions import Ensemble
from jaxpost.labelled._score_pairing import conversion_between, obs_for

if TYPE_CHECKING:
    import xarray as xr

_OF_ONE_VALUE = (
    "crps",
    "log_score",
    "dawid_sebastiani",
    "brier",
    "quantile",
    "interval",
    "twcrps",
    "crps_quantiles",
    "ranked_probability",
)
_OF_VECTORS = ("energy", "variogram")
_IN_UNITS_OF_OBS = ("crps", "twcrps", "crps_quantiles", "quantile", "interval", "energy")
_NEEDS = {"twcrps": "threshold", "ranked_probability": "thresholds", "crps_quantiles": "levels"}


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
            law: Any = method.rebuilt(dict(zip(method.parameters, forecast, strict=True)))
            if name == "crps_quantiles":
                law = law.quantile(np.reshape(options["levels"], (-1, 1))).T
            result = getattr(scores, name)(obs, law, **options)
        elif name == "crps_quantiles":
            result = scores.crps_quantiles(obs, forecast[0], **options)
        elif name == "crps":
            result = scores.crps_ensemble(obs, forecast[0], **options)
        else:
            result = getattr(scores, name)(obs, Ensemble(forecast[0]), **options)
        return np.array(result)[:count].reshape(shape)


def _storage_error(variable: "xr.Variable", value: float) -> float:
    """How far from `value` it may come back, once it has been stored as the variable is."""
    stored = variable.encoding
    step, offset = (abs(float(np.ravel(stored.get(key, 0))[0])) for key in ("scale_factor", "add_offset"))
    dtypes = [
        variable.dtype,
        *(np.asarray(stored.get(key, 0)).dtype for key in ("scale_factor", "add_offset")),
    ]
    precision = max((np.finfo(dtype).eps for dtype in dtypes if dtype.kind == "f"), default=0)
    rounding = float(precision) * (abs(value) + 2 * offset)
    if not step or np.dtype(stored.get("dtype", float)).kind not in "iu":
        return rounding / 2
    # A round step is the resolution of the data, so 0.1 is truly above 0.05. Any other only fills the range.
    is_round = abs(float(f"{step:.2g}") - step) < 1e-6 * step
    return 2 * rounding + (0 if is_round else step / 2)


def _present(
    argument: str,
    codes: list[float],
    convert: Conversion,
    ties: list[tuple[float, float]],
    values: np.ndarray,
) -> np.ndarray:
    from jaxpost._io.grids.conventions import is_fill

    values = np.where(is_fill(values, codes), np.nan, values.astype(float, copy=False))
    if lone := lone_codes(values):
        raise InputError(f"{argument} holds {lone[0]:.8g}, which looks like a code. Make it NaN.")
    values = convert(values)
    for threshold, error in ties:
        values = np.where(np.abs(values - threshold) <= error, threshold, values)
    return values


def _thresholds(options: dict[str, Any]) -> list[float]:
    given = (np.ravel(options[key]) for key in ("threshold", "thresholds") if options.get(key) is not None)
    return [float(each) for values in given for each in values if np.isfinite(float(each))]


def _checked(
    argument: str, array: "xr.DataArray", convert: Conversion, thresholds: list[float]
) -> "xr.DataArray":
    """Converted, with NaN for the codes that it declares, and a threshold for what was stored as that.

    On Dask arrays, the values are checked as they are read.
    """
    import xarray as xr

    from jaxpost._io.grids.conventions import check_decoded, fills

    check_decoded(argument, array.name, array.variable)
    ties = []
    for threshold in thresholds:
        error = convert.scale * _storage_error(array.variable, (threshold - convert.offset) / convert.scale)
        error += 1e-13 * (abs(threshold) + abs(convert.offset)) * (convert != Conversion())
        ties.append((threshold, error))
    present = functools.partial(_present, argument, fills(array.variable), convert, ties)
    return xr.apply_ufunc(present, array, dask="parallelized", output_dtypes=[float], keep_attrs=True)


def _member_dim(forecast: "xr.DataArray", given: Hashable | None) -> Hashable:
    dims = vocabulary.named(vocabulary.MEMBER_ID, forecast.dims) if given is None else [given]
    if len(dims) != 1 or dims[0] not in forecast.dims:
        raise InputError(
            f"name the members' dimension with member_id. The forecast is on {listing(forecast.dims)}."
        )
    return dims[0]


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
        name: crps, twcrps, crps_quantiles, ranked_probability, log_score, dawid_sebastiani, brier, quantile,
            interval, energy or variogram. For crps_quantiles, a DataArray holds the quantiles along the
            dimension `quantile`, or `member_id`, whose labels are the `levels` unless those are given.
        vector: for the last two, the dimensions that are scored as a whole, such as ("lat", "lon").
        options: those of the score, such as `fair`, `threshold`, `thresholds` or `level`. A threshold is
            in the units of the obs. Members in other units are converted to those. Beside a Dataset, the
            obs are.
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
    if name == "crps_quantiles" and isinstance(forecast, xr.DataArray):
        member_id = "quantile" if member_id is None else member_id
        if member_id not in forecast.dims:
            raise InputError(
                f"name the quantiles' dimension with member_id. The forecast is on {listing(forecast.dims)}."
            )
        if member_id in forecast.coords:
            options.setdefault("levels", forecast[member_id].to_numpy())
    if name in _NEEDS and options.get(_NEEDS[name]) is None:
        raise InputError(f"{name} needs the option {_NEEDS[name]}.")
    vector, method = list(as_tuple(vector)), None
    if (name in _OF_VECTORS) != bool(vector) or (vector and isinstance(forecast, xr.Dataset)):
        raise InputError(
            f"{listing(_OF_VECTORS)} take members and the dimensions `vector`. No other score does."
        )
    if absent := [dim for dim in vector if dim not in obs.dims]:
        raise InputError(f"vector names {listing(absent)}, and obs are on {listing(obs.dims)}.")
    units, of_obs = stated_units(obs.attrs), Conversion()
    if isinstance(forecast, xr.Dataset):
        method, member = written_method(grid := Grid.of(forecast)), None
        arrays = [forecast[grid.column(key, f"family {method.family}")] for key in method.parameters]
        # A distribution cannot be converted, so the obs are. Its quantiles are in the units of the variable.
        quantiles = (each for key, each in forecast.items() if re.fullmatch(r"q\d\d.*", str(key)))
        wanted = stated_units(next(quantiles, xr.DataArray()).attrs)
        if (of_obs := conversion_between("obs", units, wanted)) != Conversion():
            units = wanted
            options |= {
                key: of_obs(np.asarray(options[key], float))
                for key in options.keys() & {"threshold", "thresholds"}
            }
        described = xr.DataArray(
            arrays[0].data, arrays[0].coords, arrays[0].dims
        )  # no parameter is the quantity
    else:
        of_members = conversion_between("forecast", stated_units(forecast.attrs), units)
        arrays = [_checked("forecast", forecast, of_members, _thresholds(options))]
        member, described = _member_dim(forecast, member_id), arrays[0]
    obs = obs_for(_checked("obs", obs, of_obs, _thresholds(options)), described, member)
    cores = [vector, *[[*as_tuple(member), *vector]] * len(arrays)]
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
    stated = arrays[0].attrs | obs.attrs | ({"units": units} if units else {})
    has_units = name in _IN_UNITS_OF_OBS and options.get("beta", 1) == 1
    result.attrs = {key: stated[key] for key in ["grid_mapping", *["units"] * has_units] if key in stated}
    return result.rename(name).transpose(*(dim for dim in arrays[0].dims if dim in result.dims))
