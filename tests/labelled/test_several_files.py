"""However an archive is cut into files, it scores as the whole does."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpost as jp
from jaxpost._io.several import grids
from jaxpost.labelled import InputError
from tests.labelled.runs import archive, assert_scores, fields, forecast_table, obs_table, score_by_hand

FORECASTS, OBS = archive()
EXPECTED = score_by_hand(FORECASTS, OBS)
TABLE = forecast_table(FORECASTS).assign(time=lambda t: t["init"] + pd.to_timedelta(t["lead_hours"], "h"))
TABLE = TABLE.merge(obs_table(OBS)).drop(columns=["time", "lon", "lat"])


def daily(folder, table=TABLE, change=lambda day, rows: rows, **options):
    folder.mkdir(exist_ok=True)
    for day, (_, rows) in enumerate(table.groupby("init")):
        change(day, rows).to_csv(folder / f"{day}.csv", index=False, **options)
    return folder


def cut(dataset, *dims, as_scalars=True):
    return [
        dataset.isel({dim: k if as_scalars else [k] for dim, k in zip(dims, index, strict=True)})
        for index in itertools.product(*(range(dataset.sizes[dim]) for dim in dims))
    ]


def test_a_folder_a_pattern_and_a_list_are_one_table(tmp_path):
    folder = daily(tmp_path / "runs")
    (folder / "README.md").write_text("The runs.")
    (folder / ".0.csv.part").write_text("a draft")
    for data in (folder, str(folder / "*.csv"), [folder / "[0-2].csv", folder, folder / "3.csv"]):
        assert_scores(EXPECTED, data)


@pytest.mark.parametrize(
    "change",
    [
        lambda day, rows: rows.iloc[:, :: -1 if day % 2 else 1],
        lambda day, rows: rows.rename(columns=str.upper) if day == 3 else rows,
        lambda day, rows: rows.assign(wmo_id=" " + rows["wmo_id"]) if day else rows,
    ],
    ids=["order", "case", "spaces"],
)
def test_files_need_not_be_written_alike(tmp_path, change):
    assert_scores(EXPECTED, daily(tmp_path, change=change))


def test_files_may_differ_in_format_and_decimal_mark(tmp_path):
    first, second, third = (TABLE[TABLE["init"].dt.day % 3 == k] for k in range(3))
    first.to_csv(tmp_path / "a.csv", index=False, sep=";", decimal=",")
    second.to_parquet(tmp_path / "b.parquet")
    third.to_csv(tmp_path / "c.csv.gz", index=False)
    assert_scores(EXPECTED, tmp_path)


def test_a_file_that_lacks_a_member_is_named(tmp_path):
    folder = daily(tmp_path, change=lambda day, rows: rows.drop(columns="m2") if day == 4 else rows)
    without = FORECASTS.where((FORECASTS["number"] != 2) | (FORECASTS["init"] != FORECASTS["init"][4]))
    with pytest.warns(UserWarning, match=r"4\.csv lacks m2"):
        assert_scores(score_by_hand(without, OBS), folder)


@pytest.mark.parametrize("options", [{}, {"encoding": "utf-16"}], ids=["in one go", "one by one"])
def test_a_fault_is_reported_with_its_own_file_and_row(tmp_path, options):
    def spoil(day, rows):
        return rows.assign(m1=["1", "2", "warm", "4", "5", "6"]) if day == 2 else rows

    with pytest.raises(InputError, match=r"row 4 of .*2\.csv, column 'm1': 'warm'"):
        jp.labelled.verify(daily(tmp_path, change=spoil, **options))


def test_a_forecast_that_comes_again_with_its_obs_counts_once():
    assert_scores(EXPECTED, [TABLE.assign(obs=np.nan), TABLE, TABLE[:7].assign(obs=np.nan)])
    with pytest.raises(InputError, match="is also the time of"):
        jp.labelled.verify([TABLE, TABLE.assign(m0=TABLE["m0"] + 1)])


def test_the_files_names_can_tell_the_stations(tmp_path):
    for name, rows in TABLE.groupby("wmo_id"):
        rows.drop(columns="wmo_id").to_csv(tmp_path / f"{name}.csv", index=False)
    by_file = jp.labelled.verify(tmp_path, by="file").summary_by("file")
    np.testing.assert_array_equal(by_file, jp.labelled.verify(TABLE).summary_by("wmo_id"))


@pytest.mark.parametrize("as_scalars", [True, False])
@pytest.mark.parametrize(
    "dims", [["init"], ["init", "step"], ["number"], ["site"], ["step", "site"]], ids=str
)
def test_a_dataset_may_be_cut_along_any_dimension(dims, as_scalars):
    valid = FORECASTS.assign_coords(valid_time=FORECASTS["init"] + FORECASTS["step"])
    assert_scores(EXPECTED, cut(valid, *dims, as_scalars=as_scalars)[::-1], observations=cut(OBS, "time"))


@settings(max_examples=10)
@given(st.permutations(range(12)), st.integers(4, 12))
def test_any_of_the_runs_and_leads_may_be_absent(order, count):
    valid = FORECASTS.assign_coords(valid_time=FORECASTS["init"] + FORECASTS["step"])
    pieces, is_kept = cut(valid, "init", "step"), np.isin(np.arange(12), order[:count]).reshape(6, 2)
    expected = score_by_hand(FORECASTS.where(xr.DataArray(is_kept, dims=("init", "step"))), OBS)
    assert_scores(expected, [pieces[k] for k in order[:count]], observations=OBS)


def test_sites_are_lined_up_by_identifier_and_members_may_be_numbered_anew():
    runs = [
        run.isel(site=np.roll(range(3), day)[: 2 + day % 2]).assign_coords(number=run["number"] + 2 * day)
        for day, run in enumerate(cut(FORECASTS, "init"))
    ]
    runs = [run.assign_coords(site=range(run.sizes["site"])) for run in runs]
    is_kept = [np.isin(FORECASTS["wmo_id"], run["wmo_id"]) for run in runs]
    expected = score_by_hand(FORECASTS.where(xr.DataArray(is_kept, dims=("init", "site"))), OBS)
    assert_scores(expected, runs, observations=OBS)


def test_runs_that_each_have_their_own_valid_times_do_not_overlap():
    runs = [
        run.assign_coords(time=run["init"] + run["step"]).swap_dims(step="time").drop_vars("step")
        for run in cut(FORECASTS, "init")
    ]
    assert_scores(EXPECTED, runs, observations=OBS)
    assert_scores(EXPECTED, [piece for run in runs for piece in cut(run, "time")], observations=OBS)


def test_the_obs_may_be_one_more_variable_in_a_file_of_its_own():
    beside = OBS["t2m"].sel(time=FORECASTS["init"] + FORECASTS["step"]).drop_vars("time")
    assert_scores(EXPECTED, [*cut(FORECASTS, "init"), *cut(beside.to_dataset(name="obs"), "init")])


def test_files_in_other_units_and_other_longitudes_are_converted():
    forecasts, obs = fields()
    runs = cut(forecasts, "init")
    runs[2] = runs[2].assign(t2m=(runs[2]["t2m"] - 273.15).assign_attrs(units="degC"))
    runs[3] = runs[3].assign_coords(lon=(runs[3]["lon"] % 360).astype(np.float32)).sortby(["lon", "lat"])
    assert_scores(score_by_hand(forecasts, obs), runs, observations=obs)


@pytest.mark.parametrize("limit", [grids.BYTES_IN_MEMORY, 0], ids=["in memory", "block by block"])
def test_a_folder_of_netcdf_files_is_never_overwritten(tmp_path, monkeypatch, limit):
    monkeypatch.setattr(grids, "BYTES_IN_MEMORY", limit)
    forecasts, obs = fields(days=3)
    for day, run in enumerate(cut(forecasts, "init")):
        run.to_netcdf(tmp_path / f"{day}.nc", engine="h5netcdf")
    assert_scores(score_by_hand(forecasts, obs), tmp_path, observations=obs)
    result = jp.labelled.hindcast(tmp_path, observations=obs, schemes="sliding")
    with pytest.raises(InputError, match="would overwrite an input"):
        result.write(tmp_path / "2.nc")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([FORECASTS, FORECASTS + 1], "other values of 't2m' for the same time and place"),
        ([FORECASTS, FORECASTS.assign(t2m=FORECASTS["t2m"].assign_attrs(units="mm"))], "cannot be converted"),
        ([FORECASTS, TABLE], "only grids or only tables"),
        ("nothing/*.nc", "no file matches"),
        ([], "empty"),
    ],
)
def test_what_does_not_belong_together_is_refused(data, message):
    with pytest.raises(InputError, match=message):
        jp.labelled.verify(data, observations=OBS)


def test_a_maximum_among_minima_gets_a_warning():
    runs = cut(FORECASTS.assign(t2m=FORECASTS["t2m"].assign_attrs(cell_methods="time: minimum")), "init")
    runs[1] = runs[1].assign(t2m=runs[1]["t2m"].assign_attrs(cell_methods="time: maximum"))
    with pytest.warns(UserWarning, match="Dataset 2, 't2m': its statistic is maximum"):
        jp.labelled.verify(runs, observations=OBS)


@pytest.mark.parametrize(
    ("other", "doubt"),
    [
        (lambda run: run.assign_coords(height=100.0), "its height is 100"),
        (lambda run: run.assign_coords(lat=run["lat"] + 0.1), "Put them on one grid"),
    ],
)
def test_a_run_at_another_height_or_on_a_shifted_grid_gets_a_warning(other, doubt):
    field, analysis = fields()
    early, late = (field.isel(init=part).assign_coords(height=2.0) for part in (slice(-1), slice(-1, None)))
    with pytest.warns(UserWarning, match=f"{doubt}|Most forecasts") as found:
        jp.labelled.verify([early, other(late)], observations=analysis)
    assert doubt in str(found[0].message)
