"""The two skewed families for rain, on the short and dry windows that a sliding scheme meets."""

import numpy as np
import pytest

import jaxpost as jp
from jaxpost import Status


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["log", "crps"])
@pytest.mark.parametrize("family", ["censored_gev", "shifted_gamma"])
def test_short_dry_windows_give_forecasts_as_good_as_the_censored_logistic(family, loss, rng):
    # The truth is of neither family. The windows run from all dry to a quarter wet.
    mean = rng.gamma(0.6, 2, (128, 80))
    spread = np.sqrt(mean) * rng.uniform(0.3, 0.9, mean.shape)
    wet = rng.uniform(size=mean.shape) < np.linspace(0.02, 0.6, 128)[:, None] * -np.expm1(-mean)
    obs = wet * rng.gamma(1.2, 0.3 + mean)

    def scores(family):
        fit = jp.emos.fit(obs[:, :40], mean[:, :40], spread[:, :40], family, loss)
        forecast = jp.emos.predict(fit, mean[:, 40:], spread[:, 40:])
        return np.asarray(fit.status), np.asarray(jp.scores.crps(obs[:, 40:], forecast)).mean(1)

    (status, crps), (_, usual_crps) = scores(family), scores("censored_logistic")
    assert np.isfinite(crps).all()
    assert np.median(crps / usual_crps) < 1.03
    assert ((status == Status.CONSTANT_OBS) == ~wet[:, :40].any(1)).all()
    assert (status[wet[:, :40].sum(1) >= 5] == Status.OK).mean() > 0.9
