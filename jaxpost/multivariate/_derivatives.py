"""The analytic derivatives of Muschinski, Mayr, Simon and Zeileis: their Eq. 16 and 17, and Appendix B."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpost._runtime.waiting import awaited
from jaxpost.distributions import BasicCholesky, MultivariateNormal
from jaxpost.distributions._bands import by_earlier_lead, earlier_leads
from jaxpost.distributions._cholesky import check_joint


class ByPredictor(NamedTuple):
    mean: Array
    """(..., k), for μ."""
    scale: Array
    """(..., k), for log ψ in the modified form and log λ_jj in the basic one."""
    dependence: Array
    """(..., k, r), for φ or λ, laid out as the forecast's band. It is 0 where that is ignored."""


class Derivatives(NamedTuple):
    first: ByPredictor
    second: ByPredictor
    """By the same predictor twice: the diagonal of the Hessian."""


def _onto_earlier_leads(band: Array) -> Array:
    """For each lead i, the sum of the entries (i, j) of a band over the later leads j."""
    return jnp.moveaxis(by_earlier_lead(jnp.moveaxis(band, (-2, -1), (0, 1))).sum(1), 0, -1)


@jax.jit
def _derivatives(obs: Array, forecast: MultivariateNormal) -> Derivatives:
    model = forecast._autoregression(obs)
    model = model._replace(valid=model.valid & jnp.isfinite(obs).all(-1))
    residual = jnp.where(jnp.isfinite(obs), obs, 0).astype(model.loc.dtype) - model.loc
    earlier = earlier_leads(*model.slopes.shape[-2:])
    lagged = jnp.where(earlier >= 0, residual[..., np.maximum(earlier, 0)], 0)

    # Both forms have the same inverse factor (B.1), and so the same derivatives for the means.
    diagonal, off_diagonal = BasicCholesky._from_modified(model.variance, model.slopes)
    z = diagonal * model.innovations(residual)
    mean = (
        diagonal * z + _onto_earlier_leads(off_diagonal * z[..., None]),
        -(diagonal**2) - _onto_earlier_leads(off_diagonal**2),
    )
    if isinstance(forecast, BasicCholesky):
        own = diagonal * residual
        scale, dependence = (1 - own * z, -own * (own + z)), (-lagged * z[..., None], -(lagged**2))
    else:
        scaled = lagged * diagonal[..., None]
        scale, dependence = ((z**2 - 1) / 2, -(z**2) / 2), (scaled * z[..., None], -(scaled**2))
    return Derivatives(
        *(
            ByPredictor(*map(model.masked, parts, (1, 1, 2)))
            for parts in zip(mean, scale, dependence, strict=True)
        )
    )


@awaited
def derivatives(obs: ArrayLike, forecast: MultivariateNormal) -> Derivatives:
    """The `first` and `second` derivatives of each case's log-likelihood by each of its predictors.

    With ỹ = obs − μ for obs (..., k), and z the standardised innovations:

        predictor   first             second
        μ_i         (Σ⁻¹ ỹ)_i         −(Σ⁻¹)_ii
        log λ_jj    1 − λ_jj ỹ_j z_j  −λ_jj ỹ_j (λ_jj ỹ_j + z_j)
        λ_ij        −ỹ_i z_j          −ỹ_i²
        log ψ_j     (z_j² − 1) / 2    −z_j² / 2
        φ_ij        ỹ_i z_j / √ψ_j    −ỹ_i² / ψ_j

    The paper's B.12 misprints the index of Σ⁻¹ for μ. And the second derivative for log λ_jj
    can be positive, so the log-likelihood is not concave as it says. A case with a lead missing is NaN.
    """
    check_joint(forecast)
    return _derivatives(forecast._checked("obs", obs, forecast.loc.shape[-1]), forecast)
