"""Run NumPyro's kernels as pure functions, and diagnose their chains."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpost._numerics.arrays import check_count


class Lengths(NamedTuple):
    chains: int
    warmup: int
    draws: int

    def checked(self) -> "Lengths":
        check_count("chains", self.chains)
        check_count("warmup", self.warmup)
        check_count("draws", self.draws, minimum=4)
        return self


def run_chain(
    kernel: Any, key: jax.Array, lengths: Lengths, start: Any, arguments: tuple, kept: Callable[[Any], Any]
) -> tuple[Any, jax.Array]:
    """What is `kept` of each position after the warm-up, and how many of those steps diverged."""

    def step(state: Any, _: None) -> Any:
        state = kernel.sample(state, arguments, {})
        return state, (kept(state.z), getattr(state, "diverging", jnp.asarray(False)))

    first = kernel.init(key, lengths.warmup, start, arguments, {})
    path = jax.lax.scan(step, first, length=lengths.warmup + lengths.draws)[1]
    draws, diverging = jax.tree.map(lambda leaf: leaf[lengths.warmup :], path)
    return draws, diverging.sum(dtype=jnp.int32)


def diagnose(name: str, draws: Any, chain_axis: int) -> np.ndarray:
    """One of NumPyro's diagnostics. The axis after the chains holds their draws."""
    from numpyro import diagnostics

    draws = np.moveaxis(np.asarray(draws, float), (chain_axis, chain_axis + 1), (0, 1))
    with np.errstate(invalid="ignore", divide="ignore"):
        return getattr(diagnostics, name)(draws)
