"""Each kind of model reaches the optimum of the paper's likelihood, with leads missing anywhere."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpost import multivariate
from jaxpost.additive import cyclic, linear
from jaxpost.multivariate import SmoothInLag, SmoothInLead, _blocks, _design, _predict, _structure
from jaxpost.multivariate._estimate import prepare
from jaxpost.multivariate._fit import training_rows
from jaxpost.multivariate._information import information
from jaxpost.multivariate._layout import layout_of
from jaxpost.multivariate._solver import JointSettings
from tests.multivariate import models

K, N, X = 4, 300, linear("x")
PAIRS = [(i, j) for j in range(K) for i in range(j)]
CASES = {
    "modified": ({"dependence": {(0, 2): X, (2, 3): [X]}, "order": 2}, [(0, 2), (2, 3)]),
    "basic": ({"dependence": X}, PAIRS),
    "ar1": ({"dependence": [X]}, [(0, 1)]),
    "constant": ({}, []),
}
"""The arguments of each kind, and the entries that vary with x."""


@pytest.mark.parametrize("kind", CASES)
def test_the_fit_maximises_the_exact_marginal_likelihood(kind, rng):
    arguments, varying = CASES[kind]
    x, weights = rng.uniform(size=N), rng.uniform(0.5, 2, N)
    obs = (rng.normal(size=(N, K)).cumsum(1) * (1 + x[:, None]) + 3 * x[:, None]) * [1, 10, 0.1, 2] + 50
    obs[rng.uniform(size=obs.shape) < 0.25] = np.nan
    fit = multivariate.fit(obs, {"x": x}, X, [[X], [], [X], [X]], kind=kind, weights=weights, **arguments)
    assert fit.converged
    ends = multivariate.predict(fit, {"x": np.array([0.0, 1.0])})
    at_ends = np.asarray(ends.mean()), *models.predictors(kind, np.asarray(ends.covariance()))

    def loglik(part=0, index=0, end=(0, 0), step=0.0):
        moved = [each.copy() for each in at_ends]
        moved[part][(slice(None), *np.atleast_1d(index))] += step * np.array(end)
        mean, scale, entries = (each[0] + np.multiply.outer(x, each[1] - each[0]) for each in moved)
        return weights @ models.log_likelihood(obs, mean, models.covariance(kind, scale, entries))

    np.testing.assert_allclose(fit.loglik, loglik(), rtol=1e-9)
    entries = [(0, 1)] if kind == "ar1" else [(i, j) for i, j in PAIRS if j - i <= fit.order]
    slopes = [(0, j) for j in range(K)] + [(1, j) for j in (0, 2, 3)] + [(2, pair) for pair in varying]
    intercepts = [(part, j) for part in (0, 1) for j in range(K)] + [(2, pair) for pair in entries]
    free = [(*each, (1, 1)) for each in intercepts] + [(*each, (0, 1)) for each in slopes]
    assert len(fit.coef) == len(free)
    np.testing.assert_allclose(fit.edf, len(free), rtol=1e-6)
    for direction in free:
        down, up = (loglik(*direction, step) - loglik() for step in (-1e-4, 1e-4))
        assert abs(up - down) / np.sqrt(-4 * (up + down)) < 1e-3  # the distance, in standard errors

    for parameter, part, entry in (("scale", 1, 2), ("dependence", 2, (1, 2))):
        band = multivariate.predictor(fit, parameter, entry, {"x": np.array([0.0, 1.0])})
        np.testing.assert_allclose(band.estimate, at_ends[part][(slice(None), *np.atleast_1d(entry))])
        assert np.isnan(band.lower).all()
    for entry in varying[-1:]:
        effect = multivariate.effect(fit, "dependence", entry, X, {"x": np.array([0.0, 1.0])})
        np.testing.assert_allclose(np.diff(effect.estimate), np.diff(at_ends[2][(slice(None), *entry)]))


CYCLE = cyclic("x", 1.0, size=4)
SMOOTH = {
    "scale": SmoothInLead(X, lead_size=4),
    "dependence": SmoothInLag(X, lag_size=4, lead_size=4, period=2),
}


@pytest.mark.parametrize(
    ("kind", "leads", "order", "terms"),
    [
        ("modified", 10, 2, {"scale": X, "dependence": {(1, 3): CYCLE}}),
        ("basic", 5, None, SMOOTH),
        ("ar1", 4, None, {"scale": X, "dependence": CYCLE}),
        pytest.param("modified", 5, 3, SMOOTH, marks=pytest.mark.slow),
        pytest.param("constant", 4, None, {"scale": X, "dependence": ()}, marks=pytest.mark.slow),
    ],
)
def test_the_information_is_that_of_the_dense_jacobian(kind, leads, order, terms, rng):
    layout = layout_of(_structure.read(leads, X, **terms, kind=kind, order=order))
    obs = rng.normal(size=(30, leads))
    obs[:5, -2:] = np.nan
    rows = training_rows(obs, {"x": rng.uniform(size=30)}, rng.uniform(size=30), layout.names)

    @jax.jit
    def both(x, *rows):
        problem = prepare(JointSettings(layout), *rows)
        data, frame = problem.data, problem.frame

        def innovations(x):
            forecast = _predict.forecast(layout, frame, data.design, True, x).to_basic()
            error = jnp.nan_to_num(obs) - forecast.loc
            past = jnp.stack([jnp.roll(error, lag, 1) for lag in range(1, layout.lags + 1)], -1)
            z = forecast.diagonal * error + (forecast.off_diagonal * past).sum(-1)
            return (jnp.stack([z, jnp.log(forecast.diagonal)]) * jnp.sqrt(data.weight.T)).ravel()

        jacobian = jax.jacfwd(innovations)(x)
        return information(layout, data, x), jacobian.T @ jacobian

    blocks, dense = both(0.1 * rng.normal(size=layout.size), *rows)
    for part, block in zip(_blocks.parts_of(layout), blocks, strict=True):
        expected = np.pad(dense, (0, 1))[part.numbers[..., None], part.numbers[:, None]]
        np.testing.assert_allclose(block, expected, atol=1e-9 * np.abs(expected).max())


def test_rows_with_gaps_inform_as_the_hessian_of_their_likelihood_does(rng):
    layout = layout_of(_structure.read(3, (), (), (), "modified", None))
    obs = rng.normal(size=(20000, 3)) @ np.array([[1, 0.6, 0.2], [0, 0.8, 0.5], [0, 0, 0.8]])
    obs[::2, 0], obs[1::4, 1] = np.nan, np.nan
    fit = multivariate.fit(obs, {})
    data = jax.jit(prepare, static_argnums=0)(JointSettings(layout), *training_rows(obs, {}, None, [])).data
    blocks = jax.jit(information, static_argnums=0)(layout, data, fit.coef)

    def loglik(x):
        mean, scale, band = (np.asarray(each).reshape(3, -1) for each in _design.local(layout, x))
        entries = np.array([[0, band[1, 0], band[2, 1]], [0, 0, band[2, 0]], [0, 0, 0]])
        sigma = models.covariance("modified", scale.T, entries[None])
        return models.log_likelihood(np.where(data.observed, data.obs, np.nan).T, mean.T, sigma).sum()

    best = loglik(fit.coef)
    for part, block in zip(_blocks.parts_of(layout), blocks, strict=True):
        used = part.numbers >= 0
        steps = 1e-3 * np.eye(layout.size)[part.numbers[used]]
        curvature = [(2 * best - loglik(fit.coef + step) - loglik(fit.coef - step)) / 1e-6 for step in steps]
        np.testing.assert_allclose(np.diagonal(block, axis1=1, axis2=2)[used], curvature, rtol=0.1)
