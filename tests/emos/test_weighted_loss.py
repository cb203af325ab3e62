"""Fits by the threshold-weighted CRPS, against SciPy's minimum of the score."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from jaxpost import Status, additive, emos, neural, scores
from jaxpost._io.method import Method
from jaxpost._io.source import InputError
from jaxpost.calibration import Cases
from jaxpost.distributions import Normal
from jaxpost.labelled._schemes import as_calibrator, as_scheme


def bent(rng, count=400):
    """The line through the warm days is not that through all days."""
    mean, spread = rng.normal(280, 4, count), rng.uniform(0.5, 2, count)
    return mean + 0.6 * np.maximum(mean - 280, 0) + rng.normal(0, 1 + 0.3 * spread), mean, spread


def test_the_fit_is_the_minimum_and_a_window_with_no_tail_says_so(rng):
    obs, mean, spread = bent(rng)

    def score(x):
        return float(
            scores.twcrps(
                obs, Normal(280 + x[0] + x[1] * (mean - 280), np.exp(x[2] + x[3] * spread)), 284.0
            ).mean()
        )

    x = optimize.minimize(score, [0, 1, 0, 0], method="BFGS", options={"gtol": 1e-7}).x
    fit = emos.fit(np.stack([obs, obs - 12]), mean, spread, loss="twcrps_284")
    assert_allclose(fit.coef[0, 1:], x[1:], atol=1e-3)
    assert abs(x[1] - 1.6) < 0.15
    assert fit.status.tolist() == [Status.OK, Status.DEGENERATE]
    assert_allclose(fit.coef[1, 1], np.polyfit(mean, obs, 1)[0])

    terms = {"loc": [additive.linear("mean")], "scale": [additive.linear("spread")]}
    twin = additive.fit(np.stack([obs, obs - 12]), {"mean": mean, "spread": spread}, terms, loss="twcrps_284")
    assert twin.status.tolist() == [Status.OK, Status.DEGENERATE]
    assert_allclose(twin.loglik[0], fit.loglik[0], rtol=1e-3)


def test_the_threshold_of_a_command_is_in_the_users_units():
    method = Method.checked("censored_logistic", None, None, "sqrt", "twcrps_25")
    assert (
        as_calibrator(emos.Sliding(), method).loss == as_scheme("network", method, 10, 0).loss == "twcrps_5"
    )
    for loss in ("twcrps", "twcrps_nan", "twcrps_1e999", "twcrps_20mm"):
        with pytest.raises(InputError, match="as in twcrps_20"):
            Method.checked("normal", None, None, None, loss)


def test_the_network_waits_for_obs_above_the_threshold(rng):
    obs, mean, spread = bent(rng)
    cases = Cases(
        obs=obs,
        mean=mean,
        spread=spread,
        time=np.datetime64("2020-01-01") + np.arange(400),
        lead=np.timedelta64(24, "h"),
    )
    assert neural.Network(loss="twcrps_295").fit(cases).trained is None
