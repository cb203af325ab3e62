import numpy as np
import pandas as pd
import pytest

import jaxpost as jp
from jaxpost import multivariate
from jaxpost.additive import linear
from jaxpost.distributions import ModifiedCholesky
from tests.multivariate.models import SEASON, seasonal_slopes, simulated
from tests.support import shared_file


def score(obs, forecast):
    return np.asarray(jp.scores.dawid_sebastiani(obs, forecast))


@pytest.mark.slow
def test_both_forms_score_as_they_should_at_innsbruck_with_each_year_left_out():
    table, hours = pd.read_csv(shared_file("data/innsbruck_leads.csv")), range(192, 217, 6)
    obs, year = table[[f"obs_{hour}" for hour in hours]], table["init"].str[:4].to_numpy()
    terms = seasonal_slopes("mean_ens_", hours), seasonal_slopes("logsd_ens_", hours), [SEASON]
    left_out = np.unique(year)[:, None] == year
    scores = {}
    for kind in ("modified", "basic"):
        fits = multivariate.fit(obs, table, *terms, kind, weights=~left_out)
        assert fits.converged.all()
        scores[kind] = score(obs, multivariate.predict(fits, table))[left_out].mean()
    assert 13.2 < scores["modified"] <= 13.30
    assert abs(scores["basic"] - scores["modified"]) < 0.15


@pytest.mark.slow
def test_the_seasonal_covariance_of_ten_leads_is_recovered_better_from_more_days():
    run, data = simulated(0, 10, 5000)
    sizes = np.array([400, 1400, 5000])
    terms = seasonal_slopes("m", range(10)), seasonal_slopes("s", range(10)), [SEASON]
    fits = multivariate.fit(run.obs, data, *terms, weights=np.arange(5000) < sizes[:, None])
    assert fits.converged.all()
    new, new_data = simulated(1, 10, 365)
    forecast, truth = multivariate.predict(fits, new_data), new.truth
    assert np.linalg.eigvalsh(forecast.covariance()).min() > 0

    error = np.sqrt(np.mean((forecast.covariance() - truth.covariance()) ** 2, axis=(1, 2, 3)))
    assert error[2] < 0.75 * error[1] < 0.75**2 * error[0]
    true_correlation = np.asarray(truth.correlation())
    assert np.std(forecast.correlation()[2] - true_correlation) < 0.4 * np.std(
        true_correlation - true_correlation.mean(0)
    )


@pytest.mark.parametrize("count", [30, pytest.param(100, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_dependence_smooth_in_lag_beats_independence_and_the_sample_covariance(count):
    (run, data), (new, new_data) = (simulated(seed, count, 20 * count, per_day=24) for seed in (0, 1))
    mean = [[linear(f"m{j}"), SEASON] for j in range(count)]
    scale = multivariate.SmoothInLead([[linear(f"s{j}"), SEASON] for j in range(count)], period=24)
    fit = multivariate.fit(run.obs, data, mean, scale, multivariate.SmoothInLag(SEASON, lead_size=4))
    assert fit.converged
    assert len(fit.coef) == 11 * count + 14 * 11 + 400
    forecast = multivariate.predict(fit, new_data)
    sample = np.cov(run.obs - multivariate.predict(fit, data).mean(), rowvar=False)
    ours = score(new.obs, forecast).mean()
    assert ours < score(new.obs, ModifiedCholesky.from_covariance(forecast.mean(), sample)).mean() - 1
    assert ours < score(new.obs, new.truth.marginal()).sum(1).mean() - 1

    ends = {"yday": np.array([20.0, 200.0])}
    effect = multivariate.effect(fit, "dependence", (8, 9), SEASON, ends).estimate
    whole = multivariate.predictor(fit, "dependence", (8, 9), ends).estimate
    np.testing.assert_allclose(np.diff(effect), np.diff(whole))
    np.testing.assert_allclose(whole, new.truth.dependence[np.array([19, 199]), 9, 0], atol=0.06)
