import itertools

import jax
import numpy as np
import pytest
from scipy import stats

from jaxpost._numerics.gaps import observed_log_density
from jaxpost.distributions import ModifiedCholesky
from tests.distributions.joint import dense_covariance, parameters


@pytest.mark.parametrize("order", [1, 2, 4])
def test_every_pattern_of_gaps_gives_its_marginal_density(order, rng):
    residual, variance, band = parameters(rng, (), 5, order)
    covariance = dense_covariance(ModifiedCholesky, variance, band)
    patterns = np.array(list(itertools.product([False, True], repeat=5)))
    residuals, slopes, variances = (
        np.repeat(part[..., None], 32, -1) for part in (residual, np.nan_to_num(band, nan=7), variance)
    )
    expected = [
        stats.multivariate_normal(cov=covariance[at][:, at]).logpdf(residual[at]) for at in patterns[1:]
    ]
    density = jax.jit(observed_log_density)(residuals, patterns.T, slopes, variances)
    np.testing.assert_allclose(density, [0, *expected], rtol=1e-10)
