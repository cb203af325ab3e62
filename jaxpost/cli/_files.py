"""What the commands do with their files: check the paths first, open the input, and write the report."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path

from jaxpost._io.extras import is_installed
from jaxpost._io.formats import GRID_ENGINES, format_of
from jaxpost._io.opening import InBlocks
from jaxpost._io.output import atomic, check_forecast_output, check_output
from jaxpost._runtime.threads import cores
from jaxpost.cli._printing import print_scores
from jaxpost.labelled import InputError, Verification


def _is_grid(file: Path | None) -> bool:
    return file is not None and format_of(file) in GRID_ENGINES


def check_paths(file: Path | None, output: Path | None, report: Path | None, *inputs: Path) -> None:
    taken = [*inputs] if file is None else [file, *inputs]
    if output is not None:
        check_forecast_output(output, _is_grid(file), *taken)
        taken.append(output)
    if report is not None:
        check_output(report, *taken)


@contextlib.contextmanager
def working_on(file: Path, scheduler: str | None) -> Iterator[InBlocks]:
    """The data to pass to `labelled`. A lazy result must be computed inside."""
    with contextlib.ExitStack() as stack:
        if scheduler is not None:
            from jaxpost.labelled._grids.cluster import on_cluster

            if not _is_grid(file):
                raise InputError(
                    f"{file}: --scheduler runs NetCDF and Zarr grids. For a table, leave it out."
                )
            stack.enter_context(on_cluster(scheduler))
        elif _is_grid(file) and is_installed("dask"):
            import dask

            # Dask's own settings may name a cluster, and only --scheduler connects to one.
            stack.enter_context(dask.config.set(scheduler="threads", num_workers=cores()))
        yield InBlocks(file)


def finish_scores(
    result: Verification, subject: str, level: float, report: Path | None, as_json: bool
) -> None:
    if report is not None:
        from jaxpost.cli._report import page

        content = page(result, subject, level).encode(errors="replace")
        with atomic(report) as file:
            file.write(content)
        print(f"Wrote the report to {report}.", file=sys.stderr)
    print_scores(result, level, as_json)
