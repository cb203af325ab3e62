"""Dtype promotion, shape checks and masking of missing values."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

HIGHEST = jax.lax.Precision.HIGHEST
LARGEST_COUNT = 2**31 - 1


def _hides_a_mask(items: list | tuple) -> bool:
    """Whether nested lists hold an array, or a file's variable, whose mask NumPy would drop."""
    kinds = set(map(type, items))
    if all(issubclass(kind, int | float | np.generic) or kind is np.ndarray for kind in kinds):
        return False
    return not kinds <= {list, tuple} or any(map(_hides_a_mask, items))


def _for_jax(values: np.ndarray) -> np.ndarray:
    """JAX refuses big-endian numbers and long doubles. In 32-bit mode it wraps large integers round."""
    if not values.dtype.isnative:
        values = values.astype(values.dtype.newbyteorder("="))
    kind, size = values.dtype.kind, values.dtype.itemsize
    is_wide = kind in "iu" and size >= 4 and values.dtype != np.int32
    if (kind == "f" and size > 8) or (
        is_wide and max(int(values.max(initial=0)), -int(values.min(initial=0))) > LARGEST_COUNT
    ):
        return values.astype(np.float64)
    return values


def as_array(value: Any) -> Any:
    """Leave JAX arrays and Python scalars, whose dtype is weak, as they are; the rest becomes NumPy.

    What is masked becomes NaN, also inside a list or a netCDF4 variable.
    """
    if isinstance(value, Array | float):
        return value
    if isinstance(value, int):
        return value if abs(value) <= LARGEST_COUNT else float(value)
    if isinstance(value, list | tuple) and _hides_a_mask(value):
        value = [as_array(item) for item in value]
    dtypes = list(value.dtypes) if hasattr(value, "columns") else [getattr(value, "dtype", None)]
    if any(hasattr(dtype, "numpy_dtype") for dtype in dtypes):  # nullable pandas columns
        plain = (getattr(dtype, "numpy_dtype", dtype) for dtype in dtypes)
        return value.to_numpy(np.result_type(*plain, np.float32), na_value=np.nan)
    values = np.asanyarray(value)
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "biuf":
        values = np.ma.filled(values.astype(np.result_type(values.dtype, np.float32)), np.nan)
    elif isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "mM":
        values = values.filled(values.dtype.type("NaT"))
    return _for_jax(np.asarray(values))


def float_dtype(*values: Any) -> np.dtype:
    """The dtype to compute in: that of the values, and at least float32."""
    dtype = jnp.result_type(*(as_array(value) for value in values), float)
    return np.dtype(jnp.promote_types(dtype, np.float32))


def as_floats(*values: Any) -> tuple[Array, ...]:
    arrays = [as_array(value) for value in values]
    dtype = float_dtype(*arrays)
    return tuple(jnp.asarray(array, dtype) for array in arrays)


def covariates(data: Any, names: Sequence[str]) -> dict[str, Any]:
    """The columns of numbers that have these names in a mapping or a DataFrame."""
    columns = {}
    for name in names:
        if name not in data:
            raise ValueError(f"data has no covariate {name!r}; it has {', '.join(map(str, data))}")
        columns[name] = as_array(data[name])
        if np.result_type(getattr(columns[name], "dtype", float)).kind not in "biufV":
            raise TypeError(f"data[{name!r}] must hold numbers; got {columns[name].dtype}")
    return columns


def common_shape(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """Broadcast named shapes, or say which arguments disagree."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listing = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(f"shapes do not broadcast: {listing}") from None


def check_choice(argument: str, value: Any, choices: Iterable[str]) -> None:
    choices = list(choices)
    if value not in choices:
        raise ValueError(f"{argument} must be one of {', '.join(choices)}; got {value!r}")


def check_made_by(argument: str, value: Any, kind: Any, maker: str) -> None:
    if not isinstance(value, kind):
        found = type(value)
        folder = ".".join(part for part in found.__module__.split(".") if not part.startswith("_"))
        name = f"{folder}.{found.__name__}" if folder.startswith("jaxpost") else found.__name__
        raise TypeError(f"{argument} must come from jaxpost.{maker}; got {name}")


def check_count(argument: str, value: Any, minimum: int = 1, maximum: int = LARGEST_COUNT) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < minimum:
        raise ValueError(f"{argument} must be a whole number of at least {minimum}; got {value!r}")
    if value > maximum:
        raise ValueError(f"{argument} must be at most {maximum:,}; got {value!r}")


def check_level(argument: str, value: Any) -> None:
    """Refuse a probability outside (0, 1). A traced value cannot be checked."""
    if not isinstance(value, jax.core.Tracer) and not np.all(
        (np.asarray(value) > 0) & (np.asarray(value) < 1)
    ):
        raise ValueError(f"{argument} must lie between 0 and 1; got {value}")


def check_amounts(argument: str, values: Any, first_row: int = 0) -> None:
    """Refuse what is negative or infinite. `values` may be a block that begins at `first_row`."""
    if isinstance(values, jax.core.Tracer):
        return
    values = np.atleast_1d(values)
    if len(faulty := np.argwhere((values < 0) | np.isinf(values))):
        place = ", ".join(map(str, [first_row + faulty[0, 0], *faulty[0, 1:]]))
        raise ValueError(
            f"{argument} cannot be negative or infinite; {argument}[{place}] is "
            f"{values[tuple(faulty[0])]:g}. Give NaN where a value is missing."
        )


def skip_missing(function: Callable[..., Array], *values: Array, filler: float = 0.5) -> Array:
    """Apply an elementwise function, giving NaN and a zero gradient wherever an input is NaN."""
    missing = functools.reduce(jnp.logical_or, map(jnp.isnan, values))
    return jnp.where(missing, jnp.nan, function(*(jnp.where(missing, filler, value) for value in values)))


def ratio(numerator: Array, denominator: Array, otherwise: float = math.nan) -> Array:
    """Divide, giving `otherwise` and a zero gradient where the denominator is 0."""
    defined = denominator != 0
    return jnp.where(defined, numerator / jnp.where(defined, denominator, 1), otherwise)


def nearly_zero(like: Array) -> float:
    """A stand-in for 0 that does no harm if it gets through.

    XLA may work out a test for 0 twice, once with a fused multiply-add, and get two answers.
    """
    return float(jnp.finfo(jnp.result_type(like, float)).eps) ** 2


def power(base: Array, exponent: Any) -> Array:
    """`base ** exponent` for a base that is not negative, with a zero gradient at 0."""
    zero = base == 0
    safe = jnp.where(zero, nearly_zero(base), base)
    if isinstance(exponent, int | float) and exponent == 0.5:
        return jnp.where(zero, 0, jnp.sqrt(safe))
    return jnp.where(zero, 0, safe**exponent)


def magnitude(value: Array) -> Array:
    """The absolute value, with slope 0 at 0 so that a tie favours neither side."""
    return value * jnp.sign(value)


def masked_mean(values: Array, present: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    """The mean of the values that are present; NaN where there is none."""
    return ratio(jnp.where(present, values, 0).sum(axis), present.sum(axis).astype(values.dtype))
