import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxpost as jp
from jaxpost._io import limits
from jaxpost._io.grids import plan
from jaxpost.labelled import InputError
from tests.labelled.grids import LEADS, as_table, by_issue_time, grid
from tests.support import DAY


@pytest.fixture(autouse=True)
def _small_blocks(monkeypatch):
    monkeypatch.setattr(plan, "VALUES_PER_BLOCK", 30_000)


def hindcast(data, **changes):
    return jp.labelled.hindcast(data, **{"schemes": "sliding", **changes})


def replay(obs, members, time, lead=DAY):
    """The array layer on one cell."""
    return jp.emos.hindcast(obs, members.mean(1), members.std(1, ddof=1), time, scheme="sliding", lead=lead)


def test_each_cell_is_a_station_whatever_the_order_of_dimensions():
    data = grid()
    forecasts = hindcast(data.transpose("lon", "member", "time", "lat")).forecasts
    assert forecasts["loc"].dims == ("scheme", "lon", "time", "lat")
    for lat, lon in [(0, 1), (2, 3), (1, 0)]:
        cell = data.isel(lat=lat, lon=lon)
        expected = replay(*(cell[name].to_numpy() for name in ("obs", "t2m", "time")))
        np.testing.assert_allclose(
            forecasts["loc"][0, lon, :, lat], expected.forecast.loc, atol=1e-8, equal_nan=True
        )
        np.testing.assert_array_equal(forecasts["status"][0, lon, :, lat], expected.status)


def test_coordinates_units_and_attributes_survive():
    data = grid()
    untouched = data.copy(deep=True)
    forecasts = hindcast(data, thresholds=[5]).forecasts
    xr.testing.assert_identical(data, untouched)
    for name in ("time", "lat", "lon", "height", "lead", "crs", "obs"):
        xr.testing.assert_equal(forecasts[name].variable, data[name].variable)
        assert forecasts[name].attrs.items() >= data[name].attrs.items()  # CF's names may be added
    assert forecasts.attrs["title"] == "a test"
    assert (forecasts["q95"].attrs["units"], forecasts["q95"].attrs["grid_mapping"]) == ("degC", "crs")
    assert forecasts["q95"].attrs["long_name"].endswith("temperature")
    assert (forecasts["crps"].attrs["units"], forecasts["p_above_5"].attrs["units"]) == ("degC", "1")
    flags = forecasts["status"].attrs
    assert dict(zip(flags["flag_values"], flags["flag_meanings"].split(), strict=True))[27] == "masked"


@pytest.mark.parametrize("grouping", [{"by": ["lat", "lon"]}, {"by": "lat", "pool": "lon"}])
def test_blocks_add_up_to_the_summary_of_the_same_table(grouping):
    data = grid()
    data["t2m"][:, :, 0, 0] = np.nan
    ours, table = (hindcast(each, start="2020-01-20", **grouping) for each in (data, as_table(data)))
    pd.testing.assert_frame_equal(ours.summary, table.summary)
    pd.testing.assert_frame_equal(ours.summary_by("lat"), table.summary_by("lat"))
    pd.testing.assert_frame_equal(ours._tally.pit, table._tally.pit)
    assert ours.statuses.loc["sliding"].to_dict() == {**table.statuses.loc["sliding"], "masked": 41}
    assert ours.forecasts.sizes["time"] == 41


def test_issue_times_give_the_forecasts_of_valid_times():
    data = by_issue_time()
    forecasts = hindcast(data).forecasts.isel(scheme=0, lat=1, lon=2, step=1)
    cell, valid = data.isel(lat=1, lon=2, step=1), data["init"].to_numpy() + LEADS[1]
    obs = cell["obs"].reindex(time=valid).to_numpy()
    np.testing.assert_array_equal(forecasts["valid_time"], valid)
    np.testing.assert_array_equal(forecasts["obs"], obs)
    expected = replay(obs, cell["t2m"].to_numpy(), valid, 2 * DAY).forecast.loc
    np.testing.assert_allclose(forecasts["loc"], expected, atol=1e-8, equal_nan=True)


def test_the_usual_layouts_by_issue_time_agree():
    data = by_issue_time()
    expected, valid = hindcast(data).summary, data["init"] + data["step"]
    aligned = data.assign(obs=data["obs"].reindex(time=np.unique(valid)).sel(time=valid).drop_vars("time"))
    aligned = aligned.drop_vars("time")
    for layout in (
        aligned,
        aligned.assign_coords(step=("step", [1, 2], {"units": "days"})),
        aligned.assign_coords(valid_time=valid).rename(init="time"),
        aligned.rename(init="t").assign_coords(
            t=lambda d: d["t"].assign_attrs(standard_name="forecast_reference_time")
        ),
    ):
        pd.testing.assert_frame_equal(hindcast(layout).summary, expected)
    with pytest.raises(InputError, match=r"obs differ between leads.*--issue-time time"):
        hindcast(aligned.rename(init="time"))
    shared_axis = data.assign(obs=data["obs"][1:-1].rename(time="init")).drop_vars("time").rename(init="time")
    with pytest.raises(InputError, match="not clear which time 'time' is"):
        hindcast(shared_axis)
    looked_up = hindcast(shared_axis, issue_time="time").forecasts["obs"]
    np.testing.assert_array_equal(looked_up[1, :-2], shared_axis["obs"][2:])


