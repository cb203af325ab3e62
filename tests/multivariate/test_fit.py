import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpost as jp
from jaxpost import Status, additive, multivariate
from jaxpost.additive import cyclic, linear
from jaxpost.multivariate import SmoothInLag, SmoothInLead
from tests.multivariate import models
from tests.support import central_difference, counting_compilations

N, SEASON = 240, cyclic("t", 1.0, size=5)
SLOPE = cyclic("t", 1.0, size=5, by="m1")
TERMS = {
    "mean": [[linear("m0")], [SLOPE], [linear("m2")]],
    "scale": [[], [linear("s")], []],
    "dependence": SEASON,
}


def archive(seed=0):
    rng = np.random.default_rng(seed)
    t, mean, s = np.arange(N) / 80, rng.normal(5, 3, (N, 3)), rng.normal(size=N)
    error, wave = rng.normal(size=(N, 3)), np.cos(2 * np.pi * t)
    for j in (1, 2):
        error[:, j] += (0.5 + 0.4 * wave) * error[:, j - 1]
    return mean * (1 + 0.2 * np.outer(wave, [0, 1, 0])) + error, {"t": t, "s": s} | {
        f"m{j}": mean[:, j] for j in range(3)
    }


def forecast(obs, data, **settings):
    return multivariate.predict(multivariate.fit(obs, data, **TERMS, **settings), data)


def assert_same(first, second, tolerance=1e-5):
    for ours, theirs in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=tolerance)


@given(
    seed=st.integers(0, 5),
    shift=st.floats(-300, 300),
    units=st.lists(st.floats(0.01, 100), min_size=3, max_size=3),
)
def test_the_units_and_origins_of_obs_and_covariates_change_nothing(seed, shift, units):
    obs, data = archive(seed)
    plain, moved = forecast(obs, data), forecast(obs * units + shift, data | {"m1": 2 * data["m1"] + shift})
    np.testing.assert_allclose((moved.mean() - shift) / np.array(units), plain.mean(), atol=1e-4)
    np.testing.assert_allclose(moved.covariance() / np.outer(units, units), plain.covariance(), atol=1e-4)


def test_kelvin_in_float32_gives_the_same_forecasts_under_jit_and_vmap():
    obs, data = archive()
    obs[::7, 1] = np.nan
    expected = forecast(obs, data)
    with jax.enable_x64(False):
        kelvin = {name: values + 273.15 * name.startswith("m") for name, values in data.items()}
        fit = jax.jit(jax.vmap(lambda obs: multivariate.fit(obs, kelvin, **TERMS)))(
            np.stack([obs + 273.15, obs])
        )
        result = multivariate.predict(fit, kelvin)
        assert fit.converged.all()
    assert {leaf.dtype for leaf in jax.tree.leaves(result)} == {np.dtype("float32")}
    assert_same(result[1], expected, 0.01)
    np.testing.assert_allclose(result.loc[0] - 273.15, expected.loc, atol=0.01)


def test_the_gradient_of_a_small_model_matches_finite_differences(rng):
    (obs, data), new_obs = archive(), archive(1)[0][:, :2]

    def score(obs):
        fit = multivariate.fit(obs, data, dependence=SEASON)
        return -multivariate.predict(fit, data).log_prob(new_obs).mean()

    # One compilation gives the gradient and the values for the difference.
    both, direction = jax.jit(jax.value_and_grad(score)), rng.normal(size=(N, 2))
    obs = obs[:, :2] - np.c_[data["m0"], data["m1"]]
    expected = central_difference(lambda at: both(at)[0], obs, direction, 1e-2)
    np.testing.assert_allclose(np.vdot(both(obs)[1], direction), expected, rtol=2e-3)


@pytest.mark.slow
def test_gradients_pass_through_the_coefficients_and_the_smoothing(rng):
    obs, data = archive()
    obs[::9, 1], obs[::11, 2] = np.nan, np.nan
    batch, (new_obs, new_data) = np.stack([obs, np.full_like(obs, np.nan)]), archive(1)

    def score(inputs):
        obs, slope_on, weights = inputs[..., :3], inputs[..., 3], inputs[..., 4]
        fit = multivariate.fit(obs, data | {"m1": slope_on}, **TERMS, weights=weights)
        scores = jp.scores.dawid_sebastiani(new_obs, multivariate.predict(fit, new_data))
        return jnp.nanmean(scores) + jnp.nansum(fit.loglik) / N

    inputs = np.concatenate([batch, np.broadcast_to(np.c_[data["m1"], np.ones(N)], (2, N, 2))], -1)
    gradient = np.asarray(jax.jit(jax.grad(score))(inputs))
    assert np.all(gradient[np.isnan(inputs)] == 0)
    assert np.all(gradient[1] == 0)
    for columns in ([1, 1, 1, 0, 0], [0, 0, 0, 1, 0], [0, 0, 0, 0, 1]):
        direction = rng.normal(size=inputs.shape) * columns
        expected = central_difference(score, inputs, direction, 1e-2)
        np.testing.assert_allclose((gradient * direction).sum(), expected, rtol=2e-3)


