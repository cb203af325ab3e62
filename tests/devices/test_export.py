"""Each method lowers for accelerators, in float32. That does not show that it runs there."""

import jax
import numpy as np
import pytest

import jaxpost as jp
from jaxpost.downscaling import Architecture, Training, _step
from jaxpost.downscaling._archive import Normalisation
from jaxpost.downscaling._network import Shapes, Terrain
from tests.support import DAY, days

KEY, COORDS = jax.random.key(0), np.random.default_rng(0).uniform(0, 9, (30, 2))


def hindcast(scheme):
    return lambda y: jp.emos.hindcast(y, y, y, days(30), scheme=scheme, lead=DAY).coef


def storms(y):
    posterior = jp.storms.fit(KEY, jp.spatial.fit(list(y), COORDS), warmup=4, draws=8)
    return jp.storms.predict(KEY, posterior, y[0], COORDS, draws=2)


def copula(y):
    marginals = jp.distributions.ZeroGamma(y, y, y)
    return jp.copula.sample(KEY, jp.copula.fit(KEY, y, marginals, COORDS), marginals, COORDS, members=2)


def network_step(y):
    def ones(*shape):
        return np.ones(shape, np.float32)

    setup = _step.Setup(Architecture(channels=4, memory=2, days=3), Shapes(2, 1, 1, 5, 6), Training(), 10)
    batch = _step.Batch(ones(2, 3, 2, 2, 2, 1), y.reshape(2, 3, 5, 6), np.zeros((2, 2), np.int32))
    fields = Normalisation(ones(1), ones(1)), Terrain(ones(5, 2), ones(6, 2), ones(5, 6, 1), ones(5, 6))
    return _step.train_step(setup, _step.first_state(setup, KEY), batch, *fields, KEY).weights


METHODS = {
    **{scheme: hindcast(scheme) for scheme in ("sliding", "regularized", "smooth", "adaptive")},
    "predictors": lambda y: jp.emos.fit(y, y, None, predictors={"x": y}).coef,
    "multivariate": lambda y: jp.multivariate.fit(y.T, {}).loglik,
    "exact field": lambda y: jp.spatial.fit([y[0]], COORDS, "exact").theta,
    "storms": storms,
    "copula": copula,
    "network": network_step,
    "scores": lambda y: jp.scores.crps_ensemble(y[0], y.T) + jp.scores.energy(y[0], y),
}


@pytest.mark.parametrize("name", METHODS)
def test_a_method_lowers_for_cuda_and_tpu(name):
    with jax.enable_x64(False):
        export = jax.export.export(jax.jit(METHODS[name]), platforms=("cuda", "tpu"))
        module = export(jax.ShapeDtypeStruct((6, 30), np.float32)).mlir_module()
    for unportable in ("f64>", "lapack", "callback"):
        assert unportable not in module
