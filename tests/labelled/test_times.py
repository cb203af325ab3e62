"""Times and leads in every unit and calendar, against pandas and cftime."""

import logging

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import jaxpost as jp
from jaxpost._io.columns import Columns
from jaxpost._io.inference import Needs
from jaxpost._io.opening import open_source, with_roles
from jaxpost._io.row_times import read_times
from jaxpost.labelled import InputError

DAYS = pd.date_range("2024-01-01", periods=4)
DAY, HOUR = pd.Timedelta(days=1), pd.Timedelta(hours=1)


def table(**labels):
    frame = pd.DataFrame(labels)
    values = np.random.default_rng(0).normal(size=(len(frame), 3))
    return frame.assign(obs=values[:, 0], m1=values[:, 1], m2=values[:, 2])


def opened(data, needs=None, **roles):
    columns = Columns(**roles)
    return with_roles(open_source(data, columns, None), columns, needs or Needs())


def times_of(data, **roles):
    found = opened(data, **roles)
    return read_times(found.source, found.columns)[:2]


def times_in_predict(past, today):
    columns = opened(past).columns
    found = with_roles(open_source(today, columns, None), columns, Needs(obs=False, guess=False))
    return read_times(found.source, found.columns)[:2]


def assert_times(found, expected):
    np.testing.assert_array_equal(found, pd.DatetimeIndex(expected).to_numpy())


@given(st.integers(1975 * 366, 2030 * 365), st.sampled_from([0, 6, 12]), st.integers(1, 4))
def test_unix_seconds_and_dates_of_ten_digits_are_told_apart(day, hour, count):
    first = pd.Timestamp("1980") + (day - 1975 * 366) % (49 * 365) * DAY + hour * HOUR
    dates = pd.date_range(first, periods=count, unit="s")
    seconds = dates.astype("int64")
    for written in (seconds, seconds.astype(float), seconds.astype(str), dates.strftime("%Y%m%d%H")):
        assert_times(times_of(table(valid_time=written, lead=24))[0], dates)


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        (1761091200, "2025-10-22"),  # or 12 September 1761
        (1801011600, "2027-01-27 01:00"),  # or 16 January 1801
        (1761091200000, "2025-10-22"),
        (1761091337, "2025-10-22 00:02"),
        (1999010100, "1999-01-01"),
    ],
)
def test_one_number_that_could_be_read_in_two_ways(written, expected):
    assert_times(times_of(table(valid_time=[written], lead=24))[0], [expected])


@pytest.mark.parametrize(
    "written",
    [
        [2004022812, 2004022912, 2004023012],
        [2004023012],
        [1701311200, 1702011200],
        ["2025-10-21", "1761091200"],
    ],
)
def test_a_slip_in_a_date_is_not_taken_for_unix_time(written):
    with pytest.raises(InputError, match="is not a time"):
        times_of(table(valid_time=written, lead=24))


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("lead_seconds", 1209600),
        ("forecast_period", 1209600),
        ("lead (min)", 20160),
        ("lead_days", 14),
        ("leadWeeks", 2),
        ("weeks_ahead", 2),
    ],
)
def test_a_lead_of_two_weeks(name, count):
    assert_times(times_of(table(init=DAYS, **{name: count}), lead=name)[0], DAYS + 14 * DAY)


@pytest.mark.parametrize("valid", ["valid_time", "time"])
@pytest.mark.parametrize("unit", ["s", "min", "h", "D", "W"])
def test_the_two_times_show_the_unit_of_a_lead_in_fit_and_in_predict(valid, unit):
    count = 3600 if unit == "s" else 2
    lead = pd.Timedelta(count, unit)
    data = table(init=DAYS, lead=count, **{valid: DAYS + lead})
    for time, found in (times_of(data), times_in_predict(table(init=DAYS, lead=24), data)):
        assert_times(time, DAYS + lead)
        assert (found == lead).all()


@pytest.mark.parametrize(("fitted", "today"), [(86400, 24), (24, 86400), (86400, 86400)])
def test_seconds_and_hours_are_told_apart_in_predict(fitted, today):
    time, _ = times_in_predict(table(init=DAYS, lead=fitted), table(init=DAYS, lead=today))
    assert_times(time, DAYS + DAY)


def test_a_lead_whose_unit_is_in_doubt_is_never_read_in_silence():
    with pytest.raises(InputError, match="unit of 'lead' is not clear"):
        times_of(table(init=DAYS, lead=[1, 2, 1, 2]))
    with pytest.raises(InputError, match="counts in pentads"):
        times_of(table(init=DAYS, lead_pentads=1), lead="lead_pentads")
    for minutes in (1440, [30, 60, 90, 120]):
        with pytest.warns(UserWarning, match="read as hours"):
            times_of(table(init=DAYS, lead=minutes))
    assert_times(times_of(table(init=DAYS, forecast_period=86400), lead="24h")[0], DAYS + DAY)


def test_three_times_that_disagree():
    data = table(init=DAYS, lead=24, valid_time=DAYS + DAY * np.array([1, 1, 5, 1]))
    with pytest.raises(InputError, match=r"row 2, column 'init'.*'valid_time' less 'lead'.*2024-01-07"):
        times_of(data)
    for read in (
        lambda: times_of(data, issue_time="init", lead="lead"),
        lambda: times_of(data.rename(columns={"valid_time": "time"})),
        lambda: times_in_predict(table(init=DAYS, lead=24), data),
    ):
        with pytest.warns(UserWarning, match="in 1 rows, from row 2.*'init' plus 'lead'"):
            assert_times(read()[0], DAYS + DAY)
    with pytest.raises(InputError, match="less 'lead_days'"):
        times_of(table(init=DAYS, lead_days=24, valid_time=DAYS + DAY))


