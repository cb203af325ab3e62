"""The network that upsamples last, cross-validation, new grids, and going on from a model."""

import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import interpolate

from jaxpost import downscaling
from jaxpost.downscaling import Architecture, Training, _folds, _late
from jaxpost.downscaling._archive import GAP, timeline
from jaxpost.downscaling._batches import SampledCells
from jaxpost.downscaling._grid import Grid, upsampling
from jaxpost.downscaling._network import Shapes, Terrain
from jaxpost.downscaling._weights import assemble, initial_weights
from tests.downscaling.support import LATE, archive, trained
from tests.support import central_difference


def test_the_embedding_is_interpolated_as_scipy_does(rng):
    table, places = rng.normal(size=(4, 6, 2)), rng.uniform(0, [3, 5], (20, 2))
    expected = interpolate.interpn((np.arange(4), np.arange(6)), table, places)
    assert_allclose(_late._bilinear(table, *places.T), expected)


def test_sampled_cells_get_the_whole_grids_forecast_and_a_true_gradient(rng):
    grid = Grid(np.linspace(0, 2, 5), np.linspace(3, 0, 7), np.arange(3.0), np.arange(4.0))
    terrain = Terrain(*upsampling(grid), rng.normal(size=(5, 7, 4)), rng.uniform(1, 3, (5, 7)))
    terrain, shapes = jax.device_put(terrain), Shapes(2, 2, 4, 5, 7, (3, 4))
    blank = jax.eval_shape(lambda key: initial_weights(LATE, shapes, key), jax.random.key(0))
    weights = {name: jax.device_put(rng.normal(0, 0.3, each.shape)) for name, each in blank.items()}
    coarse, valid, cells = (
        rng.normal(size=(3, 2, 3, 4, 2)),
        np.ones(3, bool),
        rng.integers(0, [5, 7], (1, 9, 2)),
    )

    @jax.jit
    def both(detail):
        network = assemble(LATE, shapes, weights | {"detail": detail})
        sampled = network(coarse[None], valid[None], terrain, np.zeros((1, 2), int), cells, None)
        return sampled[:3], network.everywhere(coarse, valid, terrain, slice(None))[:3]

    for sampled, whole in zip(*both(weights["detail"]), strict=True):
        assert_allclose(sampled[0], whole[:, *cells[0].T], rtol=1e-9)
    direction, total = rng.normal(size=weights["detail"].shape), lambda detail: both(detail)[0][1].sum()
    slope = (jax.jit(jax.grad(total))(weights["detail"]) * direction).sum()
    assert_allclose(slope, central_difference(total, weights["detail"], direction, 1e-5), rtol=1e-5)


@pytest.mark.parametrize("wrap", [np.asarray, jax.device_put], ids=["in memory", "by slices"])
def test_patches_of_a_wide_grid_hold_their_cells_and_reach_them_all(wrap, rng):
    grid = Grid(np.arange(0, 11.1, 0.5), np.arange(0, 8.1, 0.5), np.arange(12.0), np.arange(9.0))
    observed, obs, coarse = rng.random((23, 17)) < 0.5, rng.random((3, 23, 17)), rng.random((3, 12, 9, 1))
    terrain, seen = Terrain(*upsampling(grid), None, None), np.zeros_like(observed)
    places = SampledCells(wrap(obs), coarse, observed, 6, terrain)
    for corner in places.corners:
        fields, rain, (top, left), cells = places.example(np.array([GAP, 1, 2]), corner, rng)
        assert_allclose(fields[1:, 0], coarse[1:, top : top + 6, left : left + 6], rtol=1e-6)
        assert_allclose(rain[1:], obs[1:, *cells.T], rtol=1e-6)
        assert np.isnan(rain[0]).all()
        assert_allclose(terrain.row_weights[cells[:, 0], top : top + 6].sum(1), 1)
        assert_allclose(terrain.column_weights[cells[:, 1], left : left + 6].sum(1), 1)
        seen[*cells.T] = True
    assert_array_equal(seen, observed)