@pytest.mark.slow
def test_gradients_under_vmap_agree_in_both_precisions():
    obs, data = archive()

    def gradients():
        return jax.jit(jax.vmap(jax.grad(lambda obs: forecast(obs, data).covariance()[0, 1, 2])))(
            np.stack([obs, -obs])
        )

    precise = np.asarray(gradients())
    with jax.enable_x64(False):
        np.testing.assert_allclose(gradients(), precise, atol=0.03 * np.abs(precise).max())
    np.testing.assert_allclose(precise[0], -precise[1], atol=1e-6)


def test_each_bad_problem_gets_its_status_and_spoils_no_other():
    good, data = archive()
    expected = [
        Status.OK,
        Status.TOO_FEW_ROWS,
        Status.TOO_FEW_ROWS,
        Status.INVALID_INPUT,
        Status.CONSTANT_OBS,
    ]
    expected += [Status.EXACT_FIT, Status.DEGENERATE, Status.CONSTANT_PREDICTOR]
    obs, s, m2 = (np.stack([each] * len(expected)) for each in (good, data["s"], data["m2"]))
    obs[1, 5:, 2] = np.nan
    obs[2, ::2, 0], obs[2, 1::2, 2] = np.nan, np.nan  # never seen together
    obs[3, 7, 1] = np.inf
    obs[4, :, 0] = 3.0
    obs[5, :, 2] = 2 * data["m2"]
    obs[6, :, 2], m2[6] = obs[6, :, 0], data["m0"]
    s[7] = 1.5
    columns = data | {"s": s, "m2": m2}
    fits = multivariate.fit(obs, columns, **TERMS)
    assert [Status(int(code)) for code in fits.status] == expected
    forecasts = multivariate.predict(fits, columns)
    assert_same(forecasts[0], forecast(good, data), 1e-12)
    assert np.isfinite(forecasts.covariance()).all((1, 2, 3)).tolist() == [code < 20 for code in expected]


def test_a_missing_covariate_loses_only_the_leads_that_need_it():
    obs, data = archive()
    lost, columns = obs.copy(), {name: values.copy() for name, values in data.items()}
    columns["m0"][:40], lost[:40, 0] = np.nan, np.nan
    columns["s"][40:80], lost[40:80, 1:] = np.nan, np.nan
    fit = multivariate.fit(obs, columns, **TERMS)
    assert fit.n == N
    assert_same(multivariate.predict(fit, data), forecast(lost, data), 1e-4)
    assert np.isnan(multivariate.predict(fit, columns).mean()).all(1).tolist() == [
        row < 80 for row in range(N)
    ]


def test_a_weight_of_two_is_a_repeated_row_and_new_data_compile_nothing():
    obs, data = archive()
    obs[::5, 1] = np.nan
    rows = np.r_[:200, :40]
    repeated = multivariate.fit(obs[rows], {name: values[rows] for name, values in data.items()}, **TERMS)
    with counting_compilations() as compiled:
        weighted = multivariate.fit(
            archive()[0] + 0 * obs, data, **TERMS, weights=np.bincount(rows, minlength=N)
        )
        multivariate.fit(*archive(1), **TERMS)
    assert not compiled
    np.testing.assert_allclose(weighted.bic, repeated.bic, rtol=1e-7)
    assert_same(multivariate.predict(weighted, data), multivariate.predict(repeated, data))


def test_a_slope_is_read_in_the_units_of_the_obs():
    obs, data = archive()
    fit = multivariate.fit(obs, data, **TERMS)
    slope = multivariate.effect(fit, "mean", 1, SLOPE, {"t": data["t"]}).estimate
    change = (
        multivariate.predict(fit, data | {"m1": data["m1"] + 1}).loc - multivariate.predict(fit, data).loc
    )
    np.testing.assert_allclose(slope, change[:, 1])
    np.testing.assert_allclose(slope, 1 + 0.2 * np.cos(2 * np.pi * data["t"]), atol=0.1)


