"""What the simulators share."""

import jax
import numpy as np
from jax import Array, lax

FIRST_DAY = np.datetime64("2015-01-01")


def host_generator(key: Array) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.bits(key, (4,), np.uint32)))


def carried_on(start: Array, noise: Array, memory: Array | float) -> Array:
    """The AR(1) series that follows `start`, of the variance of the white `noise`, along its first axis."""

    def step(last: Array, new: Array) -> tuple[Array, Array]:
        value = memory * last + (1 - memory**2) ** 0.5 * new
        return value, value

    return lax.scan(step, start, noise)[1]
