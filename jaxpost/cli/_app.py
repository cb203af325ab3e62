"""The commands. Each imports what it needs when it runs, so that `--help` is quick."""

import atexit
import gc
from typing import Annotated

import typer

import jaxpost
from jaxpost.cli import _options as options
from jaxpost.cli._runtime import progress_bar, running

app = typer.Typer(
    help="Turn raw weather forecasts into calibrated probabilities, and verify them.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxpost {jaxpost.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
def hindcast(
    file: options.File,
    obs: options.Obs,
    time: options.Time,
    lead: options.Lead,
    members: options.Members = None,
    mean: options.Mean = None,
    sd: options.Sd = None,
    by: options.By = None,
    pool: options.Pool = None,
    missing: options.Missing = None,
    date_order: options.DateOrder = None,
    encoding: options.Encoding = None,
    schemes: options.Schemes = None,
    family: options.Family = "normal",
    loss: options.Loss = "log",
    min_rows: options.MinRows = 10,
    start: options.Start = None,
    level: options.Level = 0.9,
    quantiles: options.Quantiles = None,
    output: options.Output = None,
    as_json: options.Json = False,
) -> None:
    """Forecast each row of an archive from its past, and compare the schemes with the raw forecast."""
    from jaxpost.cli._report import print_hindcast
    from jaxpost.labelled._describe import QUANTILES
    from jaxpost.labelled._output import check_table_output, write_csv

    with running():
        if output is not None:
            check_table_output(output, file)
        with progress_bar() as progress:
            result = jaxpost.labelled.hindcast(
                file,
                obs=obs,
                time=time,
                lead=lead,
                members=members,
                mean=mean,
                sd=sd,
                by=by,
                pool=pool,
                schemes=schemes or None,
                family=family,
                loss=loss,
                start=start,
                level=level,
                quantiles=quantiles or QUANTILES,
                min_rows=min_rows,
                missing=missing or (),
                date_order=date_order,
                encoding=encoding,
                progress=progress,
            )
        if output is not None:
            write_csv(result.forecasts, output)
        print_hindcast(result, level, as_json)


@app.command()
def demo(output: options.Output = None, as_json: options.Json = False) -> None:
    """Run a hindcast on a simulated network with a seasonal bias and a change of weather model."""
    from jaxpost.cli._demo import run_demo

    with running():
        run_demo(output, as_json)


def main() -> None:
    # Imports and tracing make many objects and little garbage, so collecting is most of a second lost.
    gc.set_threshold(500_000)
    atexit.register(gc.freeze)
    app(prog_name="jaxpost")
