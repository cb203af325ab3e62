"""Second-order expansions in a few parameters, by forward-mode differentiation."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Jet = tuple[Any, ...]
"""A value alone, or with its first and second derivatives along one line."""


class Taylor(NamedTuple):
    """The last axes of the derivatives are the parameters."""

    value: Array
    slope: Array
    curvature: Array

    def at(self, step: Array) -> Array:
        return self.value + ((self.slope + (self.curvature * step).sum(-1) / 2) * step).sum(-1)


def expand(function: Callable[[Array], Array], x: Array) -> Taylor:
    def first(x: Array) -> Any:
        slope, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
        return slope, (value, slope)

    curvature, (value, slope) = jax.jacfwd(first, has_aux=True)(x)
    return Taylor(value, slope, curvature)


def push(function: Callable[..., Any], *arguments: Jet) -> Jet:
    """The jet of a function's result.

    Differentiating a loop twice carries the first derivative twice. Pushing jets through its body
    does not, so a product costs six products, not nine.
    """
    if len(arguments[0]) == 1:
        return (function(*(value for (value,) in arguments)),)
    values, slopes, curvatures = zip(*arguments, strict=True)
    (value, slope), (_, curvature) = jax.jvp(
        lambda x, v: jax.jvp(function, x, v), (values, slopes), (slopes, curvatures)
    )
    return value, slope, curvature


def _lines(x: Array) -> tuple[list[tuple[int, int]], np.ndarray]:
    """The pairs of parameters; and the axes, then each pair's diagonal."""
    pairs, axes = list(itertools.combinations(range(len(x)), 2)), np.eye(len(x), dtype=x.dtype)
    return pairs, np.array([*axes, *(axes[i] + axes[j] for i, j in pairs)])


def _assemble(x: Array, value: Array, slope: Array, second: Array) -> Taylor:
    curvature = second[: len(x)].T[..., None] * np.eye(len(x), dtype=x.dtype)
    for line, (i, j) in enumerate(_lines(x)[0], len(x)):
        mixed = (second[line] - second[i] - second[j]) / 2
        curvature = curvature.at[:, i, j].set(mixed).at[:, j, i].set(mixed)
    return Taylor(value, slope[: len(x)].T, curvature)


def expand_by_jets(jet_of: Callable[[Jet], Jet], x: Array) -> Taylor:
    """For a vector function that is written with `push`."""
    value, slope, second = lax.map(lambda line: jet_of((x, line, jnp.zeros_like(x))), _lines(x)[1])
    return _assemble(x, value[0], slope, second)


def expand_by_differences(jet_of: Callable[[Jet], Jet], x: Array, step: float) -> Taylor:
    """The same to about `step²`, for half the products."""
    moves = step * _lines(x)[1]
    (values,) = lax.map(lambda move: jet_of((x + move,)), np.vstack([0 * moves[:1], moves, -moves]))
    ahead, behind = jnp.split(values[1:] - values[0], 2)
    return _assemble(x, values[0], (ahead - behind) / (2 * step), (ahead + behind) / step**2)
