import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions
import optax
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import interpolate

import jaxpost as jp
from jaxpost import Status, additive
from jaxpost.additive import _basis, cyclic, linear, smooth, tensor
from tests.support import central_difference, counting_compilations, linear_series, read_shared

ROWS = 500
WAVE, SLOPE, USELESS, WIDTH = smooth("x"), cyclic("day", 365.25, by="m"), smooth("noise"), smooth("x", size=6)
TERMS = {"loc": [WAVE, SLOPE, USELESS], "scale": [WIDTH]}


def wave(x):
    return np.sin(5 * x) + x


def slope(day):
    return 1 + 0.3 * np.cos(2 * np.pi * day / 365.25)


def log_scale(x):
    return -0.5 + 2 * (x - 0.4) ** 2


def simulate(rng, stations):
    x, day, noise = rng.uniform(size=(3, ROWS)) * [[1], [365], [1]]
    data = {"x": x, "day": day, "noise": noise, "m": rng.normal(3, 2, ROWS)}
    return rng.normal(wave(x) + slope(day) * data["m"], np.exp(log_scale(x)), (stations, ROWS)), data


@pytest.fixture(scope="module")
def study():
    with jax.enable_x64(True):
        obs, data = simulate(np.random.default_rng(1), 200)
        return additive.fit(obs, data, TERMS), obs, data


def test_bands_cover_the_true_curves_at_their_nominal_rate(study):
    fit, _, data = study
    assert fit.converged.all()
    x, day = data["x"], data["day"]
    for band, truth in [
        (additive.effect(fit, "loc", WAVE, data), wave(x) - wave(x).mean()),
        (additive.effect(fit, "loc", SLOPE, data), slope(day)),
        (additive.effect(fit, "scale", WIDTH, data), log_scale(x) - log_scale(x).mean()),
        (additive.predictor(fit, "loc", data), wave(x) + slope(day) * data["m"]),
        (additive.predictor(fit, "scale", data), log_scale(x)),
    ]:
        assert 0.92 <= np.mean((band.lower <= truth) & (truth <= band.upper)) <= 0.98


def test_a_useless_term_is_shrunk_away(study):
    fit, _, data = study
    assert np.median(additive.effect(fit, "loc", USELESS, data).edf) < 0.3
    assert additive.effect(fit, "loc", WAVE, data).edf.min() > 3


def test_the_reported_figures_agree_with_the_forecasts(study):
    fit, obs, data = study
    np.testing.assert_allclose(additive.predict(fit, data).log_prob(obs).sum(-1), fit.loglik)
    np.testing.assert_allclose(fit.bic - fit.aic, (np.log(ROWS) - 2) * fit.edf)
    # Akaike's correction is the optimism of the training likelihood, which fresh obs reveal.
    fresh = np.random.default_rng(2).normal(
        wave(data["x"]) + slope(data["day"]) * data["m"], np.exp(log_scale(data["x"])), obs.shape
    )
    optimism = fit.loglik - additive.predict(fit, data).log_prob(fresh).sum(-1)
    assert float(optimism.mean()) == pytest.approx(float(fit.edf.mean()), rel=0.3)


def test_a_smooth_continues_linearly_and_a_cycle_closes(study):
    fit, _, data = study
    edge = data["x"].max()
    curve = additive.effect(fit, "loc", WAVE, {"x": edge + np.array([-1e-5, 0, 1, 2, 50])}).estimate
    steepness = np.diff(curve) / [1e-5, 1, 1, 48]
    np.testing.assert_allclose(steepness, np.repeat(steepness[:, 1:2], 4, 1), atol=1e-3)
    ends = additive.effect(
        fit, "loc", SLOPE, {"day": np.array([0, 365.25 - 1e-7, -365.25, 730.5, 0])}
    ).estimate
    np.testing.assert_allclose(ends, np.repeat(ends[:, :1], 5, 1), atol=1e-7)


@given(shift=st.floats(-1e3, 1e3), power=st.integers(-5, 5))
def test_units_and_origins_change_nothing(study, shift, power):
    fit, obs, data = study
    factor = 10.0**power
    moved = {**data, "m": factor * (data["m"] + shift), "x": shift - 3 * data["x"]}
    other = additive.predict(additive.fit(factor * (obs[:2] + shift), moved, TERMS), moved)
    np.testing.assert_allclose(other.loc / factor - shift, additive.predict(fit, data).loc[:2], atol=1e-4)


def test_awkward_stations_get_their_status_and_need_no_compilation(study):
    fit, obs, data = study
    obs, m = obs[:7].copy(), np.tile(data["m"], (7, 1))
    obs[1, 5:], obs[2], obs[3], m[4], m[5, 0], m[6, ::3] = np.nan, 0, m[3], 2, np.inf, np.nan
    with counting_compilations() as compiled:
        mixed = additive.fit(obs, {**data, "m": m}, TERMS)
    assert compiled == []
    assert [Status(int(code)).name for code in mixed.status] == [
        *("OK", "TOO_FEW_ROWS", "CONSTANT_OBS", "EXACT_FIT", "CONSTANT_PREDICTOR", "INVALID_INPUT", "OK")
    ]
    np.testing.assert_allclose(mixed.coef[0], fit.coef[0], atol=1e-10)
    forecast = additive.predict(mixed, {**data, "m": m})
    np.testing.assert_array_equal(np.isfinite(forecast.loc), np.isfinite(m) & (mixed.status < 20)[:, None])


