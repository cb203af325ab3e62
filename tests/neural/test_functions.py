"""The forward pass and the loss, against NumPy, SciPy and finite differences."""

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import jaxpost as jp
from tests.support import central_difference

RNG = np.random.default_rng(0)
INPUTS, BASE, SITE = RNG.normal(size=(40, 3)), RNG.normal(5, 2, 40), np.arange(40) % 3 - 1
OBS = np.abs(BASE + INPUTS[:, 0] + RNG.normal(size=40))


def weights_for(family, dtype=np.float64):
    rng, new = np.random.default_rng(1), jp.neural.init(jax.random.key(0), 3, family, sites=2, hidden=5)
    return {name: rng.normal(0, 0.2, each.shape).astype(dtype) for name, each in new.items()}


def by_hand(weights):
    embedded = np.vstack([weights["embedding"], np.zeros(4)])[SITE]
    hidden = np.maximum(np.hstack([INPUTS, embedded]) @ weights["hidden.kernel"] + weights["hidden.bias"], 0)
    return weights["bias"] + hidden @ weights["output.kernel"] + INPUTS @ weights["linear.kernel"]


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-5), (np.float64, 1e-12)])
def test_forecasts_and_losses_are_those_of_the_formula(dtype, tolerance):
    weights = weights_for("student", dtype)
    added, given = by_hand(weights), {"base": BASE.astype(dtype), "site": SITE, "family": "student"}
    expected = stats.t(np.exp(weights["bias"][2] + 1.0), BASE + added[:, 0], np.exp(added[:, 1]))
    weights["bias"][2] += 1  # within the soft domain of df
    obs = np.where(np.arange(40) == 3, np.nan, OBS).astype(dtype)
    with jax.enable_x64(dtype == np.float64):
        forecast = jax.jit(lambda at: jp.neural.forward(at, INPUTS.astype(dtype), **given))(weights)
        found = jp.neural.loss(weights, obs, INPUTS.astype(dtype), **given, score="log")
    assert found.dtype == forecast.scale.dtype == dtype
    np.testing.assert_allclose(forecast.scale, np.exp(added[:, 1]), rtol=tolerance)
    np.testing.assert_allclose(found, -np.nanmean(expected.logpdf(obs)), rtol=tolerance)


@pytest.mark.parametrize(("family", "score"), [("censored_logistic", "crps"), ("zero_gamma", "log")])
def test_the_gradient_is_that_of_finite_differences_whatever_is_missing(family, score):
    obs, base, inputs = np.where(OBS < 3, 0, OBS), BASE.copy() / 5, INPUTS.copy()
    obs[0], base[1], inputs[2, 0] = np.nan, np.nan, np.nan
    with jax.enable_x64(True):
        flat, unravel = jax.flatten_util.ravel_pytree(weights_for(family))

        @jax.jit
        def loss(at):
            return jp.neural.loss(unravel(at), obs, inputs, base=base, site=SITE, family=family, score=score)

        direction = np.random.default_rng(2).normal(size=flat.shape)
        expected = central_difference(loss, flat, direction, 1e-7)
        np.testing.assert_allclose(jax.grad(loss)(flat) @ direction, expected, rtol=1e-5)


def test_networks_train_side_by_side_in_a_users_own_loop():
    optimizer, rng = optax.adam(0.02), np.random.default_rng(3)
    inputs = rng.normal(size=(2000, 3)).astype(np.float32)
    obs = (np.abs(inputs[:, 0]) + rng.normal(0, 0.3, 2000)).astype(np.float32)

    def trained(key):
        def step(state, _):
            change, memory = optimizer.update(jax.grad(jp.neural.loss)(state[0], obs, inputs), state[1])
            return (optax.apply_updates(state[0], change), memory), None

        weights = jp.neural.init(key, 3, hidden=8)
        return jp.neural.loss(
            jax.lax.scan(step, (weights, optimizer.init(weights)), length=300)[0][0], obs, inputs
        )

    losses = jax.jit(jax.vmap(trained))(jax.random.split(jax.random.key(0), 2))
    np.testing.assert_allclose(losses, 0.3 / np.sqrt(np.pi), rtol=0.05)  # the CRPS of the truth


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"inputs": INPUTS[:, :2]}, "for 3 inputs"),
        ({"family": "student"}, "2 parameters"),
        ({"obs": OBS[:, None]}, "obs must have one value for each case"),
        ({"base": BASE[:, None]}, "base must be one value"),
        ({"score": "brier"}, "score"),
    ],
)
def test_arguments_that_do_not_suit_the_weights_are_named(change, message):
    weights = jax.tree.map(jnp.asarray, weights_for("normal", np.float32))
    with pytest.raises(ValueError, match=message):
        jp.neural.loss(weights, **{"obs": OBS, "inputs": INPUTS} | change)
