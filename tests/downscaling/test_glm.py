import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from jaxpost import Status, downscaling
from tests.support import central_difference, days

GRID = downscaling.Grid(np.array([0.25, 1]), np.array([0.5, 0.75]), np.array([1.0, 0]), np.array([0.0, 1]))


def archive(rng, count):
    """Rain is likely where the field is high, and heavy where tomorrow's rises to the east."""
    coarse = rng.normal(size=(count, 2, 2, 1))
    rows, columns = np.array([[0.25, 0.75], [1, 0]]), np.array([[0.5, 0.5], [0.25, 0.75]])
    p_wet = special.expit(rows @ coarse[..., 0] @ columns.T)
    wet_mean = 4 * np.exp(0.3 * np.roll(rows @ np.diff(coarse[..., 0]), -1, 0)) + 0 * p_wet
    return (rng.random(p_wet.shape) < p_wet) * rng.gamma(2, wet_mean / 2), coarse, p_wet, wet_mean


def test_the_glm_recovers_each_cells_truth_and_skips_the_sea(rng, dtype):
    obs, coarse, p_wet, wet_mean = (each.astype(dtype) for each in archive(rng, 8000))
    obs[:, 1, 0] = np.nan
    model = downscaling.fit_glm(obs, coarse, days(8000), GRID)
    forecast, land = downscaling.predict(model, coarse, days(8000)), ~np.isnan(obs[0])
    assert_array_equal(model.status, np.where(land, Status.OK, Status.TOO_FEW_ROWS))
    assert_array_equal(np.isfinite(forecast.p_wet).all(0), land)
    assert forecast.p_wet.dtype == dtype
    assert np.abs(forecast.p_wet - p_wet)[:, land].mean() < 0.025
    assert np.abs(forecast.wet_mean / wet_mean - 1)[:, land].mean() < 0.05
    assert_allclose(np.nanmean(forecast.dispersion), 0.5, rtol=0.05)
    gapped = downscaling.predict(model, coarse[:6], days(9)[[0, 1, 2, 6, 7, 8]])
    alone = downscaling.predict(model, coarse[:3], days(3))
    assert_allclose(gapped.wet_mean[:3, land], alone.wet_mean[:, land], rtol=1e-5)


@pytest.mark.slow
def test_the_glm_takes_an_optax_optimiser(rng):
    arguments = *archive(rng, 500)[:2], days(500), GRID
    newton, lbfgs, short = (
        downscaling.fit_glm(*arguments, context=0, **solver)
        for solver in ({}, {"optimizer": optax.lbfgs()}, {"max_steps": 1})
    )
    assert lbfgs.converged.all()
    assert not short.converged.any()
    assert_allclose(lbfgs.fits.coef, newton.fits.coef, atol=1e-4)


def test_the_glm_is_differentiable_through_its_fit(rng):
    obs, coarse, *_ = archive(rng, 200)

    @jax.jit
    @jax.value_and_grad
    def rain(coarse):
        model = downscaling.fit_glm(obs, coarse, days(200), GRID, context=0)
        return downscaling.predict(model, coarse[:5], days(5)).mean().sum()

    direction = rng.normal(size=coarse.shape)
    assert_allclose(
        (rain(coarse)[1] * direction).sum(),
        central_difference(lambda at: rain(at)[0], coarse, direction, 1e-4),
        rtol=1e-3,
    )