def test_a_third_time_that_leaves_out_the_hour_or_repeats_the_issue_is_no_contradiction():
    noon = DAYS + 12 * HOUR
    for labels in (
        {"init_date": DAYS, "valid_time": noon + DAY},
        {"init": noon, "date": DAYS + DAY},
        {"init": noon, "time": noon},
    ):
        assert_times(times_of(table(lead=24, **labels))[0], noon + DAY)


@given(st.dates(pd.Timestamp("1990").date(), pd.Timestamp("2030").date()), st.integers(0, 30))
def test_a_lead_in_months_follows_the_calendar(date, months):
    issued = pd.Timestamp(date) + 6 * HOUR
    time, lead = times_of(table(init=[issued], lead_months=months))
    assert_times(time, [issued + pd.DateOffset(months=months)])
    assert time[0] - lead[0] >= issued or date.day > 28  # so the obs of the day of issue count as known


@pytest.mark.parametrize("frequency", ["MS", "ME"])
def test_whole_months_are_one_series_in_fit_and_in_predict(frequency):
    dates = pd.date_range("2000", periods=30, freq=frequency)
    data = table(init=dates[:-1], valid_time=dates[1:])
    (lead,) = set(times_of(data)[1])
    assert set(times_of(data.assign(lead=(dates[1:] - dates[:-1]) / HOUR))[1]) == {lead}
    assert times_in_predict(data, data[2:3])[1] == lead
    daily = table(init=DAYS, valid_time=DAYS + 31 * DAY)
    assert times_in_predict(daily, daily[:1])[1] == 31 * DAY


def test_a_monthly_grid_keeps_its_issue_times_and_trains_on_every_earlier_month(tmp_path):
    issued = pd.date_range("2000", periods=30, freq="MS")
    values = np.random.default_rng(0).normal(size=(30, 2, 4))
    data = xr.Dataset(
        {"obs": (("init", "lead"), values[..., 0]), "t2m": (("init", "lead", "member"), values[..., 1:])},
        {"init": issued, "lead": ("lead", [1, 2], {"units": "months"})},
    )
    jp.labelled.hindcast(data, schemes=jp.emos.Sliding(2000)).write(tmp_path / "out.csv")
    written = pd.read_csv(tmp_path / "out.csv", parse_dates=["init", "valid_time"])
    for months, hours in ((1, 28 * 24), (2, 59 * 24)):
        rows = written[written["lead"] == hours]
        assert_times(rows["init"], issued)
        assert_times(rows["valid_time"], issued + pd.DateOffset(months=months))
        assert rows["training_rows"].tolist()[-3:] == [28 - months, 29 - months, 30 - months]


def test_months_that_cannot_be_one_series():
    with pytest.raises(InputError, match="not a whole number of months"):
        times_of(table(init=DAYS, lead_months=0.5))
    with pytest.raises(InputError, match="obs after their issue"):
        times_of(table(init=pd.date_range("2024", periods=40), lead_months=1))
    dates = pd.date_range("2000", periods=12, freq="MS")
    with pytest.warns(UserWarning, match="spans whole months"):
        times_of(table(init=dates[:-1], lead=dates[1:] - dates[:-1]))


def in_calendar(calendar, first, leads):
    """A perfect forecast of the number of the day."""
    dates = xr.date_range(first, periods=70, calendar=calendar, use_cftime=True)
    days = (np.arange(20)[:, None] + leads)[..., None] + np.zeros(2)
    return xr.Dataset(
        {"t2m": (("init", "lead", "member"), days), "obs": ("time", np.arange(70.0))},
        {"init": dates[:20], "lead": ("lead", leads, {"units": "days"}), "time": dates},
    )


@pytest.mark.parametrize(
    ("calendar", "first"), [("noleap", "2020-02-15"), ("360_day", "2021-03-20"), ("standard", "2020-02-15")]
)
def test_a_lead_is_added_in_the_calendar_of_the_file(calendar, first):
    layout = opened(in_calendar(calendar, first, [1, 45]), Needs(lead=False)).layout
    np.testing.assert_array_equal(layout.obs_index, np.arange(20)[:, None] + [1, 45])


def test_two_times_of_a_calendar_give_one_lead():
    dates = xr.date_range("2020-02-26", periods=6, calendar="noleap", use_cftime=True)
    for more in ({}, {"lead": 24}):
        time, lead = times_of(table(init=dates[:-1], valid_time=dates[1:], **more))
        assert (lead == DAY).all()
        assert_times(time[1:3], ["2020-02-28", "2020-03-01"])


def test_what_a_calendar_cannot_give_is_named():
    with pytest.raises(InputError, match="2021-02-29 00:00:00 of the 360_day calendar is not a real date"):
        opened(in_calendar("360_day", "2021-02-15", [1]))
    with pytest.warns(UserWarning, match="noleap calendar lacks"):
        opened(in_calendar("noleap", "2020-02-15", [5]))


def test_seconds_that_nothing_states_are_noted(caplog):
    with caplog.at_level(logging.INFO, "jaxpost"):
        times_of(table(init=DAYS, lead=86400))
    assert "lead is read as seconds" in caplog.text


def test_obs_that_were_made_at_another_time_get_a_warning():
    times_of(table(valid_time=DAYS, lead=24, obs_time=DAYS - HOUR / 6))
    with pytest.warns(UserWarning, match="in 4 rows.*'obs_time' is 2023-12-31"):
        times_of(table(valid_time=DAYS, lead=24, obs_time=DAYS - DAY))
