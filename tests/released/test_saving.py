import dataclasses
import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import safetensors
import safetensors.numpy
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import jaxpost as jp
from jaxpost._io.models import files
from jaxpost.labelled import InputError
from tests.support import days

VERSION_1 = Path(__file__).parent / "version_1"
EXPECTED = json.loads((VERSION_1 / "expected.json").read_text())
"""What each model forecast, for these inputs, in the release that wrote it."""


def forecast_of(model):
    rows = pd.DataFrame(EXPECTED["rows"])
    if isinstance(model, jp.labelled.Model):
        return jp.labelled.predict(model, rows).forecasts["q75"]
    if isinstance(model, jp.emos.Fit):
        return jp.emos.predict(model, rows["m2"], rows["m3"] - rows["m2"]).quantile(0.75)
    places = rows[["m1", "m2"]].to_numpy()
    if isinstance(model, jp.spatial.Fit):
        return model.kernel.correlation(rows["m1"], model.range[0]) * model.variance[0] + model.nugget[0]
    if isinstance(model, jp.copula.Fit):
        return model.kernel.correlation(model.height_scale * rows["m1"], model.range) * (1 - model.nugget)
    if isinstance(model, jp.downscaling.Model | jp.downscaling.GLM):
        coarse = np.resize(rows["m1"] - 8, (3, 2, 2, 2, 2)) / 3
        return jp.downscaling.predict(model, coarse, days(3)).mean()[:, 1, 1]
    if isinstance(model, jp.storms.Bias):
        return model.at(places)
    if isinstance(model, jp.storms.Posterior):
        return jp.storms.log_score(rows["obs"] - rows["m2"], model, places, covariates="south")
    if isinstance(model, jp.multivariate.Fit):
        return jp.multivariate.predict(model, rows).log_prob(rows[["obs", "m1", "m2", "m3"]].to_numpy())
    return jp.additive.predictor(model, "loc", rows).upper


@pytest.mark.parametrize("name", EXPECTED["forecasts"])
def test_a_version_1_file_opens_whole_and_forecasts_as_it_did(name, tmp_path):
    model = jp.load(VERSION_1 / f"{name}.jaxpost")
    np.testing.assert_allclose(forecast_of(model), EXPECTED["forecasts"][name], rtol=1e-8)
    jp.save(model, tmp_path / "again")
    np.testing.assert_array_equal(forecast_of(jp.load(tmp_path / "again")), forecast_of(model))


def test_a_version_2_file_keeps_its_issue_time_members_and_masked_cells():
    coords = {"step": [24, 48], "lat": [50.1], "lon": [7.3, 8.3], "init": np.datetime64("2020-03-01")}
    new = xr.Dataset({"t2m": (("step", "lat", "lon", "member"), np.arange(12.0).reshape(2, 1, 2, 3))}, coords)
    forecasts = jp.labelled.predict(jp.load(VERSION_1.with_name("version_2") / "grid.jaxpost"), new).forecasts
    np.testing.assert_allclose(forecasts["q75"][:, 0, 1], [4.963, 9.381], atol=1e-3)
    assert (forecasts["status"][..., 0] == jp.Status.MASKED).all()


def test_loading_keeps_float64_whatever_jax_is_set_to():
    with jax.enable_x64(False):
        assert jp.load(VERSION_1 / "emos.jaxpost").coef.dtype == np.float64


@given(position=st.floats(0, 1, exclude_max=True), cut=st.booleans())
def test_a_file_that_is_cut_short_or_altered_is_refused(tmp_path_factory, position, cut):
    content, path = (
        bytearray((VERSION_1 / "adaptive.jaxpost").read_bytes()),
        tmp_path_factory.mktemp("bad") / "m",
    )
    index = int(position * len(content))
    content[index] ^= 0x10
    path.write_bytes(content[:index] if cut else content)
    with pytest.raises(InputError, match="cut short or damaged"):
        jp.load(path)


def test_a_description_too_long_for_the_header_is_kept_as_an_array(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_LONGEST_IN_HEADER", 10)
    fit = jp.copula.Fit(np.array(3.0), kernel=jp.spatial.Matern(1.5))
    jp.save(fit, tmp_path / "model")
    assert "description" in safetensors.numpy.load_file(tmp_path / "model")
    loaded = jp.load(tmp_path / "model")
    assert (loaded.range, loaded.kernel) == (3, fit.kernel)


def test_a_newer_format_is_refused(tmp_path):
    safetensors.numpy.save_file({}, tmp_path / "m", {"format": "jaxpost", "version": "999"})
    with pytest.raises(InputError, match=r"version 999.*Upgrade jaxpost"):
        jp.load(tmp_path / "m")


def test_what_cannot_be_saved_leaves_the_old_file_whole(tmp_path):
    path = tmp_path / "m"
    path.write_text("old")
    with_code = dataclasses.replace(
        jp.load(VERSION_1 / "posterior.jaxpost").fit, family=lambda loc, scale: None
    )
    with pytest.raises(TypeError, match=r"model\.family cannot be saved"):
        jp.save(with_code, path)
    with pytest.raises(TypeError, match="a model, then a path"):
        jp.save(path, with_code)
    assert path.read_text() == "old"