@pytest.mark.parametrize("scheme", ["sliding", "adaptive"])
def test_a_model_matches_cells_by_their_coordinates(scheme, tmp_path):
    data = grid()
    data["obs"][47:, 2] = np.nan  # so that the blocks end at different times
    past, new = data.isel(time=slice(45)), data.isel(time=slice(45, None))
    jp.save(jp.labelled.fit(past, scheme=scheme), tmp_path / "model")
    model = jp.load(tmp_path / "model")
    table = jp.labelled.predict(
        jp.labelled.fit(as_table(past), scheme=scheme, by=["lat", "lon"]), as_table(new)
    )
    moved = new.isel(lat=[2, 0, 1]).assign_coords(lon=new["lon"].astype("float32"))
    result = jp.labelled.predict(model, moved)
    expected = table.forecasts.set_index(["time", "lat", "lon"])["q95"].to_xarray()
    np.testing.assert_allclose(result.forecasts["q95"].sortby("lat"), expected, atol=1e-7, equal_nan=True)
    assert result.statuses["masked"] == 15
    assert result.model.until == table.model.until

    later = as_table(data.assign_coords(time=data["time"] + 60 * DAY).isel(time=[0]))
    ours, theirs = (jp.labelled.predict(each.model, later).forecasts for each in (result, table))
    pd.testing.assert_frame_equal(ours, theirs, atol=1e-7)
    with pytest.warns(UserWarning, match="no fit for the lead or group"):
        elsewhere = jp.labelled.predict(model, new.drop_vars("obs").assign_coords(lat=new["lat"] + 0.5))
    assert elsewhere.statuses.to_dict() == {"unknown_group": 180}


def test_stations_without_an_index_are_known_by_name():
    data = grid(1, 4).isel(lat=0, lon=[1, 2, 3]).rename(lon="site").drop_vars("site")
    data["station_name"] = "site", np.array([b"A ", b"00123", b"C"])
    model = jp.labelled.fit(data, scheme="sliding")
    assert model.fits.index.unique("station_name").tolist() == ["A", "00123", "C"]
    forward, backward = (
        jp.labelled.predict(model, data.isel(site=order)).forecasts for order in ([0, 1, 2], [2, 1, 0])
    )
    np.testing.assert_array_equal(forward["loc"], backward["loc"][:, ::-1])


def test_other_shapes_of_dataset_give_the_same_scores():
    data = grid().isel(lat=[1])
    expected = hindcast(data).summary
    moments = {"t_mean": data["t2m"].mean("member"), "t_sd": data["t2m"].std("member", ddof=1)}
    for shape in (
        data.stack(cell=["lat", "lon"]),
        data.drop_vars(["lat", "lon"]),
        data.drop_vars("t2m").assign({f"m{k}": data["t2m"][:, k] for k in range(3)}),
        data.drop_vars("t2m").assign(moments),
        data.rename(lon="station").stack(row=["time", "station"]).reset_index("row"),
        data.assign_coords(time=data["time"].dt.strftime("%Y%m%d").astype(int)),
    ):
        assert hindcast(shape).summary["crps"].iloc[1] == pytest.approx(expected["crps"].iloc[1])


@pytest.mark.parametrize("name", ["out.nc", "out.zarr", "out.csv", "out.parquet"])
def test_what_is_written_verifies_as_it_scored(name, tmp_path):
    by_issue_time().to_netcdf(tmp_path / "in.nc")
    result = hindcast(tmp_path / "in.nc", start="2020-01-20")
    result.write(tmp_path / name)
    again = jp.labelled.verify(tmp_path / name)
    pd.testing.assert_frame_equal(again.summary.iloc[1:], result.summary.iloc[1:])
    np.testing.assert_allclose(again.summary_by("step")["crps"], result.summary_by("step")["crps"])
    if name.endswith(".nc"):
        xr.testing.assert_identical(xr.load_dataset(tmp_path / name), result.forecasts)
        with pytest.raises(InputError, match="overwrite an input"):
            result.write(tmp_path / "in.nc")


def with_value(data, name, value):
    data[name][3, ..., 1, 2] = value
    return data


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda d: with_value(d, "obs", -999),
            r"time=2020-01-04.* lat=51.1 lon=9.3, variable 'obs': -999 looks like",
        ),
        (lambda d: with_value(d, "t2m", np.inf), r"variable 't2m\[0\]': inf is not a finite"),
        (lambda d: d.assign(obs=d["obs"] * np.nan), "every cell is masked"),
        (lambda d: d.assign(rain=d["t2m"]), "could be t2m, rain. Say which with --members"),
        (lambda d: d.drop_vars("lead"), "Give --lead"),
        (lambda d: d.isel(member=[0]), "two members or more"),
        (lambda d: d.isel(lat=[0, 1, 1]), "'lat' has the same value twice"),
        (lambda d: d.isel(time=[0, 1, 1]), "is also the time of"),
        (lambda d: d.assign(obs=d["obs"].rename(lat="y")), "obs need the same dimensions"),
        (
            lambda d: d.assign_coords(time=("time", range(40000, 40060), {"units": "days since 1850"})),
            "not dates",
        ),
        (lambda d: d.assign_coords(lead=((), 1, {"units": "pentads"})), "'pentads'"),
    ],
)
def test_a_doubtful_dataset_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        hindcast(change(grid()))


def test_declared_codes_mask_a_cell():
    data = grid()
    data["obs"] = data["obs"].fillna(-999)
    assert hindcast(data, missing=-999).statuses.loc["sliding", "masked"] == 60


def test_too_much_for_memory_is_refused_before_it_is_read():
    cells = limits.FORECASTS.most // 1000
    huge = xr.Dataset(
        {
            "obs": (("time", "cell"), np.broadcast_to(0.0, (1001, cells))),
            "fc": (("time", "cell", "member"), np.broadcast_to(0.0, (1001, cells, 2))),
        },
        {"time": pd.date_range("2020", periods=1001)},
    )
    with pytest.raises(InputError, match=r"past the limit of 50,000,000 forecasts.*\.zarr"):
        hindcast(huge, lead="24h")
