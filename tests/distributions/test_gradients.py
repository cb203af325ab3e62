"""Derivatives against finite differences, to the third order that gradients through a fit need."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.distributions.laws import EVERY_KIND, INF, SYMMETRIC
from tests.distributions.programs import METHODS, SLOW_GRADIENTS, WITH_GRADIENTS, cases, compiled, run

LEVELS = np.array([0.001, 0.02, 0.2, 0.5, 0.7, 0.95, 0, 1, 0.4])


def programs(dtype):
    slow = [pytest.param(*each, marks=pytest.mark.slow) for each in SLOW_GRADIENTS if dtype == "float64"]
    return [(name, squared) for name, each, squared in WITH_GRADIENTS if each == dtype] + slow


def arguments(name, squared):
    parameters, _, y = cases(name)
    y = y[:, 1:]
    return np.array(np.broadcast_arrays(y * np.abs(y) if squared else y, LEVELS, *parameters))


@pytest.mark.parametrize(("name", "squared"), programs("float64"))
def test_gradients_match_finite_differences(name, squared):
    at = arguments(name, squared)

    def evaluate(at, **options):
        return run(name, at[0], at[1], at[2:], squared=squared, **options)

    middle, slopes = evaluate(at), {method: evaluate(at, slopes_of=method) for method in METHODS}
    assert np.isfinite(list(slopes.values())).all()
    compared = []
    for i, unit in enumerate(np.eye(len(at))[..., None, None]):
        step = 1e-5 * np.where(np.isfinite(at[i]) & (at[i] != 0), np.abs(at[i]), 0.01)
        step = np.minimum(step, 1e-5) if name != "student" else step
        up, down = evaluate(at + step * unit), evaluate(at - step * unit)
        for method in METHODS:
            with np.errstate(invalid="ignore"):
                right, left = (up[method] - middle[method]) / step, (middle[method] - down[method]) / step
                noise = 1e-12 * (1 + np.abs(middle[method])) / step
                smooth = np.isfinite(right + left) & (np.abs(right - left) <= 1e-2 * np.abs(right) + noise)
                # At a kink, the slope of either side will do.
                error = np.abs(slopes[method][i] - (right + left) / 2) - np.abs(right - left) / 2
                assert (error <= 1e-5 * np.abs(right) + 10 * noise)[smooth].all(), (method, i)
            compared.append(smooth.mean())
    assert np.mean(compared) > 0.7


@pytest.mark.parametrize(("name", "squared"), programs("float32"))
@pytest.mark.parametrize("method", METHODS)
def test_float32_gradients_are_accurate_too(name, squared, method):
    y, q, *parameters = arguments(name, squared)
    low, high = (run(name, y, q, parameters, dtype, slopes_of=method) for dtype in (np.float32, np.float64))
    assert (np.abs(low - high).max(0) <= 2e-3 * np.abs(high).max(0) + 1e-25).all()


@pytest.mark.parametrize("name", ["censored_normal", "truncated_normal"])
def test_float32_slopes_forty_scales_into_the_tail(name):
    y = np.array([0, 0.03125, 2], np.float32)

    def results(loc):
        forecast = EVERY_KIND[name].build(loc, 1.0, 0.0, INF)
        return {"log_prob": forecast._log_prob(y), "crps": forecast._crps(y), "mean": forecast._mean()}

    with jax.enable_x64(False):
        loc = np.float32(-40)
        slopes = compiled(jax.jacfwd(results), loc)(loc)
    for method, slope in slopes.items():
        want = run(name, y, 0.5, [-40, 1, 0, INF], slopes_of=method)[2]
        assert_allclose(np.broadcast_to(slope, 3), want, rtol=1e-4, atol=1e-30)


@pytest.mark.parametrize(("name", "squared"), programs("float64"))
@pytest.mark.parametrize("method", METHODS)
def test_no_nan_reaches_a_gradient(name, squared, method):
    good = np.array(EVERY_KIND[name].rows[-1], float)
    bad = np.vstack([EVERY_KIND[name].invalid, np.where(np.eye(len(good)), np.nan, good)])
    assert (run(name, 0.5, 0.5, bad.T, squared=squared, slopes_of=method) == 0).all()
    odd = run(name, [np.nan, INF, -INF], [np.nan, 2, -1], good, squared=squared, slopes_of=method)
    assert np.isfinite(odd).all()
    assert method in ("mean", "variance") or (odd == 0).all()


# Obs, then parameters. They include the points where the code changes from one formula to another.
_BOUNDED = [(0, 0, 1), (0, -40, 1), (0.01, -40, 1), (1, 1, 2), (0, 3, 1), (2, -1, 0.5), (281, 280, 2)]
HIGHER_ORDER = {
    "logistic": [(1, 1, 2), (-3, 1, 0.5), (900, 0, 1)],
    "student": [(1, 1, 2, 4), (3, 1, 2, 1), (-3, 1, 0.5, 1.02), (0.5, 0, 1, 300), (-40, 0, 1, 8)],
    "lognormal": [(1, 0, 1), (np.e, 0, 1), (9, 1, 0.2)],
    "zero_gamma": [(2, 0.7, 2, 0.5), (0, 0.3, 2, 1), (0.1, 0.6, 3, 30), (5, 0.9, 4, 0.01)],
    **{name: _BOUNDED for name in SYMMETRIC if "_" in name},
    "censored_gev": [
        (0, 0, 1, 0),
        (1, 1, 2, 0.2),
        (0, -2, 1, -0.2),
        (3, 1, 1, 0.02),
        (0, 2, 1, 0.1),
        (9, 1, 1, 1),
    ],
    "shifted_gamma": [(0, 2, 2, 1), (1, 2, 1, 1), (0, 1, 3, 0.2), (0, 9, 1, 1), (20, 1, 2, 3)],
    "censored_gumbel": [(0, 0, 1), (1, 1, 2), (0, 8, 1), (2, -1, 0.5), (281, 280, 2)],
}


@pytest.mark.parametrize("name", HIGHER_ORDER)
def test_losses_have_three_derivatives(name):
    y, *parameters = np.array(HIGHER_ORDER[name], float).T
    direction = [0.7, 0.4, -0.5] if name != "zero_gamma" else [0.1, 0.4, 0.3 * parameters[2]]
    bounds = (0.0, math.inf) if name.startswith(("censored", "truncated")) else ()

    def losses(t):
        moved = (value + t * change for value, change in zip(parameters, direction, strict=False))
        forecast = EVERY_KIND[name].build(*moved, *bounds)
        return jnp.stack([forecast._log_prob(y), forecast._crps(y)])

    def expansion(t, weights):
        def with_slope(t):
            return jax.jvp(losses, (t,), (jnp.ones_like(t),))

        def curvature(t):
            lower, (_, second) = jax.jvp(with_slope, (t,), (jnp.ones_like(t),))
            return second, lower

        second, pull_back, lower = jax.vjp(curvature, t, has_aux=True)
        return jnp.stack([(weights * value).sum(0) for value in (*lower, second)] + [*pull_back(weights)])

    zero, step = np.zeros_like(y), 1e-4
    program = compiled(expansion, zero, np.zeros((2, len(y))))
    for weights in np.eye(2)[..., None] + zero:
        down, middle, up = (np.array(program(zero + t, weights)) for t in (-step, 0, step))
        assert np.isfinite(middle).all()
        assert_allclose(middle[1:], (up - down)[:-1] / (2 * step), rtol=1e-5, atol=1e-6)
    whole = run(name, y, 0.5, [*parameters, *bounds])
    assert_allclose(middle[0], whole["crps"], rtol=1e-12)
