"""Distributions as a user would write them: plain formulas, with no care for tails or gradients."""

import jax
import jax.numpy as jnp

from jaxpost.distributions import Distribution


class Gumbel(Distribution):
    loc: jax.Array
    scale: jax.Array

    def log_prob(self, y):
        z = (y - self.loc) / self.scale
        return -z - jnp.exp(-z) - jnp.log(self.scale)

    def cdf(self, y):
        return jnp.exp(-jnp.exp((self.loc - y) / self.scale))

    def quantile(self, q):
        return self.loc - self.scale * jnp.log(-jnp.log(q))


class Weibull(Distribution):
    """Its density has a pole at 0 for a power below 1."""

    scale: jax.Array
    power: jax.Array

    def support(self):
        return 0.0, jnp.inf

    def valid(self):
        return (self.scale > 0) & (self.power > 0)

    def log_prob(self, y):
        z = y / self.scale
        return jnp.log(self.power / self.scale) + (self.power - 1) * jnp.log(z) - z**self.power

    def cdf(self, y):
        return 1 - jnp.exp(-((y / self.scale) ** self.power))

    def quantile(self, q):
        return self.scale * (-jnp.log(1 - q)) ** (1 / self.power)


class Lomax(Distribution):
    """Its upper tail falls as a power, so that only the moments below `index` are finite."""

    scale: jax.Array
    index: jax.Array

    def support(self):
        return 0.0, jnp.inf

    def log_prob(self, y):
        return jnp.log(self.index / self.scale) - (self.index + 1) * jnp.log1p(y / self.scale)

    def cdf(self, y):
        return 1 - (1 + y / self.scale) ** -self.index

    def quantile(self, q):
        return self.scale * ((1 - q) ** (-1 / self.index) - 1)


class Uniform(Distribution):
    """Its support moves with its parameters."""

    low: jax.Array
    high: jax.Array

    def support(self):
        return self.low, self.high

    def log_prob(self, y):
        return -jnp.log(self.high - self.low)

    def cdf(self, y):
        return (y - self.low) / (self.high - self.low)

    def quantile(self, q):
        return self.low + q * (self.high - self.low)
