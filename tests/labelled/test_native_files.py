"""Files as other projects publish them score as they do through xarray or pandas alone."""

import shutil

import numpy as np
import pandas as pd
import xarray as xr

from tests.labelled.runs import assert_scores, crps
from tests.support import shared_file


def test_improvers_sites():
    folder, scores = shared_file("data/native/improver_sites"), []
    for pair in zip(*(sorted((folder / name).iterdir()) for name in ("history", "truth")), strict=True):
        forecast, truth = (xr.load_dataset(path, engine="h5netcdf", decode_timedelta=False) for path in pair)
        assert forecast["time"] == truth["time"]
        assert (forecast["wmo_id"] == truth["wmo_id"]).all()
        obs, members = (each["air_temperature"].to_numpy().astype(float) for each in (truth, forecast))
        scores += list(crps(obs, members.T))
    assert_scores((len(scores), np.mean(scores)), folder / "history", observations=folder / "truth")


def test_verifs_text():
    path = shared_file("data/native/verif.txt")
    table = pd.read_csv(path, sep=r"\s+", comment="#").dropna(subset=["obs", "fcst"])
    assert_scores((len(table), (table["fcst"] - table["obs"]).abs().mean()), path)


def test_ecmwfs_grib_at_made_up_stations(tmp_path):
    path = shutil.copy(shared_file("data/native/ens_50.grib"), tmp_path)
    options = {"indexpath": "", "ignore_keys": ["dataType"], "decode_timedelta": True}
    field = xr.load_dataset(path, engine="cfgrib", **options)["z"].astype(float)
    where = {name: xr.DataArray(np.quantile(field[name], [0.2, 0.7]), dims="site") for name in field.dims[1:]}
    members = field.interp(where).transpose("site", "number").to_numpy()
    obs = members.mean(1) + members.std(1) * [1, -2]
    table = pd.DataFrame({"station": ["A", "B"], "time": field["valid_time"].to_numpy(), "obs": obs, **where})
    assert_scores((2, crps(obs, members).mean()), path, observations=table)
    assert [each.name for each in tmp_path.iterdir()] == ["ens_50.grib"]
