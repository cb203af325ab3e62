"""The commands. Each imports what it needs when it runs, so that `--help` is quick."""

import atexit
import gc
import sys
from typing import Annotated, Any

import typer

import jaxpost
from jaxpost.cli import _downscale, _storms
from jaxpost.cli import _options as options
from jaxpost.cli._console import guarded_console
from jaxpost.cli._runtime import on_terminal, running

app = typer.Typer(
    help="Turn raw weather forecasts into calibrated probabilities, and verify them.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.add_typer(_storms.app, name="storms")
app.add_typer(_downscale.app, name="downscale")


def _settings(arguments: dict[str, Any]) -> dict[str, Any]:
    """The options that were given and that `labelled` takes, under the same names."""
    own = ("file", "strict", "model", "output", "updated_model", "report", "scheduler", "as_json", "inputs")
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
    file: options.Files,
    scheduler: options.Scheduler = None,
    schemes: options.Schemes = None,
    family: options.Family = "normal",
    lower: options.Lower = None,
    upper: options.Upper = None,
    transform: options.Transform = None,
    loss: options.Loss = "log",
    min_rows: options.MinRows = 10,
    seed: options.Seed = 0,
    keep_gross_errors: options.KeepGross = False,
    start: options.Start = None,
    withhold: options.Withhold = 0,
    level: options.Level = 0.9,
    quantiles: options.Quantiles = None,
    thresholds: options.Thresholds = None,
    split: options.Split = None,
    area_weights: options.AreaWeights = False,
    explain: options.Explain = False,
    ensemble: options.Ensemble = 0,
    join: options.Join = None,
    output: options.Output = None,
    report: options.Report = None,
    as_json: options.Json = False,
    **inputs: Any,
) -> None:
    """Forecast each row of an archive from its past, and compare the schemes with the raw forecast."""
    settings = _settings(locals())
    from jaxpost.cli._files import check_paths, finish_scores, obs_paths, subject_of, working_on
    from jaxpost.labelled._schemes import ONLY_IN_THE_REPORT

    if report is not None and not explain:
        settings["explain"] = ONLY_IN_THE_REPORT
    with running():
        check_paths(file, output, report, *obs_paths(settings))
        with working_on(file, scheduler) as data:
            result = jaxpost.labelled.hindcast(data, **settings, progress=on_terminal())
            if output is not None:
                result.write(output)
            _ = result.summary
        finish_scores(result, subject_of(file), level, report, as_json)


@app.command()
@options.with_input_options
def verify(
    file: options.Files,
    pool: Annotated[list[str] | None, typer.Option("--pool", hidden=True)] = None,
    scheduler: options.Scheduler = None,
    start: options.ScoreFrom = None,
    level: options.Level = 0.9,
    thresholds: options.ScoredThresholds = None,
    split: options.Split = None,
    area_weights: options.AreaWeights = False,
    scenarios: options.Scenarios = False,
    report: options.Report = None,
    as_json: options.Json = False,
    **inputs: Any,
) -> None:
    """Score one forecast in any form, or the forecasts that `hindcast` or `predict` wrote."""
    settings = _settings(locals())
    # Nothing is fitted, so --pool is --by, and the options of a hindcast can be pasted.
    settings["by"] = [*settings.get("by", []), *settings.pop("pool", [])]
    from jaxpost.cli._files import check_paths, finish_scores, obs_paths, subject_of, working_on

    with running():
        check_paths(file, None, report, *obs_paths(settings))
        with working_on(file, scheduler) as data:
            result = jaxpost.labelled.verify(data, **settings, progress=on_terminal())
            _ = result.summary
        finish_scores(result, subject_of(file), level, report, as_json)


@app.command()
@options.with_input_options
def compare(
    systems: options.Systems,
    thresholds: options.ScoredThresholds = None,
    split: options.Split = None,
    area_weights: options.AreaWeights = False,
    start: options.ScoreFrom = None,
    output: options.Card = None,
    report: options.Report = None,
    as_json: options.Json = False,
    **inputs: Any,
) -> None:
    """Score several systems on the cases that they share, each against the first.

    An option on the data applies to each file that it suits, or to one system as in --members old='m*'.
    """
    settings = _settings(locals())
    from jaxpost.cli._compare import run_comparison

    with running():
        run_comparison(settings.pop("systems"), settings, output, report, as_json)


