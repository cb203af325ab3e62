"""Train a small Flax network through the fit.

One network, shared by all stations, turns an ensemble and the date into two predictors. Each station
then fits its own regression on them. The loss is the CRPS on later days, so the network learns which
predictors make the *fitted* regressions forecast well.

    python examples/train_through_fit.py [--steps N]
"""

import argparse

import jax
import jax.numpy as jnp
import optax
from flax import nnx

import jaxpost as jp


class Predictors(nnx.Module):
    def __init__(self, rngs: nnx.Rngs) -> None:
        self.hidden = nnx.Linear(4, 16, rngs=rngs)
        self.output = nnx.Linear(16, 2, kernel_init=nnx.initializers.zeros, rngs=rngs)

    def __call__(self, mean: jax.Array, spread: jax.Array) -> tuple[jax.Array, jax.Array]:
        angle = jnp.broadcast_to(2 * jnp.pi * jnp.arange(mean.shape[-1]) / 365.25, mean.shape)
        features = jnp.stack([(mean - 10) / 10, spread, jnp.sin(angle), jnp.cos(angle)], -1)
        correction = self.output(nnx.tanh(self.hidden(features)))
        return mean + correction[..., 0], spread + correction[..., 1]


def crps(network: Predictors, data: jp.synthetic.Stations, train: slice, test: slice) -> jax.Array:
    mean, spread = network(data.mean, data.spread)
    fit = jp.emos.fit(data.obs[:, train], mean[:, train], spread[:, train])
    forecast = jp.emos.predict(fit, mean[:, test], spread[:, test])
    return jnp.nanmean(jp.scores.crps(data.obs[:, test], forecast))


def main() -> None:
    parser = argparse.ArgumentParser(description="Train a small Flax network through the fit.")
    parser.add_argument("--steps", type=int, default=300)
    steps = parser.parse_args().steps

    data = jp.synthetic.stations(jax.random.key(0), 20, 3 * 365)
    first, second, third = (slice(365 * year, 365 * (year + 1)) for year in range(3))
    network = Predictors(nnx.Rngs(0))
    optimizer = nnx.Optimizer(network, optax.adam(0.02), wrt=nnx.Param)

    @nnx.jit
    def step(network: Predictors, optimizer: nnx.Optimizer) -> None:
        optimizer.update(network, nnx.grad(crps)(network, data, first, second))

    held_out = nnx.jit(lambda network: crps(network, data, second, third))
    print("CRPS in a year that the network never saw")
    print(f"  plain regression   {held_out(network):.4f}")
    for _ in range(steps):
        step(network, optimizer)
    print(f"  with the network   {held_out(network):.4f}")
    print(f"  true distribution  {jp.scores.crps(data.obs, data.truth)[:, third].mean():.4f}")


if __name__ == "__main__":
    main()
