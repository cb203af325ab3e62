import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxpost as jp
from jaxpost._io.grids import plan, store
from jaxpost.labelled import InputError
from tests.labelled.grids import by_issue_time, grid


@pytest.fixture(autouse=True)
def _small_blocks(monkeypatch):
    monkeypatch.setattr(plan, "VALUES_PER_BLOCK", 30_000)


def forbidden(*_, **__):
    raise AssertionError("something was computed")


def saved(data, path, **chunks):
    data.chunk(chunks).to_zarr(path, zarr_format=2)
    return path


@pytest.mark.parametrize("stored", [False, True])
def test_the_calls_are_lazy_and_give_the_numbers_of_arrays_in_memory(stored, tmp_path):
    data = by_issue_time()
    lazy = saved(data, tmp_path / "in.zarr", lat=1, lon=3) if stored else data.chunk(init=20, time=25, lon=3)

    def calls(source):
        model = jp.labelled.fit(source, scheme="sliding")
        results = (
            jp.labelled.hindcast(source, schemes="sliding"),
            jp.labelled.predict(model, source, ensemble=2),
        )
        return model, *results, *(result.forecasts for result in results)

    with dask.config.set(scheduler=forbidden):
        model, hindcast, prediction, *forecasts = calls(lazy)
    expected = calls(data)
    assert all(each["loc"].data.npartitions > 3 for each in forecasts)
    for ours, theirs in zip(forecasts, expected[3:], strict=True):
        xr.testing.assert_identical(ours.compute(), theirs)
    pd.testing.assert_frame_equal(model.fits.sort_index(), expected[0].fits.sort_index())
    pd.testing.assert_frame_equal(hindcast.summary, expected[1].summary)
    pd.testing.assert_series_equal(prediction.statuses, expected[2].statuses)


def test_one_pass_writes_the_store_and_gives_the_summary(tmp_path):
    expected = jp.labelled.hindcast(grid(), schemes="sliding")
    result = jp.labelled.hindcast(xr.open_zarr(saved(grid(), tmp_path / "in.zarr", lat=1)), schemes="sliding")
    for _ in range(2):
        result.write(tmp_path / "out.zarr")
    with dask.config.set(scheduler=forbidden):
        pd.testing.assert_frame_equal(result.summary, expected.summary)
    written = xr.open_zarr(tmp_path / "out.zarr").compute()
    xr.testing.assert_equal(written, expected.forecasts)
    assert written["q05"].attrs == expected.forecasts["q05"].attrs
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.zarr", "out.zarr"]


def test_a_run_that_stops_midway_leaves_the_old_store_and_nothing_else(tmp_path, monkeypatch):
    path, written = saved(grid(seed=5), tmp_path / "out.zarr"), []

    def fail_at_the_second(*arguments, write=store.write_block):
        if written:
            raise OSError(28, "No space left on device")
        written.append(write(*arguments))

    monkeypatch.setattr(store, "write_block", fail_at_the_second)
    with dask.config.set(scheduler="synchronous"), pytest.raises(InputError, match="No space left"):
        jp.labelled.hindcast(grid().chunk(), schemes="sliding").write(path)
    assert list(tmp_path.iterdir()) == [path]
    xr.testing.assert_equal(xr.open_zarr(path).compute(), grid(seed=5))


def test_only_a_store_is_replaced(tmp_path):
    source = saved(grid(), tmp_path / "in.zarr")
    (tmp_path / "notes.zarr" / "mine").mkdir(parents=True)
    result = jp.labelled.hindcast(source, schemes="sliding")
    for path, message in [
        ("notes.zarr", "would be lost"),
        ("in.zarr", "an input"),
        ("in.zarr/obs/x.nc", "an input"),
    ]:
        with pytest.raises(InputError, match=message):
            result.write(tmp_path / path)


def test_a_damaged_chunk_is_named(tmp_path):
    source = saved(grid(), tmp_path / "in.zarr")
    next((source / "t2m").glob("0*")).write_bytes(b"damaged")
    with pytest.raises(InputError, match=r"in\.zarr: cannot be read"):
        jp.labelled.fit(source).compute()


def test_chunks_across_the_whole_grid_get_advice():
    with pytest.warns(UserWarning, match="chunks of all times and few cells"):
        jp.labelled.hindcast(grid(6, 8).chunk(time=1))


def test_blocks_cover_each_cell_once():
    data = grid(7, 5).chunk(lat=3, lon=2)
    status = jp.labelled.hindcast(data, schemes="sliding").forecasts["status"]
    assert np.count_nonzero(status.isel(time=-1) == jp.Status.OK) == 34
