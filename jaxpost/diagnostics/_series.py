"""Statistics of one series of cases at a time.

Known values are worked on in NumPy and float64, which needs no compilation for each number of cases
and sorts several times faster. Traced values take the same formulas in `jax.numpy`.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxpost._numerics.arrays import as_array, check_amounts, common_shape, float_dtype
from jaxpost._numerics.mistakes import check_events, check_paired, check_probabilities
from jaxpost._runtime.tracing import host_or_traced, is_traced


def divide(numerator: Any, denominator: Any, otherwise: float = math.nan) -> Any:
    """As `ratio`, but on the host where that is possible."""
    xp, defined = host_or_traced(numerator, denominator), denominator != 0
    return xp.where(defined, numerator / xp.where(defined, denominator, 1), otherwise)


def for_each(function: Callable[..., Any], *arrays: Any, traced: bool) -> Any:
    """The results for each entry of the arrays' first axis, stacked."""
    if traced:
        return lax.map(lambda entries: function(*entries), arrays)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *map(function, *arrays))


def as_result(tree: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.device_put(leaf.astype(dtype)), tree)


def of_events(
    function: Callable[..., Any], event: Any, weights: Any, shared: tuple[Any, ...] = (), **forecast: Any
) -> Any:
    """`function(event, forecast, weights, *shared)` for each series. All three are 0 in a missing case."""
    named = {"event": event, **forecast, "weights": 1.0 if weights is None else weights}
    named = {name: as_array(value) for name, value in named.items()}
    shapes = {name: np.shape(value) for name, value in named.items()}
    check_paired(**shapes)
    if not (shape := common_shape(**shapes)):
        raise ValueError("event needs a last axis of cases; got a single value")
    check_events("event", named["event"], "For amounts, give obs > threshold.")
    for name in forecast:
        check_probabilities(name, named[name])
    check_amounts("weights", named["weights"])

    dtype, traced = float_dtype(*named.values()), is_traced((named, shared))
    xp = host_or_traced(named, shared)
    values = [xp.asarray(value, dtype if traced else float) for value in named.values()]
    complete = ~xp.isnan(values[0] + values[1] + values[2])
    values = [xp.where(complete, value, 0) for value in values]
    count, cases = math.prod(shape[:-1]), shape[-1]
    # An empty batch or series gets one case of no weight, which gives the results their shapes.
    rows = [
        each.reshape(count, cases) if each.size else xp.zeros((count or 1, cases or 1)) for each in values
    ]
    results = for_each(lambda *series: function(*series, *shared), *rows, traced=traced)
    return as_result(
        jax.tree.map(lambda leaf: leaf[:count].reshape(shape[:-1] + leaf.shape[1:]), results), dtype
    )
