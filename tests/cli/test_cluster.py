"""The command on a cluster of two worker processes, which the tests start on loopback."""

import os
import signal
import socket
import subprocess
import sys
import time

import distributed
import pytest
import xarray as xr

import jaxpost as jp
from tests.labelled.grids import grid

# The real plan, with less room, so that a small grid has many blocks.
COMMAND = """
import jaxpost.cli, jaxpost._io.grids.plan
jaxpost._io.grids.plan.VALUES_PER_BLOCK = 40_000
jaxpost.cli.main()
"""


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    path = tmp_path_factory.mktemp("grid") / "in.zarr"
    grid(12, 8).chunk(lat=1, lon=4).to_zarr(path, zarr_format=2)
    return path


@pytest.fixture(scope="module")
def client():
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        distributed.LocalCluster(**settings) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def midway(source, output, *options):
    """A running hindcast that has written some of its blocks."""
    arguments = ["hindcast", source, "--scheme", "sliding", "--output", output, *options]
    environment = {**os.environ, "XDG_CACHE_HOME": str(source.parent)}
    run = subprocess.Popen(
        [sys.executable, "-c", COMMAND, *arguments], env=environment, stdout=subprocess.DEVNULL
    )
    while len(list(output.parent.glob(".*.part/loc/0*"))) < 2:
        assert run.poll() is None
        time.sleep(0.005)
    return run


def test_two_workers_give_the_local_numbers_although_one_is_killed(client, source, tmp_path):
    workers = list(client.run(os.getpid).values())
    run = midway(source, tmp_path / "out.zarr", "--scheduler", client.scheduler.address)
    os.kill(workers[0], signal.SIGKILL)
    assert not (tmp_path / "out.zarr").exists()
    assert run.wait() == 0
    assert any(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
    local = jp.labelled.hindcast(xr.open_zarr(source).load(), schemes="sliding").forecasts
    xr.testing.assert_allclose(xr.open_zarr(tmp_path / "out.zarr").load(), local, rtol=1e-9)


def test_fit_and_predict_run_on_a_cluster(jaxpost, client, source, tmp_path):
    model, on_cluster = tmp_path / "model", ["--scheduler", client.scheduler.address]
    done = jaxpost(
        "fit", source, "--scheme", "sliding", "--until", "2020-02-20", "--output", model, *on_cluster
    )
    assert "Skipped 1 masked" in done.stdout
    data = xr.open_zarr(source)
    local = jp.labelled.predict(
        jp.labelled.fit(data.compute(), scheme="sliding", until="2020-02-20"), data.compute()
    )
    with client.as_current():
        remote = client.compute(jp.labelled.predict(jp.load(model), data).forecasts).result()
    xr.testing.assert_allclose(remote, local.forecasts, rtol=1e-9)


@pytest.mark.parametrize("how", [signal.SIGTERM, pytest.param(signal.SIGKILL, marks=pytest.mark.slow)])
def test_an_interrupted_run_leaves_no_output(source, tmp_path, how):
    run = midway(source, tmp_path / "out.zarr")
    run.send_signal(how)
    assert run.wait() != 0
    assert not (tmp_path / "out.zarr").exists()


def test_only_the_option_connects(jaxpost, source):
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"tcp://127.0.0.1:{server.getsockname()[1]}"
        assert (
            "raw"
            in jaxpost("verify", source, DASK_SCHEDULER_ADDRESS=address, DASK_SCHEDULER="distributed").stdout
        )
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


@pytest.mark.slow
def test_a_scheduler_that_does_not_answer_is_named(jaxpost, source):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        assert "nothing answers" in jaxpost("verify", source, "--scheduler", address, code=2).stderr
