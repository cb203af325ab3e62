"""Fifty members a day on the paper's 100 × 140 grid, with their gamma quantiles."""

import jax
import numpy as np
from scipy import stats

import jaxpost as jp
from benchmarks.common import begin, record, timed, verdict

begin("Fifty members of 14,000 cells")
rng, coords = (
    np.random.default_rng(0),
    8.5 * np.stack(np.meshgrid(np.arange(140), np.arange(100)), -1).reshape(-1, 2),
)
fit = jp.copula.Fit(450.0, 0.01, kernel=jp.spatial.Matern(3.5, nugget=True))
for days in (1, 10):
    p_wet, mean, dispersion = rng.uniform([0.1, 1, 0.3], [0.95, 10, 2], (days, 14_000, 3)).transpose(2, 0, 1)
    marginals = jp.distributions.ZeroGamma(p_wet, mean, dispersion)
    timing = timed(lambda marginals=marginals: jp.copula.sample(jax.random.key(0), fit, marginals, coords), 3)
    latent = jp.copula.sample(jax.random.key(0), fit, jp.distributions.Normal(0 * mean, 1.0), coords)[0, :5]
    expected = stats.gamma.isf(
        np.minimum(stats.norm.sf(latent) / p_wet[0], 1), 1 / dispersion[0], scale=(mean * dispersion)[0]
    )
    np.testing.assert_allclose(timing.result[0, :5], expected, rtol=1e-6, atol=1e-9)
    daily = timing._replace(seconds=timing.seconds / days)
    record(f"50 members of 14,000 cells, a day, {days} at once", daily, accuracy="SciPy's quantiles to 1e-6")
    verdict(
        f"{daily.seconds:.2f} s, {daily.memory:.1f} GB", "1 s, 2 GB", daily.seconds < 1 and daily.memory < 2
    )
