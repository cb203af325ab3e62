"""Train a small Flax network through the fit.

One network, shared by all stations, turns an ensemble and the date into two predictors. Each station
then fits its own regression on them. The loss is the CRPS on later days, so the network learns which
predictors make the *fitted* regressions forecast well.

    python examples/train_through_fit.py [FILE] [--quick]

The days fall into thirds. The network trains on the first two, and is scored on the last.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from flax import nnx

import jaxpost as jp

LAYOUT = "a CSV file of daily forecasts with the columns date, obs, mean, sd and optionally station"


class Archive(NamedTuple):
    """Each is (stations, days)."""

    obs: jax.Array
    mean: jax.Array
    spread: jax.Array


def read(path: Path) -> Archive:
    table = pd.read_csv(path, converters={"station": str.strip})
    table["station"] = table.get("station", "the only one")
    jp.labelled.verify(table, obs="obs", time="date", mean="mean", sd="sd", by="station")  # for its checks
    table["date"] = pd.to_datetime(table["date"], format="ISO8601").dt.floor("D")
    wide = table.dropna(subset=["mean", "sd"]).pivot(index="date", columns="station").asfreq("D")
    # A NaN would reach the network's gradient. With no obs, these days count for nothing.
    columns = wide["obs"], *(wide[name].fillna(table[name].mean()) for name in ("mean", "sd"))
    return Archive(*(jnp.asarray(column.to_numpy(np.float32).T) for column in columns))


class Predictors(nnx.Module):
    def __init__(self, rngs: nnx.Rngs) -> None:
        self.hidden = nnx.Linear(4, 16, rngs=rngs)
        self.output = nnx.Linear(16, 2, kernel_init=nnx.initializers.zeros, rngs=rngs)

    def __call__(self, mean: jax.Array, spread: jax.Array) -> tuple[jax.Array, jax.Array]:
        angle = jnp.broadcast_to(2 * jnp.pi * jnp.arange(mean.shape[-1]) / 365.25, mean.shape)
        features = jnp.stack(
            [(mean - mean.mean()) / mean.std(), spread / spread.mean(), jnp.sin(angle), jnp.cos(angle)], -1
        )
        correction = self.output(nnx.tanh(self.hidden(features)))
        return mean + correction[..., 0], spread + correction[..., 1]


def crps(network: Predictors, data: Archive, train: slice, test: slice) -> jax.Array:
    mean, spread = network(data.mean, data.spread)
    fit = jp.emos.fit(data.obs[:, train], mean[:, train], spread[:, train])
    forecast = jp.emos.predict(fit, mean[:, test], spread[:, test])
    return jnp.nanmean(jp.scores.crps(data.obs[:, test], forecast))


def main() -> None:
    parser = argparse.ArgumentParser(description="Train a small Flax network through the fit.")
    parser.add_argument("file", nargs="?", type=Path, help=f"{LAYOUT}; simulated stations by default")
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--quick", dest="steps", action="store_const", const=60, help="take 60 steps")
    options = parser.parse_args()
    if options.file is None:
        run = jp.synthetic.stations(jax.random.key(0), 20, 3 * 365)
        data = Archive(run.obs, run.mean, run.spread)
    else:
        try:
            data = read(options.file)
        except (OSError, ValueError) as error:
            parser.error(f"{options.file}: {error} It must be {LAYOUT}.")

    length = data.obs.shape[1] // 3
    first, second, third = (slice(length * part, length * (part + 1)) for part in range(3))
    network = Predictors(nnx.Rngs(0))
    optimizer = nnx.Optimizer(network, optax.adam(0.02), wrt=nnx.Param)

    @nnx.jit
    def step(network: Predictors, optimizer: nnx.Optimizer) -> None:
        optimizer.update(network, nnx.grad(crps)(network, data, first, second))

    held_out = nnx.jit(lambda network: crps(network, data, second, third))
    print("CRPS on days that the network never saw")
    print(f"  plain regression   {held_out(network):.4f}")
    for _ in range(options.steps):
        step(network, optimizer)
    print(f"  with the network   {held_out(network):.4f}")
    if options.file is None:
        print(f"  true distribution  {jp.scores.crps(run.obs, run.truth)[:, third].mean():.4f}")


if __name__ == "__main__":
    main()
