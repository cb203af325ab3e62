"""The hierarchy as a NumPyro model, and its conjugate Gibbs sampler as a NumPyro kernel."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro import distributions
from numpyro.infer.mcmc import MCMCKernel

from jaxpost._numerics.linalg import dense, unrolled
from jaxpost.storms._evidence import PRIOR_DF, Evidence, gather


def hierarchy(fits: Any, covariates: Any = None) -> None:
    """`θ̂ᵢ ~ N(θᵢ, Hᵢ⁻¹)` and `θᵢ ~ N(B xᵢ, Σ)`, with a flat B and `Σ ~ InverseWishart(3, 3 cov θ̂)`.

    Its sites are `coef`, `covariance` and `theta`. θ is written as its conditional mean plus scaled
    `noise`, which leaves NUTS no funnel.
    """
    evidence, _ = gather(fits, covariates)
    # NumPyro's transforms compute in the default precision.
    evidence = evidence._replace(
        **{name: jnp.asarray(getattr(evidence, name), float) for name in evidence._fields[:3]}
    )
    (count, size), dtype = evidence.theta.shape, evidence.theta.dtype
    flat = distributions.ImproperUniform(distributions.constraints.real, (), (size, evidence.design.shape[1]))
    coef = numpyro.sample("coef", flat)
    covariance = numpyro.sample(
        "covariance", distributions.InverseWishart(jnp.asarray(PRIOR_DF, dtype), evidence.prior_scale)
    )
    numpyro.factor("estimates", evidence.log_likelihood(coef, covariance))
    noise = numpyro.sample("noise", distributions.Normal(jnp.zeros((count, size), dtype)).to_event(2))
    numpyro.deterministic("theta", evidence.draw_theta(coef, covariance, noise))


def least_squares(evidence: Evidence) -> tuple[Array, Array]:
    """`X (XᵀX)⁻¹`, which takes θᵀ to the estimate of B, and R such that `RᵀR = (XᵀX)⁻¹`."""
    basis, triangle = jnp.linalg.qr(evidence.counted)
    root = jnp.linalg.inv(triangle).T
    return dense.dot(basis, root), root


class _State(NamedTuple):
    z: dict[str, Array]
    rng_key: Array
    evidence: Evidence
    regression: tuple[Array, Array]


def _start(key: Array, evidence: Evidence) -> _State:
    """Dispersed, so that R-hat can tell chains that have not met."""
    key, coef_key, spread_key = jax.random.split(key, 3)
    regression, dtype = least_squares(evidence), evidence.theta.dtype
    covariance = evidence.prior_scale / PRIOR_DF * jnp.exp(jax.random.normal(spread_key, (), dtype))
    noise = 2 * dense.dot(
        jax.random.normal(coef_key, evidence.theta.shape, dtype), unrolled.root(covariance).T
    )
    coef = dense.dot((evidence.theta + noise).T, regression[0])
    return _State(
        {"coef": coef, "covariance": covariance, "theta": evidence.theta}, key, evidence, regression
    )


def _sweep(state: _State) -> _State:
    z, key, evidence, (projection, root) = state
    (count, size), used = evidence.theta.shape, evidence.included[:, None]
    key, noise_key = jax.random.split(key)
    noise = jax.random.normal(noise_key, (2 * count + PRIOR_DF + len(root), size), root.dtype)
    for_theta, for_storms, for_prior, for_coef = jnp.split(noise, [count, 2 * count, 2 * count + PRIOR_DF])

    theta = evidence.draw_theta(z["coef"], z["covariance"], for_theta)
    coef = dense.dot(theta.T, projection) + dense.dot(
        dense.dot(unrolled.root(z["covariance"]), for_coef.T), root
    )
    residual = used * (theta - dense.dot(evidence.counted, coef.T))
    scale_root = unrolled.root(evidence.prior_scale + dense.dot(residual.T, residual))
    # With whole degrees of freedom a Wishart is a sum of squares, which spares a gamma sampler's loop.
    normals = jnp.vstack([used * for_storms, for_prior])
    covariance = unrolled.sandwich(scale_root, unrolled.inverse(dense.dot(normals.T, normals)))
    return state._replace(z={"coef": coef, "covariance": covariance, "theta": theta}, rng_key=key)


def _is_batch(key: Array) -> bool:
    """Whether it holds a key for each of several chains, in either of JAX's forms."""
    return jax.random.key_data(key).ndim > 1


class Gibbs(MCMCKernel):
    """Draws θ, B and Σ of `hierarchy` in turn, each from its full conditional.

    `numpyro.infer.MCMC(Gibbs(), ...).run(key, fits, covariates)` runs it.
    """

    sample_field = "z"

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> Any:
        evidence, _ = gather(
            **{
                "covariates": None,
                **dict(zip(("fits", "covariates"), model_args, strict=False)),
                **model_kwargs,
            }
        )
        state = (jax.vmap(_start, (0, None)) if _is_batch(rng_key) else _start)(rng_key, evidence)
        return state._replace(z={**state.z, **(init_params or {})})

    def sample(self, state: Any, model_args: Any, model_kwargs: Any) -> Any:
        return jax.vmap(_sweep)(state) if _is_batch(state.rng_key) else _sweep(state)
