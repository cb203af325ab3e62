"""Draws of the hierarchy."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpost._numerics.arrays import check_made_by
from jaxpost._numerics.linalg import dense, unrolled
from jaxpost._numerics.mcmc import diagnose
from jaxpost._runtime.records import saved_as
from jaxpost.spatial import Matern
from jaxpost.storms._covariates import Levels, design_row
from jaxpost.storms._evidence import Evidence
from jaxpost.storms._regression import Regression


@saved_as("storms.Posterior")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Posterior:
    """Draws of B, Σ and each storm's θ, which has d entries.

    θ is (log variance / range, log variance). For the non-spatial model it is the log variance alone, and
    for the censored model (shift in location, shift in log scale, log range).
    """

    coef: Array
    """(chains, draws, d, p): B."""
    covariance: Array
    """(chains, draws, d, d): Σ."""
    theta: Array
    """(chains, draws, s, d), and NaN for a storm left out."""
    divergences: Array
    status: Array
    nugget_ratio: Array
    """The storms' median of nugget / variance, which a new storm is given."""
    _evidence: Evidence
    model: str = dataclasses.field(metadata={"static": True})
    levels: Levels = dataclasses.field(metadata={"static": True})
    """The label of each column of B, if the covariates were labels."""
    kernel: Matern = dataclasses.field(metadata={"static": True})
    distance: str = dataclasses.field(metadata={"static": True})
    regression: Regression | None = None
    """The censored model's location and scale at each pixel."""

    @property
    def included(self) -> Array:
        """(s,): the storms whose fits had converged."""
        return self._evidence.included

    def _diagnose(self, name: str) -> dict[str, np.ndarray]:
        sites = ["coef"] if self.model == "shared" else ["coef", "covariance", "theta"]
        return {site: diagnose(name, getattr(self, site), chain_axis=-4) for site in sites}

    @property
    def r_hat(self) -> dict[str, np.ndarray]:
        """The split R-hat of each entry of `coef`, `covariance` and `theta`. Above 1.01, take more draws."""
        return self._diagnose("split_gelman_rubin")

    @property
    def ess(self) -> dict[str, np.ndarray]:
        """The effective sample size of the same."""
        return self._diagnose("effective_sample_size")


def checked_row(posterior: Posterior, covariates: Any) -> Any:
    check_made_by("posterior", posterior, Posterior, "storms.fit")
    if posterior.coef.ndim != 4:
        raise ValueError("posterior holds a batch of posteriors. Use vmap.")
    return design_row(covariates, posterior.levels, posterior._evidence.design)


def new_storm(posterior: Posterior, row: Array) -> tuple[Array, Array]:
    """The mean (d, draws) and covariance (d, d, draws) of a new storm's θ, under each draw of every chain."""
    coef, covariance = (each.reshape(-1, *each.shape[2:]) for each in (posterior.coef, posterior.covariance))
    return dense.dot(coef, jnp.asarray(row, coef.dtype)).T, jnp.asarray(covariance).T


def draw_theta(key: Array, posterior: Posterior, row: Array, draws: int) -> Array:
    """(d, draws)"""
    mean, covariance = new_storm(posterior, row)
    choice_key, noise_key = jax.random.split(key)
    chosen = jax.random.randint(choice_key, (draws,), 0, mean.shape[1], jnp.int32)
    noise = jax.random.normal(noise_key, (len(mean), draws), mean.dtype)
    return mean[:, chosen] + unrolled.apply(unrolled.root(covariance[..., chosen]), noise)