@pytest.mark.slow
def test_an_optax_optimiser_finds_the_same_fit_and_too_few_steps_are_reported():
    obs, data = archive()
    fit = multivariate.fit(obs, data, **TERMS, optimizer=optax.lbfgs())
    assert fit.converged
    assert_same(multivariate.predict(fit, data), forecast(obs, data), 1e-3)
    assert multivariate.fit(obs, data, **TERMS, max_steps=2).status == Status.NOT_CONVERGED


@pytest.mark.slow
@pytest.mark.parametrize("leads", [1, 3])
def test_independent_leads_are_univariate_additive_models(leads):
    obs, data = archive()
    fit = multivariate.fit(obs[:, 1 : 1 + leads], data, SLOPE, linear("s"), SEASON, order=0)
    alone = additive.predict(additive.fit(obs[:, 1], data, {"loc": SLOPE, "scale": linear("s")}), data)
    joint = multivariate.predict(fit, data)
    assert_same(joint.marginal()[:, 0], alone, 0.01)
    assert np.all(joint.dependence == 0)


def test_the_traced_program_does_not_grow_with_the_predictors():
    def equations(leads):
        data = {f"{name}{j}": np.ones(50) for name in "ms" for j in range(leads)} | {"yday": np.ones(50)}
        terms = (
            models.seasonal_slopes("m", range(leads)),
            models.seasonal_slopes("s", range(leads)),
            models.SEASON,
        )
        return str(
            jax.make_jaxpr(lambda obs: multivariate.fit(obs, data, *terms))(np.ones((50, leads)))
        ).count(" = ")

    assert equations(12) < 1.05 * equations(3)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"obs": np.ones(N)}, ValueError, r"obs must be \(n, k\)"),
        ({"obs": np.ones((3, N))}, ValueError, f"for each of the {N} leads of obs; got 3"),
        ({"obs": np.full((N, 3), "a")}, TypeError, "obs must hold numbers"),
        ({"obs": np.ones((N - 1, 3))}, ValueError, "one value for each of the 239 rows"),
        ({"weights": np.ones((N, 3))}, ValueError, "weights needs one value"),
        ({"mean": linear("absent")}, ValueError, "no covariate 'absent'"),
        ({"scale": [["s"], [], []]}, TypeError, r"scale\[0\] must hold terms"),
        ({"kind": "full"}, ValueError, "kind must be one of"),
        ({"order": -1}, ValueError, "order must be a whole number"),
        ({"kind": "ar1", "order": 2}, ValueError, "has order 1"),
        ({"kind": "ar1", "dependence": SmoothInLag()}, ValueError, "has one correlation"),
        ({"kind": "constant"}, ValueError, "takes no dependence"),
        ({"dependence": {(1, 0): SEASON}}, ValueError, "pair of leads"),
        ({"dependence": {(0, 2): SEASON}, "order": 1}, ValueError, "j − i ≤ 1"),
        ({"scale": SmoothInLead(TERMS["mean"])}, ValueError, "the same kinds of term"),
        (
            {"obs": np.ones((N, 130)), "mean": (), "scale": (), "dependence": cyclic("t", 1)},
            ValueError,
            "SmoothInLag",
        ),
    ],
)
def test_bad_arguments_are_named(changes, error, message):
    obs, data = archive()
    with pytest.raises(error, match=message):
        multivariate.fit(**{"obs": obs, "data": data, **TERMS, **changes})


def test_reading_what_was_not_fitted_is_refused():
    obs, data = archive()
    fit = multivariate.fit(obs, data, **TERMS)
    with pytest.raises(ValueError, match="lead from 0 to 2"):
        multivariate.predictor(fit, "mean", 3, data)
    with pytest.raises(ValueError, match="mean 0 was fitted with"):
        multivariate.effect(fit, "mean", 0, SLOPE, data)
    with pytest.raises(TypeError, match=r"must come from jaxpost\.multivariate\.fit"):
        multivariate.predict(data, fit)


def test_a_table_of_nullable_columns_fits_as_its_plain_values(rng):
    obs = rng.normal(size=(60, 2))
    obs[3, 1] = np.nan
    table = pd.DataFrame(obs).astype({1: "Float64"})
    nullable, plain = (jp.multivariate.fit(each, {}, [], [], []) for each in (table, obs))
    assert nullable.converged
    np.testing.assert_array_equal(nullable.coef, plain.coef)
