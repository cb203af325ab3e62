"""A truncated standard form, in closed form and, between very close bounds, by quadrature.

Both work in a frame turned so that the interval leans to the right, and measure a position t
from the mode: the left bound if that is in the right tail, and otherwise the base's centre.
Probabilities are in units of the base's probability to the right of the mode. So nothing
underflows or cancels, however far into the tail the interval lies.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpost._numerics.special.elementary import log, reciprocal
from jaxpost._numerics.special.quadrature import gauss_legendre
from jaxpost.distributions._light_tailed import LightTailed, Tail, fold


class _Beyond(NamedTuple):
    """The base's tail beyond a position, on the side away from the mode."""

    offset: Array
    mass: Array
    tail: Tail

    @property
    def moment(self) -> Array:
        return self.mass * (self.tail.excess + self.offset)

    @property
    def pair_moment(self) -> Array:
        """Twice the integral of `moment` over the tail's probability."""
        return self.mass**2 * (2 * self.tail.excess - self.tail.pair_excess + self.offset)


class ClosedForm:
    """`start` is the left bound in standard units. The right one is at the position `end`, if any.

    `finite` says which of the two exist in each case.
    """

    def __init__(
        self, base: LightTailed, start: Array, end: Array | None, finite: tuple[Array, Array]
    ) -> None:
        self.base, self.in_tail = base, start > 0
        self.depth = jnp.where(self.in_tail, start, 0)
        self.start = jnp.where(self.in_tail, 0, start)
        edge = jnp.where(self.in_tail, start, -start)
        tail, self.centre = base._tail(edge), base._tail(jnp.zeros((), start.dtype))
        self.hazard = jnp.where(self.in_tail, tail.hazard, self.centre.hazard)
        mass = jnp.where(self.in_tail, 1, jnp.where(finite[0], 2 * base._tail_mass(edge)[0], 0))
        self.left = _Beyond(-self.start, mass, tail)
        self.right = None
        self.total = jnp.where(self.in_tail, 1, 2 - mass)
        self.lost: Array | float = 0.0
        if end is not None:
            right = self._beyond(end)
            self.right = right._replace(mass=jnp.where(finite[1], right.mass, 0))
            self.lost = self.right.mass
            self.total -= self.lost

    def _beyond(self, offset: Array) -> _Beyond:
        tail = self.base._tail(self.depth + offset)
        return _Beyond(
            offset,
            jnp.exp(-self.base._fall(self.depth, offset)) * self.hazard * reciprocal(tail.hazard),
            tail,
        )

    def log_prob(self, t: Array) -> Array:
        return log(self.hazard) - log(self.total) - self.base._fall(self.depth, fold(t))

    def probabilities(self, t: Array) -> tuple[Array, Array]:
        """To the left and to the right of t."""
        mass = self._beyond(fold(t)).mass
        outer = (mass - jnp.where(t < 0, self.left.mass, self.lost)) / self.total
        return jnp.where(t < 0, outer, 1 - outer), jnp.where(t < 0, 1 - outer, outer)

    def quantile(self, left: Array, right: Array) -> Array:
        from_left = self.left.mass + left * self.total
        negative = ~self.in_tail & (from_left < 1)
        mass = jnp.where(negative, from_left, self.lost + right * self.total)
        return jnp.where(negative, -1, 1) * self.base._step_beyond(self.depth, -jnp.log(mass))

    def mean(self) -> Array:
        return (self.left.moment - (0 if self.right is None else self.right.moment)) / self.total

    def variance(self) -> Array:
        def square(at: _Beyond) -> Array:
            excess = self.base._mean_square_excess(self.depth + at.offset)
            return at.mass * (excess + at.offset * (2 * at.tail.excess + at.offset))

        kept = jnp.where(
            self.in_tail, square(self.left), 2 * self.base._standard_variance() - square(self.left)
        )
        return (kept - (0 if self.right is None else square(self.right))) / self.total - self.mean() ** 2

    def crps(self, t: Array) -> Array:
        whole = 2 * (2 * self.centre.excess - self.centre.pair_excess)
        pairs = jnp.where(self.in_tail, self.left.pair_moment, whole - self.left.pair_moment)
        if self.right is not None:
            pairs -= self.right.pair_moment
        at = self._beyond(fold(t))
        cut = jnp.where(t < 0, self.left.mass, self.lost)
        share = reciprocal(self.total)
        return at.offset + share * (2 * (at.mass * at.tail.excess + at.offset * cut) - share * pairs)


_NODES = 6


@functools.cache
def _pair_weights() -> np.ndarray:
    """W such that `f W f` is E|X − X′| / 2 for a density with values f at the nodes of [0, 1]."""
    nodes, weights = gauss_legendre(_NODES)
    powers = np.arange(_NODES)
    running = (nodes[:, None] ** (powers + 1) / (powers + 1)) @ np.linalg.inv(nodes[:, None] ** powers)
    return running.T @ (weights[:, None] * (weights - running))


class NarrowForm:
    """For an interval over which the density is nearly flat, where the closed form would cancel."""

    def __init__(self, base: LightTailed, depth: Array, start: Array, width: Array) -> None:
        self.base, self.depth, self.start, self.width = base, depth, start, width
        self.nodes, self.weights = (jnp.asarray(x, width.dtype) for x in gauss_legendre(_NODES))
        heights = self._heights(jnp.ones_like(width))
        self.total = (self.weights * heights).sum(-1)
        self.density = heights * reciprocal(self.total)[..., None]

    def _heights(self, share: Array) -> Array:
        """The unscaled density at the nodes of the first share of the interval."""
        t = self.start[..., None] + (share * self.width)[..., None] * self.nodes
        return jnp.exp(-self.base._fall(self.depth[..., None], t))

    def _share(self, t: Array) -> Array:
        return (t - self.start) * reciprocal(self.width)

    def log_prob(self, t: Array) -> Array:
        return -self.base._fall(self.depth, t) - log(self.total * self.width)

    def probabilities(self, t: Array) -> tuple[Array, Array]:
        share = self._share(t)
        left = share * (self.weights * self._heights(share)).sum(-1) / self.total
        return left, 1 - left

    def quantile(self, left: Array, right: Array) -> Array:
        def improve(_: int, t: Array) -> Array:
            return t + (left - self.probabilities(t)[0]) * jnp.exp(-self.log_prob(t))

        return lax.fori_loop(0, 4, improve, self.start + left * self.width)

    def _mean_share(self) -> Array:
        return (self.weights * self.nodes * self.density).sum(-1)

    def mean(self) -> Array:
        return self.start + self.width * self._mean_share()

    def variance(self) -> Array:
        deviations = self.nodes - self._mean_share()[..., None]
        return self.width**2 * (self.weights * deviations**2 * self.density).sum(-1)

    def crps(self, t: Array) -> Array:
        share = self._share(t)
        short = (
            share**2
            * (self.weights * (1 - self.nodes) * self._heights(share)).sum(-1)
            * reciprocal(self.total)
        )
        mixed = jnp.matmul(self.density, jnp.asarray(_pair_weights(), t.dtype), precision="highest")
        return self.width * (self._mean_share() - share + 2 * short - (mixed * self.density).sum(-1))
