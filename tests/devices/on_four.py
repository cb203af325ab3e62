"""`python -m tests.devices.on_four CHECK...` compares fits on four CPU devices with those on one."""

import contextlib
import sys
import warnings
from unittest import mock

import jax
import numpy as np
import pytest

import jaxpost as jp
from jaxpost._runtime import chunks
from jaxpost.downscaling import Architecture, Training, _train
from tests.strict import assert_allclose
from tests.support import DAY, days, linear_series

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
KEY, SERIES = jax.random.key(0), linear_series(np.random.default_rng(0), (12, 50))
EXPLICIT, AUTO = jax.make_mesh((2, 2), ("x", "y")), jax.sharding.Mesh(jax.devices(), "x")


@contextlib.contextmanager
def using_all_devices(module, name, position):
    """The function is called, with a mesh or an array of all four devices as this argument."""
    with mock.patch.object(module, name, wraps=getattr(module, name)) as spy:
        yield
    given = jax.tree.leaves(spy.call_args.args[position])[0]
    assert (len(given.sharding.device_set) if isinstance(given, jax.Array) else given.size) == 4


def same_on_a_mesh(function, mesh=EXPLICIT, tolerance=1e-7, equal_nan=False):
    expected = function()
    with jax.set_mesh(mesh), using_all_devices(chunks, "_run_traced", 5):
        result = function()
    assert_allclose(result, expected, atol=tolerance, equal_nan=equal_nan)


def fits():
    same_on_a_mesh(lambda: jp.emos.fit(*(each[:11] for each in SERIES)).coef)
    spread = jax.device_put(SERIES, jax.NamedSharding(EXPLICIT, jax.P(("x", "y"))))
    with using_all_devices(chunks, "_run_traced", 5):
        fit = jp.emos.fit(*spread)
    assert fit.coef.addressable_shards[0].data.shape == (3, 4)
    expected = jp.emos.predict(jp.emos.fit(*SERIES), *SERIES[1:]).loc
    assert_allclose(jp.emos.predict(fit, *spread[1:]).loc, expected, atol=1e-7)


def hindcast(*series, scheme="sliding"):
    return jp.emos.hindcast(*series, days(50), scheme=scheme, lead=DAY).forecast.loc


def hindcasts():
    same_on_a_mesh(lambda: hindcast(*SERIES), AUTO, equal_nan=True)


def other_schemes():
    for scheme in ("regularized", "adaptive"):
        same_on_a_mesh(lambda scheme=scheme: hindcast(*SERIES, scheme=scheme), tolerance=1e-5, equal_nan=True)


def transformed():
    gradient = jax.grad(lambda *series: jp.emos.fit(*series).coef.sum())
    for function in (gradient, hindcast):
        expected = jax.jit(function)(*SERIES)
        for mesh in (EXPLICIT, AUTO):
            spread = jax.device_put(SERIES, jax.NamedSharding(mesh, jax.P("x")))
            with jax.set_mesh(mesh), using_all_devices(chunks, "_run_traced", 5):
                assert_allclose(
                    jax.jit(function)(*spread), expected, atol=1e-7, equal_nan=function is hindcast
                )


def other_methods():
    terms = {"loc": jp.additive.smooth("m")}
    same_on_a_mesh(lambda: jp.additive.fit(SERIES[0], {"m": SERIES[1]}, terms).aic, tolerance=1e-5)
    same_on_a_mesh(lambda: jp.multivariate.fit(SERIES[0].reshape(4, 50, 3), {}).loglik, tolerance=1e-5)
    storms = jp.synthetic.storms(KEY, 4, pixels=100)
    same_on_a_mesh(
        lambda: jp.spatial.fit([storms.obs[0] ** power for power in (1, 0.5)], storms.coords[0]).theta
    )


def network():
    run = jp.synthetic.rain(KEY, 60, (5, 6))
    small = Architecture(channels=4, memory=2, heads=2, coarse_kernel=0, embedding=2, days=4, patch=4)

    def train(batch=4):
        training = Training(epochs=2, batch=batch, crps_weight=0, calibrate=False)
        model = jp.downscaling.fit(
            KEY, run.obs, run.coarse, run.time, run.grid, architecture=small, training=training
        )
        return np.append(jp.downscaling.predict(model, run.coarse, run.time).p_wet, model.training_loss)

    expected = train()
    with jax.set_mesh(EXPLICIT), using_all_devices(_train, "train_step", 2):
        assert_allclose(train(), expected, atol=1e-4)
    with jax.set_mesh(AUTO), pytest.raises(ValueError, match="multiple of the mesh's 4 devices"):
        train(batch=2)


if __name__ == "__main__":
    warnings.simplefilter("error")
    for check in sys.argv[1:]:
        globals()[check]()
