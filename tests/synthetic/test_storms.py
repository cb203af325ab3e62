import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpost as jp
from tests.spatial.reference import errors_in_se


@pytest.mark.slow
def test_fits_of_simulated_storms_recover_their_parameters():
    run = jp.synthetic.storms(jax.random.key(0), 40, pixels=160)
    fits = jp.spatial.fit(run.errors, run.coords)
    assert 0.6 < np.median(errors_in_se(fits.theta, run.theta, fits.information)) < 1.8
    assert_allclose(run.theta.mean(0), run.mean, atol=0.25)
    wet = run.obs[0] > 0
    assert_allclose(jp.storms.error_field(run.obs[0], run.forecast[0])[wet], run.errors[0][wet], atol=1e-12)
