import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxpost import diagnostics
from jaxpost.distributions import Ensemble, Normal


def test_exceedance_and_median_errors_use_the_complete_cases(rng, dtype):
    obs, loc = rng.normal(size=(2, 3, 50)).astype(dtype)
    obs[0, :5], loc[1, 7] = np.nan, np.nan
    thresholds, complete = np.array([-1, 0.5], dtype), np.where(np.isnan(obs + loc), np.nan, 1)
    curve = jax.jit(jax.vmap(diagnostics.exceedance_curve, (0, 0, None)))(
        obs, Normal(loc, 1 + 0 * loc), thresholds
    )
    assert_allclose(curve.observed.T, np.nanmean(complete * (obs > thresholds[:, None, None]), -1), rtol=1e-5)
    assert_allclose(
        curve.forecast.T, np.nanmean(complete * stats.norm.sf(thresholds[:, None, None], loc), -1), rtol=1e-5
    )
    errors = jax.jit(diagnostics.median_error)(obs, Ensemble(loc[..., None] + np.array([-1, 0, 9], dtype)))
    assert_allclose(
        errors, [np.nanmean((obs - loc) ** 2, -1) ** 0.5, np.nanmean(np.abs(obs - loc), -1)], rtol=1e-5
    )
    slopes = jax.grad(lambda loc: diagnostics.median_error(obs, Normal(loc, 1.0)).mab.sum())(loc)
    assert_allclose(
        slopes, np.nan_to_num(np.sign(loc - obs) / np.nansum(complete, -1, keepdims=True)), rtol=1e-5
    )


def test_cross_correlation_matches_pandas_pair_by_pair(rng, dtype):
    fields = (rng.normal(size=(20, 5, 6)) + rng.normal(size=(20, 5, 1))).astype(dtype)
    fields[rng.random(fields.shape) < 0.2], fields[..., 4] = np.nan, 0
    correlation = jax.jit(lambda fields: diagnostics.cross_correlation(fields, 2))
    assert_allclose(
        correlation(fields), pd.DataFrame(fields.reshape(-1, 6)).corr()[2], rtol=1e-5, equal_nan=True
    )
    assert np.isfinite(jax.grad(lambda fields: jax.numpy.nansum(correlation(fields)))(fields)).all()
    with pytest.raises(ValueError, match="an index below n"):
        diagnostics.cross_correlation(fields, 6)
