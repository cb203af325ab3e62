"""Sample the hierarchy."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpost._numerics.arrays import HIGHEST, check_choice
from jaxpost._numerics.linalg import dense
from jaxpost._numerics.mcmc import Lengths, run_chain
from jaxpost._runtime.lean import lean_jit
from jaxpost._runtime.waiting import awaited
from jaxpost._status import Status
from jaxpost.spatial import Matern
from jaxpost.storms._evidence import MODELS, Evidence, faults, gather
from jaxpost.storms._posterior import Posterior

Sites = dict[str, Array]


def _gibbs(keys: Array, lengths: Lengths, evidence: Evidence) -> tuple[Sites, Array]:
    from jaxpost.storms._numpyro import Gibbs

    return jax.vmap(lambda key: run_chain(Gibbs(), key, lengths, None, (evidence,), dict))(keys)


def _nuts(keys: Array, lengths: Lengths, evidence: Evidence) -> tuple[Sites, Array]:
    from numpyro.infer import NUTS, init_to_value

    from jaxpost.storms._numpyro import Gibbs, hierarchy

    def chain(key: Array) -> tuple[Sites, Array]:
        start_key, key = jax.random.split(key)
        start = {
            **Gibbs().init(start_key, 0, None, (evidence,), {}).z,
            "noise": jnp.zeros_like(evidence.theta),
        }
        start = {name: value.astype(float) for name, value in start.items()}
        kernel = NUTS(hierarchy, init_strategy=init_to_value(values=start), target_accept_prob=0.85)
        path, divergences = run_chain(kernel, key, lengths, None, (evidence,), dict)
        return lax.map(kernel.postprocess_fn((evidence,), {}), path), divergences

    return lax.map(chain, keys)


def _shared(keys: Array, lengths: Lengths, evidence: Evidence) -> tuple[Sites, Array]:
    """With Σ = 0 the posterior of B is normal, so these draws are exact."""
    x, size = evidence.counted, evidence.theta.shape[1]
    precision = jnp.einsum("sab,sp,sq->apbq", evidence.information, x, x, precision=HIGHEST)
    pull = jnp.einsum("sab,sb,sp->ap", evidence.information, evidence.theta, x, precision=HIGHEST).ravel()
    root = dense.cholesky(precision.reshape(len(pull), -1), jnp.zeros_like(pull))
    noise = jax.random.normal(keys[0], (len(pull), lengths.chains * lengths.draws), x.dtype)
    spread = jax.scipy.linalg.solve_triangular(root, noise, lower=True, trans="T").T
    coef = (dense.solve(root, pull) + spread).reshape(lengths.chains, lengths.draws, size, -1)
    covariance = jnp.zeros((*coef.shape[:3], size), x.dtype)
    return {"coef": coef, "covariance": covariance, "theta": dense.dot(x, coef.mT)}, jnp.int32(0)


@lean_jit(0, 1, 2)
def sample_hierarchy(
    model: str, sampler: str, lengths: Lengths, key: Array, evidence: Evidence, nugget_ratio: Any
) -> Sites:
    few, collinear, alike = faults(model, evidence)
    refused = few | collinear | alike
    # A flat prior is the same in any basis, and an orthonormal one is best for NUTS and for float32.
    basis, triangle = jnp.linalg.qr(evidence.counted)
    draw = _shared if model == "shared" else _gibbs if sampler == "gibbs" else _nuts
    sites, divergences = draw(jax.random.split(key, lengths.chains), lengths, evidence._replace(design=basis))
    draws = {
        "coef": dense.dot(sites["coef"], jnp.linalg.inv(triangle).T),
        "covariance": sites["covariance"],
        "theta": jnp.where(evidence.included[:, None], sites["theta"], jnp.nan),
    }
    status = jnp.select(
        [few, refused, ~evidence.included.all()],
        [Status.TOO_FEW_ROWS, Status.INVALID_INPUT, Status.STORMS_LEFT_OUT],
    )
    return {
        **{name: jnp.where(refused, jnp.nan, value).astype(basis.dtype) for name, value in draws.items()},
        "divergences": divergences.sum(dtype=jnp.int32),
        "status": status.astype(jnp.int32),
        "nugget_ratio": jnp.nanmedian(jnp.where(evidence.included, nugget_ratio, jnp.nan)).astype(
            basis.dtype
        ),
    }


@awaited
def fit(
    key: Array,
    fits: Any,
    covariates: Any = None,
    sampler: str = "gibbs",
    *,
    model: str = "hierarchical",
    chains: int = 4,
    warmup: int = 500,
    draws: int = 2500,
) -> Posterior:
    """The posterior of how storms' error fields vary (Walsh et al. 2023, doi:10.1214/22-aoas1703).

    `fits` come from `spatial.fit`; those that did not converge are left out, and the status says so.
    `covariates` are a label for each storm, or numbers (s, p); by default all storms have one mean.
    `model` may also be `"shared"`, where Σ = 0, or `"nonspatial"`, where pixels are independent.
    """
    check_choice("sampler", sampler, ("gibbs", "nuts"))
    check_choice("model", model, MODELS)
    lengths = Lengths(chains, warmup, draws).checked()
    evidence, levels = gather(fits, covariates, model)
    kernel = getattr(fits, "kernel", Matern())
    nugget_ratio = fits.nugget / fits.variance if kernel.nugget else 0.0
    sites = sample_hierarchy(model, sampler, lengths, key, evidence, nugget_ratio)
    distance = getattr(fits, "distance", "plane")
    return Posterior(
        **sites, _evidence=evidence, model=model, levels=levels, kernel=kernel, distance=distance
    )
