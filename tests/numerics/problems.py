"""Objectives with known minima. Each takes x (p, ...) and data (q, ...), with or without a batch."""

import jax.numpy as jnp

from jaxpost._numerics.linalg.unrolled import identity_like
from jaxpost._numerics.solvers.newton import Expansion


def _expansion(value, gradient, hessian):
    hessian = jnp.array([[entry + jnp.zeros_like(value) for entry in row] for row in hessian])
    return Expansion(value, jnp.stack(gradient), hessian, identity_like(hessian))


def rosenbrock(x, data):
    """Least at (a, a²). The Hessian is indefinite above the valley."""
    (u, v), (a,) = x, data
    gap = v - u * u
    return _expansion(
        (a - u) ** 2 + 10 * gap**2,
        [2 * (u - a) - 40 * u * gap, 20 * gap],
        [[2 - 40 * gap + 80 * u * u, -40 * u], [-40 * u, 20]],
    )


def bowl(x, data):
    """A quadratic that is least at `data`."""
    u, v = x - data
    return _expansion(u * u + u * v + 2 * v * v, [2 * u + v, u + 4 * v], [[2, 1], [1, 4]])


def double_well(x, data):
    """Least at ±√a, and greatest at 0."""
    (u,), (a,) = x, data
    return _expansion(u**4 / 4 - a * u * u / 2, [u**3 - a * u], [[3 * u * u - a]])


def sharp_valley(x, data):
    """Least at a, and straight to within rounding at a little distance from it."""
    z = 50 * (x[0] - data[0])
    return _expansion(jnp.logaddexp(z, -z) / 50, [jnp.tanh(z)], [[50 / jnp.cosh(z) ** 2]])