@app.command()
@options.with_input_options
def fit(
    file: options.Files,
    output: options.ModelOutput,
    scheduler: options.Scheduler = None,
    scheme: options.Scheme = "adaptive",
    family: options.Family = "normal",
    lower: options.Lower = None,
    upper: options.Upper = None,
    transform: options.Transform = None,
    loss: options.Loss = "log",
    min_rows: options.MinRows = 10,
    seed: options.Seed = 0,
    keep_gross_errors: options.KeepGross = False,
    join: options.LearntJoin = None,
    until: options.Until = None,
    start: options.PathStart = None,
    **inputs: Any,
) -> None:
    """Fit an archive, and save the model for `jaxpost predict`."""
    settings = _settings(locals())
    from jaxpost.cli._files import check_model_path, locked, obs_paths, working_on
    from jaxpost.cli._printing import print_fit

    with running():
        check_model_path(output, *file, *obs_paths(settings))
        with working_on(file, scheduler) as data:
            model = jaxpost.labelled.fit(data, **settings, progress=on_terminal()).compute()
        with locked(output):
            jaxpost.save(model, output)
        print_fit(model, output)


@app.command()
@options.with_input_options
def predict(
    model: options.Model,
    file: options.Files,
    output: options.Forecasts,
    quantiles: options.Quantiles = None,
    thresholds: options.Thresholds = None,
    explain: options.Explain = False,
    ensemble: options.Ensemble = 0,
    join: options.Join = None,
    seed: options.Seed = 0,
    updated_model: options.UpdatedModel = None,
    strict: options.Strict = False,
    keep_gross_errors: options.KeepGross = False,
    scheduler: options.Scheduler = None,
    **inputs: Any,
) -> None:
    """Calibrate new forecasts with a saved model. Any obs update its running errors."""
    settings = _settings(locals())
    from jaxpost.cli._files import check_model_path, check_paths, load_model, locked, obs_paths, working_on
    from jaxpost.cli._printing import print_prediction
    from jaxpost.labelled import Model
    from jaxpost.labelled._intake import in_words

    with running():
        check_paths(file, output, None, model, *obs_paths(settings))
        if updated_model is not None:
            check_model_path(updated_model, *file, *obs_paths(settings), output)
        with locked(updated_model):
            fitted = load_model(model, Model)
            with working_on(file, scheduler) as data:
                result = jaxpost.labelled.predict(fitted, data, **settings, progress=on_terminal())
                result.write(output)
            if updated_model is not None:
                jaxpost.save(result.model, updated_model)
        print_prediction(result, output)
        print(f"note: {in_words(result.obs_counts)}", file=sys.stderr)
        if strict and result._without_forecast:
            print(f"error: {result._without_forecast} rows have no forecast.", file=sys.stderr)
            raise typer.Exit(3)


@app.command()
def demo(output: options.Output = None, report: options.Report = None, as_json: options.Json = False) -> None:
    """Run a hindcast on a simulated network with a seasonal bias and a change of weather model."""
    from jaxpost.cli._demo import run_demo

    with running():
        run_demo(output, report, as_json)


def _with_each_obs_flagged(arguments: list[str]) -> list[str]:
    """A shell turns `FILE --observations obs*.csv` into several paths, and all of those are obs."""
    files = 2 if arguments[:1] == ["predict"] else 1
    if any(each.startswith("-") for each in arguments[: 1 + files]):
        return arguments  # FILE comes later, and may be such a path
    flagged: list[str] = []
    for each in arguments:
        is_system = arguments[0] == "compare" and "=" in each
        is_further = flagged[-2:-1] == ["--observations"] and not each.startswith("-") and not is_system
        flagged += ["--observations", each] if is_further else [each]
    return flagged


def main() -> None:
    # Imports and tracing make many objects and little garbage, so collecting is most of a second lost.
    gc.set_threshold(500_000)
    atexit.register(gc.freeze)
    arguments = _with_each_obs_flagged(sys.argv[1:])
    with guarded_console():
        # A pattern of members is not one of files.
        app(arguments, prog_name="jaxpost", windows_expand_args=False)
