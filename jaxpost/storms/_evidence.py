"""What the hierarchy is fitted to: each storm's estimate of θ, its information, and its covariates."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpost._numerics.arrays import as_floats
from jaxpost._numerics.linalg import dense, unrolled
from jaxpost._runtime.records import saved_as
from jaxpost._status import Status
from jaxpost.storms._covariates import Levels, design_matrix

PRIOR_DF = 3
MODELS = ("hierarchical", "shared", "nonspatial")


@saved_as("storm_evidence")
class Evidence(NamedTuple):
    """θ has d entries, as `Posterior` says. A storm left out has harmless stand-ins."""

    theta: Array
    """(s, d)"""
    information: Array
    """(s, d, d)"""
    design: Array
    """(s, p)"""
    included: Array
    """(s,)"""

    @property
    def counted(self) -> Array:
        """The design, with zeros for the storms left out."""
        return jnp.where(self.included[:, None], self.design, 0)

    @property
    def prior_scale(self) -> Array:
        """The inverse Wishart's: 3 · cov(θ̂)."""
        count, weight = self.included.sum(dtype=self.theta.dtype), self.included[:, None]
        centred = weight * (self.theta - (weight * self.theta).sum(0) / count)
        return PRIOR_DF * dense.dot(centred.T, centred) / (count - 1)

    def log_likelihood(self, coef: Array, covariance: Array) -> Array:
        """Of B and Σ, with each θ integrated out: `θ̂ ~ N(B x, Σ + H⁻¹)`."""
        spread = covariance[..., None] + unrolled.inverse(self.information.T)
        densities = unrolled.normal_log_density(self.theta.T - dense.dot(coef, self.counted.T), spread)
        return jnp.where(self.included, densities, 0).sum()

    def draw_theta(self, coef: Array, covariance: Array, noise: Array) -> Array:
        """(s, d), from each θ's normal full conditional, given standard normal `noise` (s, d)."""
        mean, information = dense.dot(coef, self.counted.T), self.information.T
        spread = unrolled.inverse(information + unrolled.inverse(covariance)[..., None])
        pull = unrolled.apply(spread, unrolled.apply(information, self.theta.T - mean))
        return (mean + pull + unrolled.apply(unrolled.root(spread), noise.T)).T


@functools.partial(jax.jit, static_argnums=0)
def _screen(
    spatial: bool, theta: Array, information: Array, design: Array, good: Array, *others: Array
) -> Evidence:
    design = design.astype(theta.dtype)
    good &= jnp.isfinite(theta).all(1) & jnp.isfinite(information).all((1, 2))
    good &= unrolled.factorise(jax.lax.stop_gradient(information).T).definite
    good = (good if spatial else others[0] > 0) & jnp.isfinite(design).all(1)
    if not spatial:
        mean_square, size = (jnp.where(good, each, 1).astype(theta.dtype) for each in others)
        theta, information = jnp.log(mean_square)[:, None], size[:, None, None] / 2
    eye = jnp.eye(theta.shape[1], dtype=theta.dtype)
    return Evidence(
        jnp.where(good[:, None], theta, 0), jnp.where(good[:, None, None], information, eye), design, good
    )


def _fewest_storms(model: str, columns: int, size: int) -> int:
    """With `size` entries in θ, the prior's scale is singular for fewer than `size + 1`."""
    return columns if model == "shared" else max(3, size + 1, columns + 1)


def _too_few(needed: int, usable: int, note: str = "") -> ValueError:
    return ValueError(
        f"too few storms: the model and its prior need {needed} or more, and {usable} can be used.{note}"
    )


@functools.partial(jax.jit, static_argnums=0)
def faults(model: str, evidence: Evidence) -> tuple[Array, Array, Array]:
    """Whether the storms are too few, their covariates collinear, and their estimates too alike."""
    evidence = jax.lax.stop_gradient(evidence)
    design, eps = evidence.counted, jnp.finfo(evidence.theta.dtype).eps
    unit = design / jnp.maximum(jnp.linalg.norm(design, axis=0), eps**2)
    collinear = jnp.abs(jnp.linalg.qr(unit, "r").diagonal()).min() < 100 * eps
    own_spread = unrolled.root(evidence.prior_scale).diagonal()
    floor = 10 * jnp.sqrt(eps * evidence.prior_scale.diagonal()) + 100 * eps * jnp.abs(evidence.theta).max()
    alike = ~(own_spread > floor).all() & (model != "shared")
    few = evidence.included.sum() < _fewest_storms(model, design.shape[1], evidence.theta.shape[1])
    return few, collinear, alike


def _refuse(fits: Any, model: str, evidence: Evidence) -> None:
    found = faults(model, evidence)
    if isinstance(found[0], jax.core.Tracer):
        return
    few, collinear, alike = found
    left_out = np.flatnonzero(~np.asarray(evidence.included))
    names = [Status(int(code)).name for code in np.asarray(getattr(fits, "status", []))]
    reasons = [
        f"{row} ({names[row] if names and names[row] != 'OK' else 'invalid values'})" for row in left_out[:10]
    ]
    note = f" These storms are left out: {', '.join(reasons)}." if reasons else ""
    if few:
        needed = _fewest_storms(model, evidence.design.shape[1], evidence.theta.shape[1])
        raise _too_few(needed, len(evidence.included) - len(left_out), note)
    if collinear:
        raise ValueError(f"covariates are collinear, or a label has no storm, so B has no posterior.{note}")
    if alike:
        raise ValueError(
            f"the storms' estimates do not vary enough for the prior, whose scale is their covariance.{note}"
        )


def gather(fits: Any, covariates: Any, model: str = "hierarchical", size: int = 2) -> tuple[Evidence, Levels]:
    """`size` is the number of entries in each θ̂."""
    if isinstance(fits, Evidence):
        return fits, None
    needed = ["theta", "information", *(["mean_square", "n"] if model == "nonspatial" else [])]
    if not all(hasattr(fits, name) for name in needed):
        raise TypeError(
            f"fits must come from spatial.fit, or have {', '.join(needed)}; got {type(fits).__name__}"
        )
    theta, information = as_floats(fits.theta, fits.information)
    if theta.shape[1:] != (size,) or information.shape != (*theta.shape, size):
        raise ValueError(
            f"fits needs theta (s, {size}) and information (s, {size}, {size}); got {theta.shape} and "
            f"{information.shape}"
        )
    design, levels = design_matrix(covariates, len(theta))
    if len(theta) < (fewest := _fewest_storms(model, design.shape[1], size)):
        raise _too_few(fewest, len(theta))
    good = getattr(fits, "converged", np.ones(len(theta), bool))
    evidence = _screen(
        model != "nonspatial", theta, information, design, good, *(getattr(fits, name) for name in needed[2:])
    )
    _refuse(fits, model, evidence)
    return evidence, levels