def test_a_weight_counts_as_that_many_rows(study):
    _, obs, data = study
    weights = np.tile([2, 0, 1, 1], ROWS // 4)
    weighted = additive.fit(obs[:2], data, TERMS, weights=weights)
    repeated = additive.fit(
        obs[:2].repeat(weights, -1), {k: v.repeat(weights) for k, v in data.items()}, TERMS
    )
    np.testing.assert_allclose(weighted.coef, repeated.coef, atol=1e-5)
    np.testing.assert_allclose(weighted.bic, repeated.bic, atol=1e-3)


def test_the_basis_spans_scipys_cubic_splines():
    x, margin = np.linspace(0, 1, 50), smooth("x", size=8)._margins[0]
    theirs = interpolate.BSpline.design_matrix(x, np.arange(-3, 9) / 5, 3).toarray()
    ours = np.vstack(
        [np.ones(50), _basis.columns(margin, _basis.Placement(0, 1, np.zeros(7)), jnp.asarray(x))]
    ).T
    mapping = np.linalg.lstsq(theirs, ours)[0]
    np.testing.assert_allclose(theirs @ mapping, ours, atol=1e-12)
    penalty = np.diff(mapping, 2, axis=0).T @ np.diff(mapping, 2, axis=0)
    expected = np.diag([0, *_basis.roughness(margin)])
    np.testing.assert_allclose(penalty / penalty.max(), expected / expected.max(), atol=1e-10)


@pytest.mark.parametrize("loss", ["log", "crps"])
def test_linear_terms_give_the_fit_of_emos(rng, loss):
    obs, mean, spread = linear_series(rng, ROWS)
    data = {"m": mean, "s": spread}
    fit = additive.fit(obs, data, {"loc": linear("m"), "scale": linear("s")}, loss=loss)
    peer = jp.emos.fit(obs, mean, spread, loss=loss)
    band = additive.predictor(fit, "scale", {"s": np.zeros(1)})
    np.testing.assert_allclose(
        [band.estimate, (band.upper - band.estimate) / 1.959964], [[peer.coef[2]], [peer.se[2]]], 1e-5
    )
    np.testing.assert_allclose([fit.loglik, fit.edf], [peer.loglik, 4], atol=1e-6)


def test_a_tensor_recovers_an_interaction_by_minimum_crps(rng):
    x, day = rng.uniform(size=(2, 1500))
    truth = np.sin(2 * np.pi * day) * (2 * x - 1) + x**2
    term, data = tensor("x", cyclic("day", 1, size=6)), {"x": x, "day": day}
    fit = additive.fit(rng.normal(truth, 0.3), data, {"loc": term}, loss="crps")
    assert fit.converged
    assert np.std(additive.effect(fit, "loc", term, data).estimate - truth) < 0.05


def test_a_family_of_four_parameters_of_the_users_own(rng):
    def mixture(weight, low, gap, scale):
        means = jnp.stack([low, low + 3 * jnp.exp(gap)], -1)
        parts = numpyro.distributions.Normal(means, jnp.exp(scale)[..., None])
        return numpyro.distributions.Mixture(
            numpyro.distributions.Categorical(logits=jnp.stack([0 * weight, weight], -1)), parts
        )

    x = rng.uniform(-1, 1, 2000)
    obs = rng.normal(np.sin(2 * x) + 4 * (rng.uniform(size=2000) < 1 / (1 + np.exp(-2 * x))), 0.5)
    fit = additive.fit(
        obs, {"x": x}, {"weight": linear("x"), "low": smooth("x"), "gap": [], "scale": []}, mixture
    )
    assert fit.converged
    at = {"x": np.array([-0.5, 0.5])}
    np.testing.assert_allclose(additive.predictor(fit, "weight", at).estimate, [-1, 1], atol=0.2)
    np.testing.assert_allclose(additive.predictor(fit, "low", at).estimate, np.sin([-1, 1]), atol=0.1)
    np.testing.assert_allclose(additive.predict(fit, {"x": x}).log_prob(obs).sum(), fit.loglik)


def test_a_failed_fit_of_the_users_family_forecasts_nan_in_optimised_float32(rng):
    def gamma(shape, rate):
        return numpyro.distributions.Gamma(jnp.exp(shape), jnp.exp(rate))

    obs, data = rng.gamma(2, size=(3, 200)), {"x": rng.normal(size=200)}
    obs[1] = np.nan
    with jax.enable_x64(False):
        fit = additive.fit(obs, data, {"shape": [], "rate": linear("x")}, gamma)
        rate = jax.jit(additive.predict, compiler_options={"xla_backend_optimization_level": 3})(
            fit, data
        ).rate
    assert np.isnan(rate).mean(1).tolist() == [0, 1, 0]


SMALL = {"loc": smooth("x", size=6), "scale": linear("x")}


def held_out_crps(train, test):
    fit = additive.fit(train[0], {"x": train[1]}, SMALL, weights=train[2])
    return jnp.nanmean(jp.scores.crps(test[0], additive.predict(fit, {"x": test[1]})))


def small_study(rng):
    x = rng.uniform(size=(2, 2, 80))
    train, test = np.stack([rng.normal(wave(x), 0.5), x, rng.uniform(1, 2, x.shape)], 1)
    train[0, 0, 3] = test[1, 0, 4] = np.nan
    return train, test


def test_gradients_pass_through_the_choice_of_smoothing(rng):
    train, test = small_study(rng)
    train[0, 1] = np.nan
    gradient = jax.jit(jax.grad(held_out_crps))(train, test)
    for argument in range(3):
        direction = np.zeros_like(train)
        direction[argument] = rng.normal(size=train.shape[1:])
        expected = central_difference(lambda at: held_out_crps(at, test), train, direction, 1e-4)
        np.testing.assert_allclose(np.vdot(gradient, direction), expected, rtol=2e-3)


def test_jit_vmap_and_grad_together_in_float32_kelvin(rng):
    train, test = small_study(rng)
    expected = [held_out_crps(train[:, k], test[:, k]) for k in range(2)]
    train[0], test[0] = train[0] + 273.15, test[0] + 273.15
    with jax.enable_x64(False):
        value, gradient = jax.jit(jax.vmap(jax.value_and_grad(held_out_crps), 1))(train, test)
    assert value.dtype == gradient.dtype == np.float32
    assert np.isfinite(gradient).all()
    np.testing.assert_allclose(value, expected, atol=1e-3)


def test_an_optax_optimiser_reaches_the_same_optimum(rng):
    obs, x, _ = small_study(rng)[0]
    newton, lbfgs = (additive.fit(obs, {"x": x}, SMALL, optimizer=each) for each in (None, optax.lbfgs()))
    assert lbfgs.converged.all()
    np.testing.assert_allclose(lbfgs.coef, newton.coef, atol=1e-4)


def test_a_row_with_an_outlying_covariate_does_not_collapse_the_scale(study):
    _, obs, data = study
    x = np.append(8, data["x"][1:])
    fit = additive.fit(obs[:20], {**data, "x": x}, TERMS)
    assert fit.converged.all()
    assert additive.predictor(fit, "scale", {"x": x}).estimate.min() > -6


@pytest.mark.slow
def test_all_covariates_beat_temperature_alone_at_hannover():
    table = read_shared("data/hannover_covariates.csv")
    train, test = table[table["date"] < "2020"], table[table["date"] >= "2020"]

    def crps(means, spreads):
        terms = {"loc": list(map(smooth, means)), "scale": list(map(smooth, spreads))}
        fit = additive.fit(train["obs"], train, terms)
        assert fit.converged
        return jp.scores.crps(test["obs"], additive.predict(fit, test)).mean()

    assert crps(table.filter(like="_mean"), table.filter(like="_sd")) < crps(["t2m_mean"], ["t2m_sd"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y: additive.fit(y, {"x": y}, {"mu": smooth("x")}), "the parameters are loc, scale"),
        (lambda y: additive.fit(y, {"x": y}, {"loc": smooth("z")}), "no covariate 'z'; it has x"),
        (
            lambda y: additive.fit(y, {"x": y[:5]}, {"loc": smooth("x")}),
            r"data\['x'\] needs one value for each of",
        ),
        (lambda y: additive.fit(y, {"x": y.astype(str)}, {"loc": smooth("x")}), "must hold numbers"),
        (lambda y: additive.fit(y, {"x": y}, {"loc": ["x"]}), "terms must hold terms"),
        (lambda y: additive.fit(y, {"x": y}, [smooth("x")]), "terms must map"),
        (lambda y: smooth(y), "the name of a covariate"),
        (lambda y: smooth("x", by="x"), "twice"),
        (lambda y: cyclic("x", 0), "period"),
        (lambda y: tensor("x"), "two margins"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(np.arange(20.0))


def test_intercepts_alone_forecast_every_row_and_skip_a_nullable_obs():
    table = pd.DataFrame({"obs": pd.array([*range(12), None], "Int64")})
    forecast = additive.predict(additive.fit(table["obs"], table, {}), table)
    np.testing.assert_allclose(
        [forecast.loc, forecast.scale], [[5.5] * 13, [np.std(range(12))] * 13], rtol=1e-5
    )


def test_the_effect_of_a_term_that_was_not_fitted_is_refused(study):
    with pytest.raises(ValueError, match="fitted with"):
        additive.effect(study[0], "scale", USELESS, study[2])
