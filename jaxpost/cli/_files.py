"""What the commands do with their files: check the paths first, open the input, and write the report."""

import contextlib
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxpost._io.extras import is_installed
from jaxpost._io.formats import GRID_FORMATS, format_of
from jaxpost._io.opening import InBlocks
from jaxpost._io.output import check_forecast_output, check_model_output, check_report_output, writing
from jaxpost._io.several.paths import expanded
from jaxpost._runtime.files import is_stream
from jaxpost._runtime.records import BY_CLASS
from jaxpost._runtime.threads import cores
from jaxpost.cli._printing import print_scores
from jaxpost.labelled import InputError, Verification, load

_SECONDS_TO_WAIT = 1800
_COMMANDS = {
    "labelled.Model": "jaxpost",
    "labelled.storms.Model": "jaxpost storms",
    "labelled.downscale.Model": "jaxpost downscale",
}


def _is_grid(files: Sequence[Path]) -> bool:
    return bool(files) and format_of(expanded(list(files), say=False)[0]) in GRID_FORMATS


def obs_paths(settings: Mapping[str, Any]) -> list[Path]:
    return list(map(Path, settings.get("observations", ())))


def subject_of(files: Sequence[Path]) -> str:
    """What a report is said to be of."""
    return (files[0].name or str(files[0])) + f" and {len(files) - 1} more" * (len(files) > 1)


def _at_risk(output: Path, inputs: Sequence[Path]) -> list[Path]:
    """The inputs that an output may overlap: each folder that was given, and the same file by any name."""
    found = [each for each in inputs if each.is_dir() or each.name == output.name]
    if output.exists():
        for each in inputs:
            with contextlib.suppress(InputError):  # it is reported when the input is read
                found += [
                    file for file in expanded(each, say=False) if file.exists() and file.samefile(output)
                ]
    return found


def check_paths(files: Sequence[Path], output: Path | None, report: Path | None, *inputs: Path) -> None:
    taken = [*files, *inputs]
    if output is not None:
        check_forecast_output(output, _is_grid(files), *_at_risk(output, taken))
        taken.append(output)
    if report is not None:
        check_report_output(report, *_at_risk(report, taken))


def check_model_path(model: Path, *inputs: Path) -> None:
    check_model_output(model, *_at_risk(model, inputs))


def load_model(path: Path, kind: type) -> Any:
    """A model of another kind is refused, with the command that takes it."""
    model = load(path)
    if isinstance(model, kind):
        return model
    wanted, found = (_COMMANDS.get(BY_CLASS[each].name) for each in (kind, type(model)))
    if found is None:
        raise InputError(f"{path}: this is a fit of arrays, which knows no columns. Use `{wanted} fit`.")
    raise InputError(f"{path}: `{found} fit` wrote this model. Use it with `{found} predict`.")


@contextlib.contextmanager
def locked(model: Path | None) -> Iterator[None]:
    """Runs that write one model take turns, so that each starts from what the last one saved."""
    if model is None or is_stream(model):
        yield
        return
    import filelock

    target = model.resolve()
    lock = filelock.FileLock(target.with_name(f".{target.name[:100]}.lock"), mode=0o666)
    try:
        with writing(model):
            try:
                lock.acquire(timeout=1)
            except filelock.Timeout:
                print(f"note: another run is writing {model}. This one waits for it.", file=sys.stderr)
                with contextlib.suppress(filelock.Timeout):
                    lock.acquire(timeout=_SECONDS_TO_WAIT)
        if not lock.is_locked:
            raise InputError(
                f"{model}: another run has held it for half an hour. Nothing was done: run this again."
            )
        yield
    finally:
        lock.release()


@contextlib.contextmanager
def working_on(files: Sequence[Path], scheduler: str | None) -> Iterator[Any]:
    """The data to pass to `labelled`. A lazy result must be computed inside."""
    with contextlib.ExitStack() as stack:
        if scheduler is not None:
            from jaxpost.labelled._grids.cluster import on_cluster

            if not _is_grid(files):
                raise InputError(
                    f"{files[0]}: --scheduler runs NetCDF and Zarr grids. For a table, leave it out."
                )
            stack.enter_context(on_cluster(scheduler))
        elif _is_grid(files) and is_installed("dask"):
            import dask

            # Dask's own settings may name a cluster, and only --scheduler connects to one.
            stack.enter_context(dask.config.set(scheduler="threads", num_workers=cores()))
        yield InBlocks(list(files))


def finish_scores(
    result: Verification, subject: str, level: float, report: Path | None, as_json: bool
) -> None:
    if report is not None:
        from jaxpost.cli._report import page
        from jaxpost.cli._report.markup import write_report

        write_report(page(result, subject, level), report)
    print_scores(result, level, as_json)
