"""A caller may overwrite its NumPy arrays as soon as a call returns, and the results stay as they were."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxpost as jp
from jaxpost import additive, copula, diagnostics, downscaling, emos, multivariate, scores, spatial, storms
from jaxpost.distributions import Censored, Ensemble, ModifiedCholesky, Normal
from tests.support import DAY, days

KEY, X = jax.random.key(0), additive.linear("x")
BRIEF = {"chains": 1, "warmup": 4, "draws": 8}
SMALL = {
    "architecture": downscaling.Architecture(channels=4, memory=2, days=3),
    "training": downscaling.Training(epochs=1),
}


def aligned(values):
    """A copy on a boundary of 64 bytes, where JAX on a CPU uses an array's memory as its own."""
    values = np.asarray(values, float)
    room = np.empty(values.size + 8)
    copy = room[-room.ctypes.data % 64 // 8 :][: values.size].reshape(values.shape)
    copy[...] = values
    return copy


def arrays():
    rng = np.random.default_rng(0)
    x, spread = rng.normal(size=40), rng.uniform(1, 2, 40)
    named = {
        "x": x,
        "spread": spread,
        "obs": rng.normal(x, spread),
        "event": x > 0,
        "p": spread - 1,
        "lower": np.full(40, -9.0),
        "members": rng.normal(size=(40, 3)),
        "loc": rng.normal(size=(40, 3)),
        "vectors": rng.normal(size=(40, 5, 3)),
        "covariance": np.eye(3) + 0.5,
        "coords": rng.uniform(0, 9, (40, 2)),
        "fields": rng.gamma(2, size=(12, 40)) + 2 * np.sin(rng.uniform(size=(12, 1)) * 9 * x) ** 2,
        "design": np.stack([np.ones(12), x[:12]], 1),
        "number": 2.0,
        "rain": rng.gamma(2, size=(60, 4, 4)) * rng.integers(0, 2, (60, 4, 4)),
        "coarse": rng.normal(size=(60, 2, 2, 1)),
        "axis": np.arange(4),
        "coarse_axis": [0, 3],
    }
    return SimpleNamespace(**{name: aligned(values) for name, values in named.items()})


def normal(a):
    return Normal(a.x, a.spread)


def joint(a):
    return ModifiedCholesky(a.loc, a.members**2, a.vectors[:, :3, :1])


def archive(a):
    return a.rain, a.coarse, days(60), downscaling.Grid(a.axis, a.axis, a.coarse_axis, a.coarse_axis)


def censored(a):
    return {"family": "censored_normal", "lower": a.lower[0, ...]}


def emos_fit(a):
    return emos.fit(a.obs, a.x, a.spread, **censored(a))


def additive_fit(a):
    return additive.fit(a.obs, {"x": a.x}, {"loc": X, "scale": []}, **censored(a))


def joint_fit(a):
    return multivariate.fit(a.members, {"x": a.x}, X)


def posterior(a):
    return storms.fit(KEY, spatial.fit(list(a.fields), a.coords), a.design, **BRIEF)


QUICK = {
    "cdf": lambda a: normal(a).cdf(a.obs),
    "mean": lambda a: normal(a).mean(),
    "index": lambda a: Censored(normal(a), a.lower)[1:],
    "joint log_prob": lambda a: joint(a).log_prob(a.members),
    "joint index": lambda a: joint(a)[1:],
    "from_covariance": lambda a: ModifiedCholesky.from_covariance(a.loc, a.covariance),
    "correlation": lambda a: spatial.Matern().correlation(a.spread, a.number),
    "scores.crps": lambda a: scores.crps(a.obs, normal(a)),
    "scores.brier": lambda a: scores.brier(a.event, a.p),
    "scores.skill": lambda a: scores.skill(a.p, a.spread),
    "diagnostics.coverage": lambda a: diagnostics.coverage(a.obs, normal(a)),
    "storms.basin_total": lambda a: storms.basin_total(a.fields, a.p),
}
FURTHER = {
    "ensemble sample": lambda a: Ensemble(a.members).sample(KEY),
    "joint sample": lambda a: joint(a).sample(KEY),
    "joint marginal": lambda a: joint(a).marginal(),
    "to_basic": lambda a: joint(a).to_basic(),
    "to_modified": lambda a: joint(a).to_modified(),
    "additive.effect": lambda a: additive.effect(additive_fit(a), "loc", X, {"x": a.x}),
    "additive.fit": additive_fit,
    "additive.predict": lambda a: additive.predict(additive_fit(a), {"x": a.x}),
    "additive.predictor": lambda a: additive.predictor(additive_fit(a), "loc", {"x": a.x}),
    "additive.sample": lambda a: additive.sample(KEY, additive_fit(a), a.obs, {"x": a.x}, **BRIEF),
    "storms.fit_censored": lambda a: storms.fit_censored(
        KEY, list(a.fields), list(a.fields[::-1]), a.coords, a.design, **BRIEF
    ),
    "storms.maps": lambda a: storms.maps(
        posterior(a), a.spread, a.coords, 0.9, a.number, obs=a.p, covariates=a.design[0]
    ),
    "storms.predict_batches": lambda a: list(
        storms.predict_batches(KEY, posterior(a), a.spread, a.coords, 3, size=2, covariates=a.design[0])
    ),
    "scores.twcrps": lambda a: scores.twcrps(a.obs, normal(a), 0.5),
    "scores.crps_quantiles": lambda a: scores.crps_quantiles(a.obs, a.members[..., :3], [0.1, 0.5, 0.9]),
    "scores.ranked_probability": lambda a: scores.ranked_probability(a.obs, normal(a), [0.0, 1.0]),
    "diagnostics.isotonic_reliability": lambda a: diagnostics.isotonic_reliability(a.event, a.p),
    "diagnostics.brier_decomposition": lambda a: diagnostics.brier_decomposition(a.event, a.p),
    "diagnostics.crps_decomposition": lambda a: diagnostics.crps_decomposition(a.obs, normal(a)),
    "diagnostics.contingency": lambda a: diagnostics.contingency(a.event, a.p),
    "diagnostics.economic_value": lambda a: diagnostics.economic_value(a.event, a.p, 0.3),
    "diagnostics.fractions_skill": lambda a: diagnostics.fractions_skill(a.members, a.members[::-1], 0.5, 2),
    "downscaling.predict_held_out": lambda a: downscaling.predict_held_out(
        downscaling.fit(
            KEY,
            *archive(a),
            architecture=SMALL["architecture"],
            training=downscaling.Training(epochs=1, cross_validate=True),
        ),
        a.coarse,
        days(60),
    ),
    "downscaling.regrid": lambda a: downscaling.regrid(
        downscaling.fit(KEY, *archive(a), **SMALL), a.axis, a.axis, obs=a.rain
    ),
    "copula.fit": lambda a: copula.fit(
        KEY, a.fields, Normal(a.fields.mean(), a.fields), a.coords, height=a.x, height_scale=a.number, steps=8
    ),
    "copula.sample": lambda a: copula.sample(KEY, copula.Fit(a.number), Normal(a.fields, 1.0), a.coords, 2),
    "diagnostics.cross_correlation": lambda a: diagnostics.cross_correlation(a.fields, 0),
    "diagnostics.exceedance_curve": lambda a: diagnostics.exceedance_curve(a.obs, normal(a), a.axis),
    "diagnostics.median_error": lambda a: diagnostics.median_error(a.obs, normal(a)),
    "diagnostics.pit": lambda a: diagnostics.pit(a.obs, normal(a)),
    "diagnostics.pit_histogram": lambda a: diagnostics.pit_histogram(a.obs, normal(a)),
    "diagnostics.rank_histogram": lambda a: diagnostics.rank_histogram(a.obs, a.members),
    "diagnostics.reliability": lambda a: diagnostics.reliability(a.event, a.p),
    "diagnostics.roc": lambda a: diagnostics.roc(a.event, a.p),
    "diagnostics.roc_area": lambda a: diagnostics.roc_area(a.event, a.p),
    "diagnostics.spread_error": lambda a: diagnostics.spread_error(a.obs, normal(a)),
    "downscaling.attention": lambda a: downscaling.attention(
        downscaling.fit(KEY, *archive(a), **SMALL), a.coarse, days(60)
    ),
    "downscaling.fit": lambda a: downscaling.fit(KEY, *archive(a), static=a.rain[0], **SMALL),
    "downscaling.fit_glm": lambda a: downscaling.fit_glm(*archive(a)),
    "downscaling.predict": lambda a: downscaling.predict(
        downscaling.fit_glm(*archive(a)), a.coarse, days(60)
    ),
    "emos.fit": emos_fit,
    "emos.hindcast": lambda a: emos.hindcast(
        a.obs, a.x, a.spread, days(40), scheme="sliding", lead=DAY, **censored(a)
    ),
    "emos.predict": lambda a: emos.predict(emos_fit(a), a.x, a.spread),
    "multivariate.derivatives": lambda a: multivariate.derivatives(a.members, joint(a)),
    "multivariate.effect": lambda a: multivariate.effect(joint_fit(a), "mean", 0, X, {"x": a.x}),
    "multivariate.ensemble_copula_coupling": lambda a: multivariate.ensemble_copula_coupling(
        KEY, Normal(a.loc, 1.0), a.vectors
    ),
    "multivariate.fit": joint_fit,
    "multivariate.predict": lambda a: multivariate.predict(joint_fit(a), {"x": a.x}),
    "multivariate.predictor": lambda a: multivariate.predictor(joint_fit(a), "mean", 0, {"x": a.x}),
    "multivariate.sample": lambda a: multivariate.sample(KEY, joint_fit(a), a.members, {"x": a.x}, **BRIEF),
    "multivariate.schaake_shuffle": lambda a: multivariate.schaake_shuffle(
        KEY, Normal(a.loc, 1.0), a.members, 5
    ),
    "neural.forward": lambda a: jp.neural.forward(jp.neural.init(KEY, 3), a.members, base=a.x),
    "neural.loss": lambda a: jp.neural.loss(jp.neural.init(KEY, 3), a.obs, a.members, base=a.x),
    "scores.crps_ensemble": lambda a: scores.crps_ensemble(a.obs, a.members),
    "scores.dawid_sebastiani": lambda a: scores.dawid_sebastiani(a.obs, normal(a)),
    "scores.dawid_sebastiani_ensemble": lambda a: scores.dawid_sebastiani_ensemble(a.loc, a.vectors),
    "scores.diebold_mariano": lambda a: scores.diebold_mariano(a.p, a.obs),
    "scores.energy": lambda a: scores.energy(a.loc, a.vectors),
    "scores.interval": lambda a: scores.interval(a.obs, (a.lower, a.x)),
    "scores.log_score": lambda a: scores.log_score(a.obs, normal(a)),
    "scores.quantile": lambda a: scores.quantile(a.obs, a.x, 0.3),
    "scores.skill_interval": lambda a: scores.skill_interval(KEY, a.p, a.spread),
    "scores.variogram": lambda a: scores.variogram(a.loc, a.vectors, weights=a.covariance),
    "spatial.distances": lambda a: spatial.distances(a.coords),
    "spatial.fit": lambda a: spatial.fit(list(a.fields), a.coords),
    "spatial.log_likelihood": lambda a: spatial.log_likelihood(a.x, a.coords, a.number, a.number),
    "spatial.simulate": lambda a: spatial.simulate(KEY, a.coords, a.number, a.number),
    "storms.error_field": lambda a: storms.error_field(a.p, a.spread),
    "storms.exceedance": lambda a: storms.exceedance(a.fields, a.spread),
    "storms.fit": posterior,
    "storms.fit_bias": lambda a: storms.fit_bias(list(a.fields), [a.coords] * 12),
    "storms.log_marginal_likelihood": lambda a: storms.log_marginal_likelihood(posterior(a)),
    "storms.log_score": lambda a: storms.log_score(a.x, posterior(a), a.coords, covariates=a.design[0]),
    "storms.predict": lambda a: storms.predict(
        KEY, posterior(a), a.spread, a.coords, 4, covariates=a.design[0], bias=a.x
    ),
    "storms.upper_bound": lambda a: storms.upper_bound(a.fields, 0.5),
}
TAKE_NO_ARRAYS = {"register", "cyclic", "linear", "smooth", "tensor", "hierarchy", "init"}


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in FURTHER)])
def test_results_outlive_the_callers_arrays(name):
    call, lent = (QUICK | FURTHER)[name], arrays()
    expected = [np.array(leaf) for leaf in jax.tree.leaves(call(arrays()))]
    results = jax.tree.leaves(call(lent))
    assert all(leaf.is_ready() for leaf in results if isinstance(leaf, jax.Array))
    for values in vars(lent).values():
        values += 100
    assert any(np.isfinite(leaf).any() for leaf in expected)
    np.testing.assert_equal([np.asarray(leaf) for leaf in results], expected)


def test_a_loop_may_refill_one_array():
    """Large enough that JAX would still be reading when the next day's values are written."""
    obs = np.empty(1_000_000)
    means = []
    for day in range(5):
        obs[:] = 100 + day
        means.append(scores.crps(obs, Normal(0.0, 1.0)).mean())
    np.testing.assert_allclose(means, 100 + np.arange(5) - np.pi**-0.5)


def test_every_public_function_of_arrays_is_checked():
    folders = set(jp.__all__) - {"Status", "labelled", "load", "plots", "save", "synthetic"}
    names = {
        f"{folder}.{name}"
        for folder in folders
        for name in getattr(jp, folder).__all__
        if name.islower() and name not in TAKE_NO_ARRAYS
    }
    assert names <= {*QUICK, *FURTHER}
