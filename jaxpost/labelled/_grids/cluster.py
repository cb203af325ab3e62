"""Send Dask's work to a dask.distributed cluster that the user names."""

import contextlib
import importlib.metadata
from collections.abc import Iterator
from concurrent.futures import CancelledError

from jaxpost._io.extras import require
from jaxpost._io.source import InputError, cause

_SECONDS_TO_CONNECT, _SECONDS_FOR_A_WORKER = 10, 60


@contextlib.contextmanager
def on_cluster(address: str) -> Iterator[None]:
    require("dask", "--scheduler")
    import distributed

    subject = f"--scheduler {address}"
    # Given no address, a client would start a cluster of its own, or take one from its settings.
    if not address.strip():
        raise InputError("--scheduler needs an address, such as tcp://127.0.0.1:8786.")
    try:
        client = distributed.Client(address, timeout=_SECONDS_TO_CONNECT)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"{subject}: nothing answers ({cause(error)}). Give the address that `dask scheduler` prints."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_SECONDS_FOR_A_WORKER)
        except TimeoutError:
            raise InputError(
                f"{subject}: the cluster has no workers. Start some with `dask worker`."
            ) from None
        ours = importlib.metadata.version("jaxpost")
        for worker, theirs in client.run(importlib.metadata.version, "jaxpost", on_error="return").items():
            if theirs != ours and not isinstance(theirs, OSError):
                raise InputError(
                    f"{subject}: worker {worker} does not have jaxpost {ours}. Install it there."
                )
        try:
            yield
        except distributed.KilledWorker:
            raise InputError(
                f"{subject}: workers keep dying on one block. Give each 1 GB a thread or more."
            ) from None
        except CancelledError as error:
            raise InputError(
                f"{subject}: the cluster gave up the work ({cause(error)}). Run it again."
            ) from None
