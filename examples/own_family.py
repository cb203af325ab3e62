"""Calibrate gusts with a distribution and a family of your own: a hindcast, then save, load and predict."""

import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxpost as jp


class Gumbel(jp.distributions.Distribution):
    """Three formulas are enough. The CRPS, the moments and sampling follow from them."""

    loc: jax.Array
    scale: jax.Array

    def log_prob(self, y: jax.Array) -> jax.Array:
        z = (y - self.loc) / self.scale
        return -z - jnp.exp(-z) - jnp.log(self.scale)

    def cdf(self, y: jax.Array) -> jax.Array:
        return jnp.exp(-jnp.exp((self.loc - y) / self.scale))

    def quantile(self, q: jax.Array) -> jax.Array:
        return self.loc - self.scale * jnp.log(-jnp.log(q))


@jp.families.register
class GumbelFamily(jp.families.Family):
    """By default `loc` is linear in the ensemble's mean, and the log of `scale` in its spread."""

    name = "gumbel"
    location_scale = True

    def distribution(self, loc: jax.Array, scale: jax.Array) -> Gumbel:
        return Gumbel(loc, scale)


def simulate(days: int = 1500) -> pd.DataFrame:
    """Daily gusts in m/s, whose errors are skewed to the right."""
    rng = np.random.default_rng(0)
    mean, sd = rng.gamma(9, 1.5, days), rng.uniform(0.5, 2.5, days)
    obs = rng.gumbel(1 + 0.9 * mean, np.exp(0.4 * sd))
    return pd.DataFrame(
        {"time": pd.date_range("2020-01-01", periods=days), "obs": obs, "mean": mean, "sd": sd}
    )


def main() -> None:
    archive, scheme = simulate(), jp.emos.Sliding(days=365)
    for family in "normal", "gumbel":
        run = jp.labelled.hindcast(archive, lead="24h", schemes=scheme, family=family, start="2021-01-01")
        print(f"{family}\n{run.summary.round(3).to_string()}\n")

    past, coming = archive[:-3], archive[-3:].drop(columns="obs")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "gusts.jaxpost"
        jp.save(jp.labelled.fit(past, lead="24h", scheme=scheme, family="gumbel"), path)
        model = jp.load(path)  # the file holds the family's name, so the family must be registered
    forecasts = jp.labelled.predict(model, coming, quantiles=[0.5, 0.99]).forecasts
    print(forecasts[["time", "loc", "scale", "q50", "q99"]].to_string(index=False))


if __name__ == "__main__":
    main()
