"""Division and logs whose derivatives, of every order, share one reciprocal.

XLA compiles a kernel for each division that is used twice, and JAX's own rules add several with
each order. In a second-order expansion they would be half of the time to compile.
"""

import jax
import jax.numpy as jnp
from jax import Array


@jax.custom_jvp
def reciprocal(x: Array) -> Array:
    return 1 / x


@jax.custom_jvp
def log(x: Array) -> Array:
    return jnp.log(x)


@jax.custom_jvp
def log1p(x: Array) -> Array:
    return jnp.log1p(x)


@jax.custom_jvp
def rsqrt(x: Array) -> Array:
    return 1 / jnp.sqrt(x)


reciprocal.defjvps(lambda change, value, _: -value * (value * change))
log.defjvps(lambda change, _, x: change * reciprocal(x))
log1p.defjvps(lambda change, _, x: change * reciprocal(1 + x))
rsqrt.defjvps(lambda change, value, _: -0.5 * value * (value * (value * change)))
