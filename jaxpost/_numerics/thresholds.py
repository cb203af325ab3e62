"""A value that equals a threshold as it was stored is not above it.

In float32, 0.1 is 0.100000001. Packed in steps of 0.1, 0.3 comes back as 0.30000000000000004.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpost._numerics.arrays import as_array, float_dtype

_STEPS_PER_UNIT = (10, 100)  # the usual packings
_DECIMALS = 6


def _came_from_float32(values: Any) -> bool:
    """Also where the values have been widened since."""
    dtype = np.dtype(getattr(values, "dtype", float))
    if dtype.kind != "f":
        return False
    if dtype.itemsize <= 4 or isinstance(values, jax.core.Tracer):
        return dtype.itemsize <= 4
    values = np.atleast_1d(values)
    # The first few values settle it for nearly all true float64.
    return all(
        ((part.astype(np.float32) == part) | np.isnan(part)).all() for part in (values.flat[:64], values)
    )


def as_stored(threshold: Any, values: Any) -> Any:
    """The greatest number among `values` that can stand for the threshold. Compare them with that."""
    threshold, values = as_array(threshold), as_array(values)
    dtype = np.dtype(getattr(values, "dtype", float))
    if isinstance(threshold, jax.core.Tracer):
        if dtype != np.float32 or threshold.dtype != np.float64:
            return threshold
        return threshold + jax.lax.stop_gradient(
            jnp.nan_to_num(jax.lax.reduce_precision(threshold, 8, 23) - threshold)
        )
    given = np.asarray(threshold)
    if given.dtype.kind not in "iuf" or dtype.kind != "f":
        return threshold
    with np.errstate(over="ignore", invalid="ignore"):
        highest = given.astype(float)
        decimal = np.round(highest, _DECIMALS)
        is_decimal = decimal.astype(given.dtype) == given
        is_single = _came_from_float32(values) or float_dtype(values) == np.float32
        forms = [(is_decimal, decimal)]
        if is_single:
            narrow = np.float16 if dtype == np.float16 else np.float32
            forms.append((is_decimal | (dtype.itemsize <= 4), highest.astype(narrow)))
        for steps in _STEPS_PER_UNIT:
            count = np.round(highest * steps)
            on_step = (count / steps).astype(given.dtype) == given
            forms.append((on_step, count * (1 / steps)))
            if is_single:
                forms.append((on_step, count.astype(np.float32) * np.float32(1 / steps)))
        for applies, form in forms:
            highest = np.where(applies & (form > highest), form, highest)
    # The result must not widen the dtype of a score.
    return (
        float(highest)
        if type(threshold) in (int, float)
        else highest.astype(np.result_type(dtype, given.dtype if given.dtype.kind == "f" else dtype))
    )
