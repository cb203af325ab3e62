"""The scores that take thresholds or levels, on xarray objects."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from jaxpost import labelled, scores
from jaxpost._io.source import InputError
from jaxpost.distributions import Ensemble, Normal
from tests.scores.showers import showers

OBS, MEMBERS = showers()
LEVELS = [0.1, 0.5, 0.9]


@pytest.mark.filterwarnings("ignore:forecast. converted from K")
def test_members_in_other_units_and_quantiles():
    obs = xr.DataArray(OBS, dims="time", attrs={"units": "degC"})
    members = xr.DataArray(MEMBERS.T + 273.15, dims=("member", "time"), attrs={"units": "K"})
    weighted = labelled.score(obs, members, "twcrps", threshold=5)
    assert_allclose(weighted, scores.twcrps(OBS, Ensemble(MEMBERS), 5.0), atol=1e-9)
    assert weighted.units == "degC"
    tied = [MEMBERS[0, 0], MEMBERS[1, 1], OBS[2]]
    ranked = labelled.score(obs, members, "ranked_probability", thresholds=tied)
    assert_allclose(ranked, scores.ranked_probability(OBS, Ensemble(MEMBERS), tied), atol=1e-9)
    quantiles = members.quantile(LEVELS, "member", keep_attrs=True)
    wanted = scores.crps_quantiles(OBS, np.quantile(MEMBERS, LEVELS, axis=1).T, LEVELS)
    assert_allclose(labelled.score(obs, quantiles, "crps_quantiles"), wanted, atol=1e-9)
    with pytest.raises(InputError, match="twcrps needs the option threshold"):
        labelled.score(obs, members, "twcrps")


def test_a_dataset_of_parameters():
    obs, law = xr.DataArray(OBS, dims="time"), Normal(MEMBERS[:, 0], 2.0)
    written = xr.Dataset(
        {
            "loc": ("time", law.loc),
            "scale": ("time", np.full(60, 2.0)),
            "family": "normal",
            "transform": "none",
        }
    )
    assert_allclose(labelled.score(obs, written, "twcrps", threshold=5), scores.twcrps(OBS, law, 5.0))
    wanted = scores.crps_quantiles(OBS, law.quantile(np.c_[LEVELS]).T, LEVELS)
    assert_allclose(labelled.score(obs, written, "crps_quantiles", levels=LEVELS), wanted)
