"""Check the arrays that a caller passes, and broadcast them into series."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpost._numerics.arrays import as_array, common_shape, float_dtype
from jaxpost._runtime.tracing import broadcast, host_or_traced
from jaxpost.emos._model import Model
from jaxpost.emos._standardise import Window


def named_predictors(predictors: Any) -> dict[str, Any]:
    """In the order of their names, which is also how JAX passes a dict into `jit`.

    The predictors of an array (..., n, k) are named x1 to xk, with zeros in front to keep that order.
    """
    if predictors is None:
        return {}
    if not isinstance(predictors, Mapping) and not hasattr(predictors, "keys"):
        values = as_array(predictors)
        if np.ndim(values) < 2:
            raise ValueError(
                f"predictors must map names to arrays, or be one array (..., n, k); got {np.shape(values)}"
            )
        count = values.shape[-1]
        predictors = {f"x{k + 1:0{len(str(count))}}": values[..., k] for k in range(count)}
    named = {str(name): as_array(predictors[name]) for name in predictors}
    if len(named) < len(list(predictors)):
        raise ValueError("two predictors have the same name")
    for name, values in named.items():
        if np.result_type(getattr(values, "dtype", float)).kind not in "biufV":
            raise TypeError(f"predictors[{name!r}] must hold numbers; got {values.dtype}")
    return dict(sorted(named.items()))


def stacked(predictors: Mapping[str, Any], shape: tuple[int, ...], dtype: Any) -> Any:
    """(..., n, k), or None if there are none."""
    columns = [broadcast(values, shape, dtype) for values in predictors.values()]
    return host_or_traced(columns).stack(columns, -1) if columns else None


def as_series(
    model: Model, obs: Any, mean: Any, spread: Any, weights: Any, predictors: Any
) -> tuple[Model, Window]:
    """The model for these inputs, and the inputs as series (..., n)."""
    further = named_predictors(predictors)
    named = {"obs": as_array(obs), "mean": as_array(mean)}
    named |= {} if spread is None else {"spread": as_array(spread)}
    named |= {f"predictors[{name!r}]": values for name, values in further.items()}
    dtype = float_dtype(*named.values())
    named["weights"] = 1.0 if weights is None else as_array(weights)
    shapes = {name: np.shape(value) for name, value in named.items()}
    if not shapes["obs"]:
        raise ValueError("obs needs a last axis of rows; got a single value")
    for name, own in shapes.items():
        if (own or name == "mean") and own[-1:] != shapes["obs"][-1:]:
            raise ValueError(f"{name} needs one value for each row of obs {shapes['obs']}; got {own}")
    shape = common_shape(**shapes)
    obs, mean, spread, weights = (
        broadcast(named[name], shape, dtype) if name in named else None
        for name in ("obs", "mean", "spread", "weights")
    )
    model = dataclasses.replace(model, has_spread=spread is not None, predictors=tuple(further))
    return model, Window(obs, mean, spread, weights, stacked(further, shape, dtype))
