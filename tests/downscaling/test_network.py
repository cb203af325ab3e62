import jax
import numpy as np
import pytest
from flax import nnx
from numpy.testing import assert_allclose
from scipy import interpolate, signal, special

import jaxpost as jp
from jaxpost.downscaling import Architecture, Grid, Training, _layers
from jaxpost.downscaling._archive import Normalisation
from jaxpost.downscaling._grid import upsampling
from jaxpost.downscaling._layers import Bidirectional
from jaxpost.downscaling._network import Output, Shapes, Terrain
from jaxpost.downscaling._step import Batch, Setup, first_state, losses, train_step


def test_upsampling_is_bilinear_on_uneven_and_falling_axes(rng):
    grid = Grid(np.linspace(1, 8, 9), np.linspace(0, 5, 6), np.array([9.0, 4, 3, 0]), np.array([0.0, 2, 7]))
    field, (rows, columns) = rng.normal(size=(4, 3)), upsampling(grid)
    expected = interpolate.interpn(grid[2:], field, grid.coords[:, ::-1])
    assert_allclose((rows @ field @ columns.T).ravel(), expected)


@pytest.mark.parametrize("rows", [1, 8, 11])
def test_a_wide_layer_in_a_loop_has_the_value_and_gradients_of_xlas_convolution(rows, rng, dtype):
    layer = _layers.Convolution(128, 256, 3, nnx.Rngs(0))
    fields, weights = (rng.normal(size=(2, rows, 5, width)).astype(dtype) for width in (128, 256))
    kernel = layer.kernel[...].astype(dtype)

    def ours(fields, kernel):
        own = nnx.clone(layer)
        own.kernel = nnx.Param(kernel)
        assert own.for_loop() is not own
        return own.for_loop()(fields)

    def theirs(fields, kernel):
        layout = "NHWC", "HWIO", "NHWC"
        return jax.lax.conv_general_dilated(
            fields, kernel.reshape(3, 3, 128, -1), (1, 1), "SAME", dimension_numbers=layout
        )

    def results(function):
        value, pull = jax.vjp(jax.jit(function), fields, kernel)
        return value, *pull(weights)

    for first, second in zip(results(ours), results(theirs), strict=True):
        assert first.dtype == dtype
        assert_allclose(first, second, atol=200 * np.finfo(dtype).eps * np.abs(second).max())


@pytest.mark.parametrize("least", [0, np.inf], ids=["winograd", "direct"])
def test_the_bidirectional_layer_matches_a_loop_over_scipys_convolution(least, rng, monkeypatch):
    monkeypatch.setattr(_layers, "_LEAST_WINOGRAD_KERNEL", least)
    layer, sequence, valid = (
        jax.tree.map(lambda leaf: leaf.astype(float), Bidirectional(4, 2, 3, nnx.Rngs(0))),
        rng.normal(size=(5, 6, 7, 4)),
        np.array([1.0, 1, 0, 1, 1]),
    )

    def direction(lstm, order):
        kernel, cell, hidden, outputs = (
            np.asarray(lstm.gates.kernel[...], float).reshape(3, 3, 6, 8),
            0,
            np.zeros((6, 7, 2)),
            [],
        )
        for fields, alive in zip(sequence[::order], valid[::order], strict=True):
            both = np.pad(np.dstack([fields, hidden]), [(1, 1), (1, 1), (0, 0)])
            gates = np.dstack([signal.correlate(both, kernel[..., gate], "valid") for gate in range(8)])
            enter, stay, leave, new = np.split(gates, 4, -1)
            cell = alive * (special.expit(stay + 1) * cell + special.expit(enter) * np.tanh(new))
            outputs.append(hidden := special.expit(leave) * np.tanh(cell))
        return outputs[::order]

    expected = np.concatenate([direction(layer.forward, 1), direction(layer.backward, -1)], -1) + sequence
    assert_allclose(layer(sequence[:, None], valid[:, None], None, (0.5, 0.5))[:, 0], expected, atol=1e-10)


def test_the_loss_is_the_librarys_scores_of_the_obs_that_are_there(rng):
    logit, mean, dispersion = rng.normal(size=5), *rng.uniform(0.3, 3, (2, 5))
    obs, forecast = (
        np.array([0, 0.1, 30, np.nan, 2]),
        jp.distributions.ZeroGamma(special.expit(logit), mean, dispersion),
    )
    expected = np.nansum(jp.scores.log_score(obs, forecast) + 3 / 2 * jp.scores.crps(obs, forecast))
    assert_allclose(
        losses(Output(logit, mean, dispersion, None), obs, 3, Terrain(0, 0, 0, np.array(2.0))), [expected, 4]
    )


@pytest.mark.slow
def test_the_papers_preset_takes_a_step_at_the_papers_shapes(rng):
    def uniform(*shape):
        return rng.random(shape, np.float32)

    setup = Setup(Architecture.paper(link="relu"), Shapes(4, 6, 4, 100, 140), Training(), 5)
    batch = Batch(uniform(1, 28, 4, 20, 21, 6), uniform(1, 28, 16, 16).round(), np.array([[80, 120]]))
    terrain = Terrain(
        uniform(100, 20) / 10, uniform(140, 21) / 10, uniform(100, 140, 4), uniform(100, 140) + 1
    )
    with jax.enable_x64(False):
        before = first_state(setup, jax.random.key(0))
        after = train_step(
            setup, before, batch, Normalisation(uniform(20, 21, 6), np.ones(6)), terrain, jax.random.key(1)
        )
    assert after.loss[1] == 28 * 16 * 16
    assert all(
        np.abs(after.weights[name] - old).max() > 0
        for name, old in before.weights.items()
        if "kernel" in name
    )


@pytest.mark.parametrize(
    "changes", [{"channels": 30}, {"kernel": 2}, {"link": "exp"}, {"input_dropout": 1}, {"days": 0}]
)
def test_a_bad_architecture_is_named(changes):
    with pytest.raises(ValueError, match=next(iter(changes))):
        Architecture(**changes)
