"""Let a caller change its arrays as soon as a call has returned."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def awaited(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Return only when the results have been computed.

    JAX computes in the background, and reads a NumPy argument in place as late as it likes. A loop
    that refills one array would get the results of later values. Waiting is cheaper than a copy.
    """

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        result = function(*arguments, **options)
        # jax.block_until_ready walks the whole trace for each tracer, which makes tracing quadratic.
        for leaf in jax.tree.leaves(result):
            if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer):
                leaf.block_until_ready()
        return result

    return call
