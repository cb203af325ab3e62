"""The commands. Each imports what it needs when it runs, so that `--help` is quick."""

import atexit
import gc
from typing import Annotated, Any

import typer

import jaxpost
from jaxpost.cli import _options as options
from jaxpost.cli._runtime import on_terminal, running

app = typer.Typer(
    help="Turn raw weather forecasts into calibrated probabilities, and verify them.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _settings(arguments: dict[str, Any]) -> dict[str, Any]:
    """The options that were given and that `labelled` takes, under the same names."""
    own = ("file", "model", "output", "updated_model", "report", "scheduler", "as_json", "inputs")
    arguments = arguments | arguments["inputs"]
    return {name: value for name, value in arguments.items() if name not in own and value is not None}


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
@options.with_input_options
def hindcast(
    file: options.File,
    scheduler: options.Scheduler = None,
    schemes: options.Schemes = None,
    family: options.Family = "normal",
    lower: options.Lower = None,
    upper: options.Upper = None,
    transform: options.Transform = None,
    loss: options.Loss = "log",
    min_rows: options.MinRows = 10,
    keep_gross_errors: options.KeepGross = False,
    start: options.Start = None,
    level: options.Level = 0.9,
    quantiles: options.Quantiles = None,
    thresholds: options.Thresholds = None,
    output: options.Output = None,
    report: options.Report = None,
    as_json: options.Json = False,
    **inputs: Any,
) -> None:
    """Forecast each row of an archive from its past, and compare the schemes with the raw forecast."""
    settings = _settings(locals())
    from jaxpost.cli._files import check_paths, finish_scores, working_on

    with running():
        check_paths(file, output, report)
        with working_on(file, scheduler) as data:
            result = jaxpost.labelled.hindcast(data, **settings, progress=on_terminal())
            if output is not None:
                result.write(output)
            _ = result.summary
        finish_scores(result, file.name, level, report, as_json)


@app.command()
@options.with_input_options
def verify(
    file: options.File,
    pool: Annotated[list[str] | None, typer.Option("--pool", hidden=True)] = None,
    scheduler: options.Scheduler = None,
    start: options.ScoreFrom = None,
    level: options.Level = 0.9,
    report: options.Report = None,
    as_json: options.Json = False,
    **inputs: Any,
) -> None:
    """Score a raw forecast, or the forecasts that `hindcast` or `predict` wrote."""
    settings = _settings(locals())
    # Nothing is fitted, so --pool is --by, and the options of a hindcast can be pasted.
    settings["by"] = [*settings.get("by", []), *settings.pop("pool", [])]
    from jaxpost.cli._files import check_paths, finish_scores, working_on

    with running():
        check_paths(file, None, report)
        with working_on(file, scheduler) as data:
            result = jaxpost.labelled.verify(data, **settings, progress=on_terminal())
            _ = result.summary
        finish_scores(result, file.name, level, report, as_json)


@app.command()
@options.with_input_options
def fit(
    file: options.File,
    output: options.ModelOutput,
    scheduler: options.Scheduler = None,
    scheme: options.Scheme = "adaptive",
    family: options.Family = "normal",
    lower: options.Lower = None,
    upper: options.Upper = None,
    transform: options.Transform = None,
    loss: options.Loss = "log",
    min_rows: options.MinRows = 10,
    keep_gross_errors: options.KeepGross = False,
    until: options.Until = None,
    start: options.PathStart = None,
    **inputs: Any,
) -> None:
    """Fit an archive, and save the model for `jaxpost predict`."""
    settings = _settings(locals())
    from jaxpost._io.output import check_output
    from jaxpost.cli._files import working_on
    from jaxpost.cli._printing import print_fit

    with running():
        check_output(output, file)
        with working_on(file, scheduler) as data:
            model = jaxpost.labelled.fit(data, **settings, progress=on_terminal()).compute()
        jaxpost.save(model, output)
        print_fit(model, output)


@app.command()
@options.with_input_options
def predict(
    model: options.Model,
    file: options.File,
    output: options.Forecasts,
    quantiles: options.Quantiles = None,
    thresholds: options.Thresholds = None,
    ensemble: options.Ensemble = 0,
    updated_model: options.UpdatedModel = None,
    scheduler: options.Scheduler = None,
    **inputs: Any,
) -> None:
    """Calibrate new forecasts with a saved model. Rows that have an obs update its running errors."""
    settings = _settings(locals())
    from jaxpost._io.output import check_output
    from jaxpost.cli._files import check_paths, working_on
    from jaxpost.cli._printing import print_prediction
    from jaxpost.labelled import InputError, Model

    with running():
        check_paths(file, output, None, model)
        if updated_model is not None:
            check_output(updated_model, file, output)
        fitted = jaxpost.load(model)
        if not isinstance(fitted, Model):
            raise InputError(f"{model}: this is a fit of arrays, which knows no columns. Use `jaxpost fit`.")
        with working_on(file, scheduler) as data:
            result = jaxpost.labelled.predict(fitted, data, **settings, progress=on_terminal())
            result.write(output)
        if updated_model is not None:
            jaxpost.save(result.model, updated_model)
        print_prediction(result, output)


@app.command()
def demo(output: options.Output = None, report: options.Report = None, as_json: options.Json = False) -> None:
    """Run a hindcast on a simulated network with a seasonal bias and a change of weather model."""
    from jaxpost.cli._demo import run_demo

    with running():
        run_demo(output, report, as_json)


def main() -> None:
    # Imports and tracing make many objects and little garbage, so collecting is most of a second lost.
    gc.set_threshold(500_000)
    atexit.register(gc.freeze)
    app(prog_name="jaxpost", windows_expand_args=False)  # a pattern of members is no pattern of files
