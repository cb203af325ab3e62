"""What is learnt from scores, against simulations with a known truth."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats
from scipy.spatial.distance import cdist

from jaxpost._scenarios import correlations, fields, leads, noise, places
from jaxpost._scenarios.history import middle_scores
from jaxpost.spatial import Matern
from tests.scenarios.truth import autoregressive, latent, scores_of
from tests.support import days


def pairs(scores):
    return correlations.pairs_of(correlations.pair_sums(scores, np.ones((1, len(scores.value))))[0])


def atlas_of(coords):
    ids = np.arange(len(coords), dtype=np.uint64)
    return places.Atlas.of(ids, np.pad(coords, [(0, 0), (0, 3 - coords.shape[1])]), "plane")


@given(st.floats(-3, 2), st.floats(0.2, 6))
def test_the_expansion_of_a_clipped_score_is_that_of_quadrature(lower, width):
    def expected(function):
        ends = lower, lower + width
        return integrate.quad(
            lambda z: function(z, np.clip(z, *ends)) * stats.norm.pdf(z), -12, 12, points=ends
        )[0]

    mean, variance, terms = correlations._expansion(np.array(lower), np.array(lower + width))
    assert mean == pytest.approx(expected(lambda _, s: s), abs=1e-7)
    assert variance == pytest.approx(expected(lambda _, s: (s - mean) ** 2), abs=1e-7)
    for n, term in enumerate(terms[:4], 1):
        truth = expected(lambda z, s, n=n: s * special.eval_hermitenorm(n, z)) / special.factorial(n) ** 0.5
        assert term == pytest.approx(truth, abs=1e-7)


@pytest.mark.parametrize("rho", [-0.4, 0.0, 0.5, 0.9, 0.99])
def test_a_latent_correlation_is_found_through_dry_days_and_gaps(rho, rng):
    z = latent(rng, 60_000, np.eye(1), autoregressive(rho, 2))[:, 0]
    z[rng.random(z.shape) < 0.2] = np.nan
    scores = scores_of(z, special.ndtri(rng.uniform(0.3, 0.9, z.shape)), 2.0)
    assert pairs(scores).correlation[0, 1] == pytest.approx(rho, abs=0.025)
    if rho == 0.5:  # which a score of its own for each dry day would miss
        middle = middle_scores(scores)
        assert np.corrcoef(middle[~np.isnan(middle).any(1)].T)[0, 1] < 0.4


@given(st.integers(0, 2**16), st.integers(2, 8), st.integers(1, 30), st.floats(0, 0.9))
def test_any_scores_give_valid_correlations(seed, size, runs, missing):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(runs, size, size)).round(seed % 2 * 3) * (seed % 5 > 0)
    values[1:][rng.random(values[1:].shape) < missing] = np.nan
    cube = scores_of(values, rng.choice([-5.2, 0, 5], values.shape))
    factors = leads.lead_factors(cube, days(runs))
    np.testing.assert_allclose((factors**2).sum(2), 1)
    for atlas in (None, atlas_of(rng.normal(size=(size, 3)).round())):
        ids = np.arange(size, dtype=np.uint64)
        dependence = fields.place_dependence(cube, ids, atlas)
        for known in (ids[1:], None):
            common, own = fields.loadings(dependence, np.append(ids, np.uint64(99)), atlas, known, 0)
            np.testing.assert_allclose((common**2).sum(1) + own**2, 1, rtol=1e-6)


def test_the_leads_follow_the_season_if_it_matters(rng):
    time = days(3000)
    truth = 0.5 + 0.35 * np.cos(2 * np.pi * leads.year_share(time))
    seasonal = np.concatenate([latent(rng, 1, np.eye(3), autoregressive(rho, 4)) for rho in truth])
    constant = latent(rng, len(time), np.eye(3), autoregressive(0.5, 4))
    middles = 0.5 + 0.35 * np.cos(2 * np.pi * (np.arange(12) + 0.5) / 12)
    for values, expected, slack in ((seasonal, middles, 0.06), (constant, 0.5, 0.025)):
        factors = leads.lead_factors(scores_of(values), time)
        np.testing.assert_allclose((factors @ factors.swapaxes(1, 2))[:, 1, 2], expected, atol=slack)


def test_more_places_than_runs_keep_the_variance_of_their_mean(rng):
    truth = 0.3 + 0.7 * autoregressive(0.9, 200)
    values = latent(rng, 60, truth, np.eye(1))
    sample = np.mean(values.mean(1) ** 2) / np.mean(values**2)
    values[rng.random(values.shape) < 0.3] = np.nan
    found = fields.place_dependence(scores_of(values), np.arange(200, dtype=np.uint64), None).values
    assert found.mean() == pytest.approx(sample, rel=0.08)
    assert np.abs(found - truth).mean() < np.abs(pairs(scores_of(values[..., 0])).correlation - truth).mean()


@pytest.mark.parametrize("nu", [0.5, 2.5])
def test_a_kernel_is_found_with_its_smoothness_nugget_and_heights(nu, rng):
    coords = rng.uniform(0, [1000, 1000, 2], (150, 3))
    stretched = coords * [1, 1, 230]
    truth = (
        0.1 + 0.7 * np.asarray(Matern(nu).correlation(cdist(stretched, stretched), 150)) + 0.2 * np.eye(150)
    )
    cube = scores_of(latent(rng, 1500, truth, np.eye(1)), lower=-0.3)
    atlas = atlas_of(coords)
    kernel = fields.place_dependence(cube, atlas.ids, atlas)
    misses = (kernel.correlation(coords, coords) - truth)[~np.eye(150, dtype=bool)]
    assert np.abs(misses).max() < 0.06
    assert abs(misses.mean()) < 0.01


@pytest.mark.parametrize("height_scale", [0.0, 2.0])
def test_waves_have_the_kernels_correlation_whatever_other_places_there_are(height_scale, rng):
    kernel = fields.Kernel(
        0.1, np.array([0.3, 0.5]), np.array([20.0, 200.0]), np.array([0.5, 2.5]), height_scale
    )
    atlas = atlas_of(rng.uniform(0, [600, 600, 50], (300, 3)))
    ids = np.append(atlas.ids, np.uint64(999))  # which has no position
    common, own = fields.loadings(kernel, ids, atlas, None, 0)
    misses = common @ common.T + np.diag(own**2) - kernel.correlation(*[atlas.points_of(ids)] * 2)
    misses = misses[~np.eye(301, dtype=bool)]
    assert misses.std() < 0.025
    assert abs(misses.mean()) < 0.005
    np.testing.assert_allclose(
        fields.loadings(kernel, ids[7:9], atlas, None, 0).common, common[7:9], atol=1e-9
    )


def test_a_sample_of_a_large_grid_has_near_and_far_pairs():
    cells = np.indices((200, 200)).reshape(2, -1).T
    ids = places.place_ids([tuple(map(str, each)) for each in cells])
    atlas = places.Atlas.of(ids, np.pad(cells, [(0, 0), (0, 1)]), "plane")
    sample = atlas.coords_of(places.sampled(atlas.ids, atlas))
    apart = cdist(sample, sample)
    assert 300 < len(sample) <= places.SAMPLE
    assert (apart == 1).sum() > 200
    assert apart.max() > 200


def test_the_ids_that_saved_models_hold_do_not_change():
    assert places.place_ids([(), ("03772",), ("50.1", "7")]).tolist() == [
        13020603013274838756,
        10178971362316566785,
        18349444691877289570,
    ]


def test_noise_is_uniform_and_independent_between_labels():
    place, lead = np.arange(300, dtype=np.uint64)[:, None], np.arange(4) * 360
    draws = np.array(
        [noise.uniform_noise(seed, day, place, lead, 20) for seed in (0, 1) for day in days(2)]
    ).reshape(2, 2, 300, 4, 20)
    assert stats.kstest(draws.ravel(), "uniform").pvalue > 0.01
    for axis in range(5):
        along = np.moveaxis(draws, axis, 0)
        assert abs(np.corrcoef(along[1:].ravel(), along[:-1].ravel())[0, 1]) < 0.015