@given(st.lists(st.integers(1, 3), min_size=1, max_size=80), st.integers(2, 4))
def test_a_folds_timeline_has_its_days_and_joins_only_neighbours(steps, networks):
    dates = np.datetime64("1969-11-20") + np.cumsum(steps)
    kept = _folds.fold_of(dates, networks) != 0
    line = _folds.only(timeline(dates, len(dates)), kept)
    assert line[line != GAP].tolist() == np.flatnonzero(kept).tolist()
    joined = (line[1:] != GAP) & (line[:-1] != GAP)
    assert (np.diff(dates[line])[joined] == np.timedelta64(1, "D")).all()


def test_a_held_out_forecast_is_that_of_the_network_which_left_the_day_out():
    model, run = trained().network, archive()[0]
    days, size = slice(40), len(model.names)
    with jax.enable_x64(False):
        held_out = downscaling.predict_held_out(model, run.coarse[days], run.time[days]).p_wet
        for fold in range(2):
            alone = dataclasses.replace(model, weights=model.weights[fold * size :][:size])
            own = _folds.fold_of(run.time[days], 2) == fold
            assert_allclose(
                held_out[own], downscaling.predict(alone, run.coarse[days], run.time[days]).p_wet[own]
            )
    with pytest.raises(ValueError, match="cross_validate=True"):
        downscaling.predict_held_out(dataclasses.replace(model, cross_validated=False), run.coarse, run.time)


@pytest.mark.slow
def test_a_network_never_sees_the_days_that_it_leaves_out():
    """Obs change places among the first network's days. That keeps the climate, and so that network."""
    run, training = archive()[0], Training(epochs=1, cross_validate=True, calibrate=False, crps_weight=0)
    own, obs = _folds.fold_of(run.time, 2) == 0, np.round(run.obs)
    mixed = obs.copy()
    mixed[own] = obs[own][::-1]
    first, second = (
        downscaling.fit(
            jax.random.key(0), each, run.coarse, run.time, run.grid, architecture=LATE, training=training
        )
        for each in (obs, mixed)
    )
    same = [np.array_equal(*pair) for pair in zip(first.weights, second.weights, strict=True)]
    assert all(same[: len(first.names)])
    assert not all(same[len(first.names) :])


def test_past_rain_on_a_new_grid_moves_its_climate():
    model, height = trained().network, archive()[0].height
    y, x, old = model.grid.y, model.grid.x, model._terrain[3]
    obs = np.full((9000, *old.shape), np.nan)
    obs[:, 0] = 50.0
    wet_mean = downscaling.regrid(model, y, x, static=height, obs=obs)._terrain[3]
    assert_allclose(wet_mean[0], 50, rtol=0.01)
    assert_allclose(wet_mean[1:], old[1:], rtol=1e-5)
    with pytest.raises(ValueError, match="static must have 1 fields"):
        downscaling.regrid(model, y, x)
    with pytest.raises(ValueError, match="lies outside"):
        downscaling.regrid(model, y + 20, x, static=height)


@pytest.mark.slow
def test_the_papers_network_moves_to_a_part_of_its_grid_and_trains_on():
    run, first = archive()[0], dataclasses.replace(LATE, upsample="first")
    arguments, training = (
        (jax.random.key(0), run.obs, run.coarse, run.time, run.grid),
        Training(epochs=1, networks=1),
    )
    model = downscaling.fit(*arguments, architecture=first, training=training)
    part = downscaling.regrid(model, run.grid.y[:4], run.grid.x)
    embedding = model.names.index("embedding")
    assert_array_equal(part.weights[embedding], model.weights[embedding][:4])
    assert downscaling.predict(part, run.coarse[:2], run.time[:2]).shape == (2, 4, len(run.grid.x))
    assert downscaling.fit(*arguments, training=training, start=part).training_loss < model.training_loss
    with pytest.raises(ValueError, match="architecture must be that of start"):
        downscaling.fit(*arguments, architecture=Architecture(), start=model)
