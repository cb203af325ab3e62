import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from jaxpost import copula, spatial
from jaxpost.copula import _sample
from jaxpost.distributions import Ensemble, Normal, ZeroGamma
from tests.spatial.reference import covariance, grid
from tests.support import central_difference

KEY = jax.random.key(0)
COORDS, HEIGHT = grid(4, 3, 10.0), np.arange(12) * 100.0
FIT = copula.Fit(25.0, 0.2, 0.02, kernel=spatial.Matern(1.5, nugget=True))


@pytest.mark.parametrize("most_dense", [1500, 0], ids=["dense", "vecchia"])
def test_members_have_the_kernels_correlation_and_days_are_independent(most_dense, monkeypatch, dtype):
    monkeypatch.setattr(_sample, "_MOST_DENSE", most_dense)
    members = copula.sample(KEY, FIT, Normal(np.zeros((5, 12), dtype), 1.0), COORDS, 4000, height=HEIGHT)
    assert (members.shape, members.dtype) == ((5, 4000, 12), dtype)
    expected = covariance(np.column_stack([COORDS, 0.02 * HEIGHT]), 0.8, 25, 0.2, 1.5)
    assert_allclose(np.cov(members.reshape(-1, 12).T), expected, atol=0.04)
    assert_allclose(np.corrcoef(members[..., 0]), np.eye(5), atol=0.06)


def test_each_place_keeps_its_distribution_even_where_places_coincide(rng):
    p_wet, mean, dispersion = rng.uniform([0.2, 1, 0.3], [0.9, 9, 2], (2, 12, 3)).transpose(2, 0, 1)
    p_wet[1, 5] = np.nan
    fit, coords = copula.Fit(500.0, kernel=spatial.Matern(3.5)), np.vstack([COORDS[:11], COORDS[:1]])
    members = np.asarray(copula.sample(KEY, fit, ZeroGamma(p_wet, mean, dispersion), coords, 5000))
    assert_array_equal(np.isnan(members).any(1), np.isnan(p_wet))
    for amount in (0, 1, 10):
        expected = p_wet * stats.gamma.sf(amount, 1 / dispersion, scale=mean * dispersion)
        assert_allclose(
            np.where(np.isnan(p_wet), np.nan, (members > amount).mean(1)),
            expected,
            atol=0.025,
            equal_nan=True,
        )


def test_raw_ensembles_serve_as_marginals(rng):
    raw = rng.normal(size=(3, 12, 20))
    members = copula.sample(KEY, copula.Fit(1e7), Ensemble(raw), COORDS, 30)
    ranks = (raw[:, None] < np.asarray(members)[..., None]).sum(-1)
    assert np.ptp(ranks, axis=-1).max() <= 1 < ranks.std()


def test_members_are_differentiable_and_the_same_under_a_trace(dtype):
    def wettest(logs):
        range_, mean = jax.numpy.exp(logs)
        marginals = Normal(np.zeros((3, 12), dtype), mean)
        return (
            copula.sample(
                KEY, dataclasses.replace(FIT, range=range_), marginals, COORDS, 5, height=HEIGHT
            ).mean()
            ** 2
        )

    at, direction = np.array([3, 1], dtype), np.array([1, 0.5], dtype)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(wettest)))(at[None])
    assert_allclose(values, wettest(at), rtol=1e-4)
    assert_allclose(slopes @ direction, central_difference(wettest, at, direction, 1e-2), rtol=5e-3)


@pytest.mark.parametrize(
    ("fit", "height", "message"),
    [
        (FIT, None, "give a height"),
        (copula.Fit(1.0), HEIGHT, "only then"),
        (copula.Fit(np.nan, status=26), None, "CONSTANT_FIELD"),
        (
            copula.Fit(40.0, kernel=spatial.Matern(3.5), mixing=0.9),
            np.tile([0, 9e3, 2e3], 4),
            "not positive definite",
        ),
    ],
)
def test_what_cannot_be_sampled_is_refused(fit, height, message):
    with pytest.raises(ValueError, match=message):
        copula.sample(KEY, fit, Normal(np.zeros((2, 12)), 1.0), COORDS, height=height)


def test_skipping_dry_members_changes_no_rain(rng):
    """Under a trace, every member goes through the quantile function."""
    p_wet = np.array([[0, 1e-9, 0.3, 1, np.nan, -0.1, 0.5, 0.5]] * 2)
    marginals = ZeroGamma(p_wet, np.array([2, 2, 2, 2, 2, 2, np.nan, -1]), 0.7)
    key, coords = jax.random.key(0), rng.uniform(0, 9, (8, 2))

    def rain(marginals):
        return copula.sample(key, copula.Fit(3.0), marginals, coords, 200)

    np.testing.assert_allclose(rain(marginals), jax.jit(rain)(marginals), rtol=1e-9, equal_nan=True)
    assert 0.2 < (rain(marginals)[..., 2] > 0).mean() < 0.4


def test_the_latent_variance_is_one_where_optimised_code_fuses_the_scaling_of_height(dtype):
    root = jax.jit(_sample._root, static_argnums=0, compiler_options={"xla_backend_optimization_level": 3})
    places = (each.astype(dtype) for each in (COORDS - COORDS.mean(0), HEIGHT - HEIGHT.mean()))
    factor = root(_sample.Dependence(FIT.kernel, None), *places, *np.array([25, 0.02, 0.2], dtype))
    assert_allclose((factor**2).sum(1), 1, rtol=1e-5)
