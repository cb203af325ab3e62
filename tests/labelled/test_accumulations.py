"""Rain that is summed from the issue time is noticed, beside daily obs and in a model of daily amounts."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxpost as jp

SIGNAL = np.random.default_rng(0).normal(0.3, 1.2, (63, 1))
DRAWS = np.maximum(SIGNAL + np.random.default_rng(1).normal(0, 0.5, (63, 5)), 0) ** 2
DAYS = pd.date_range("2021-01-01", periods=63)
DAILY = xr.Dataset(
    {
        "obs": ("time", DRAWS[:, 0]),
        "tp": (("init", "step", "member"), np.stack([DRAWS[k : k + 60, 1:] for k in (1, 2, 3)], 1)),
    },
    {"time": DAYS, "init": DAYS[:60], "step": pd.to_timedelta([1, 2, 3], "D")},
)
SUMMED = DAILY.assign(tp=DAILY["tp"].copy(data=DAILY["tp"].to_numpy().cumsum(1)))


def test_sums_beside_daily_obs_get_a_warning_and_sums_beside_sums_none():
    with pytest.warns(UserWarning, match="summed from the issue time, and the obs not"):
        jp.labelled.verify(SUMMED)
    obs = np.stack([DRAWS[k : k + 60, 0] for k in (1, 2, 3)], 1).cumsum(1)
    both = SUMMED.drop_dims("time").assign(obs=(("init", "step"), obs))
    assert jp.labelled.verify(both).summary["cases"].item() == 180


@pytest.mark.filterwarnings("ignore:.*far outside")
def test_a_model_of_daily_amounts_notices_sums():
    model = jp.labelled.fit(DAILY, scheme="sliding")
    assert "missing_input" not in jp.labelled.predict(model, DAILY).statuses
    with pytest.warns(UserWarning, match="as those that the model was fitted on did"):
        jp.labelled.predict(model, SUMMED.drop_vars("obs"))
