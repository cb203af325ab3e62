"""The options that commands share."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from jaxpost._io.options import InputOption, options_of

_Command = TypeVar("_Command", bound=Callable[..., None])
_SCHEMES = "sliding, regularized, plus, smooth, adaptive, network or blend"
_OUTPUTS = ".csv, .tsv, .csv.gz, .parquet, or for a grid .nc or .zarr"
_FAMILIES = (
    "normal, logistic, student, lognormal, zero_gamma, shifted_gamma, censored_normal, censored_logistic, "
    "censored_gev, truncated_normal or truncated_logistic"
)


def _input_option(option: InputOption, for_each_system: bool) -> inspect.Parameter:
    flag = typer.Option(
        option.flag,
        help=option.help,
        metavar=option.metavar,
        rich_help_panel="The data (usual names are found without these)",
        show_default=False,
    )
    kind: Any = list[str] if option.repeats or for_each_system else str
    return inspect.Parameter(
        option.name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[kind | None, flag]
    )


def with_input_options(command: _Command) -> _Command:
    """Give a command a flag for each of its input options, after its files. It gets them as `**inputs`."""
    *own, _ = (
        each.replace(kind=each.KEYWORD_ONLY) for each in inspect.signature(command).parameters.values()
    )
    files = [each for each in own if each.default is each.empty]
    inputs = [_input_option(each, command.__name__ == "compare") for each in options_of(command.__name__)]
    every = [*files, *inputs, *own[len(files) :]]
    command.__signature__ = inspect.Signature(every)  # type: ignore[attr-defined]
    command.__annotations__ = {each.name: each.annotation for each in every}
    return command


def model_option(flag: str, text: str, metavar: str, **settings: Any) -> Any:
    return typer.Option(flag, help=text, metavar=metavar, rich_help_panel="The model", **settings)


def result_option(flag: str, text: str, **settings: Any) -> Any:
    return typer.Option(flag, help=text, rich_help_panel="The results", **settings)


Files = Annotated[
    list[Path],
    typer.Argument(
        metavar="FILE...",
        help="Text, Excel, Parquet, SQLite, NetCDF, Zarr or GRIB: files, a pattern or a folder.",
    ),
]
Model = Annotated[Path, typer.Argument(metavar="MODEL", help="A file that `jaxpost fit` wrote.")]
Scheduler = Annotated[
    str | None,
    typer.Option("--scheduler", help="Run a grid on this dask.distributed cluster.", metavar="ADDRESS"),
]

Schemes = Annotated[
    list[str] | None,
    model_option("--scheme", f"{_SCHEMES}. Repeatable.", "NAME", show_default="the first five"),
]
Family = Annotated[str, model_option("--family", f"{_FAMILIES}.", "NAME")]
Scheme = Annotated[str, model_option("--scheme", f"{_SCHEMES}.", "NAME")]
Lower = Annotated[
    float | None, model_option("--lower", "Of a censored or truncated family.", "X", show_default="0")
]
Upper = Annotated[float | None, model_option("--upper", "Of a censored or truncated family.", "X")]
Transform = Annotated[
    str | None, model_option("--transform", "Fit the square roots of obs and members.", "sqrt")
]
Until = Annotated[
    str | None, model_option("--until", "Ignore later rows.", "DATE", show_default="the last obs")
]
PathStart = Annotated[
    str | None, model_option("--from", "Where the regularized scheme's path begins.", "DATE")
]
Loss = Annotated[
    str,
    model_option(
        "--loss", "Fit by likelihood, by the CRPS, or by the CRPS above a threshold.", "log|crps|twcrps_20"
    ),
]
MinRows = Annotated[int, model_option("--min-rows", "The fewest rows to train on.", "N", min=1)]
Seed = Annotated[
    int,
    model_option("--seed", "For the network and --join. The same seed gives the same forecasts.", "N", min=0),
]
KeepGross = Annotated[
    bool,
    model_option("--keep-gross-errors", "Take every value as it is, without the check for gross errors.", ""),
]

Start = Annotated[
    str | None, result_option("--from", "Forecast from this time on. Earlier rows train.", metavar="DATE")
]
ScoreFrom = Annotated[str | None, result_option("--from", "Score from this time on.", metavar="DATE")]
Level = Annotated[
    float, result_option("--level", "The probability of the interval in the table.", metavar="P")
]
Quantiles = Annotated[
    list[float] | None,
    result_option(
        "--quantile", "A quantile to write. Repeatable.", metavar="P", show_default="0.05 0.25 0.5 0.75 0.95"
    ),
]
Output = Annotated[Path | None, result_option("--output", f"Write each forecast: {_OUTPUTS}.", metavar="OUT")]
Thresholds = Annotated[
    list[float] | None,
    result_option("--threshold", "Give the probability of exceeding this. Repeatable.", metavar="X"),
]
ScoredThresholds = Annotated[
    list[float] | None,
    result_option("--threshold", "Score the forecasts of values above this. Repeatable.", metavar="X"),
]
Split = Annotated[
    list[str] | None,
    result_option(
        "--split", "Score each group of lead, month, season, hour, year or a column.", metavar="a,b"
    ),
]
AreaWeights = Annotated[bool, result_option("--area-weights", "Weigh each cell of a grid by its area.")]
Card = Annotated[
    Path | None, result_option("--output", "Write the scorecard: .csv or .parquet.", metavar="CARD.csv")
]
Systems = Annotated[
    list[str],
    typer.Argument(
        metavar="NAME=FILE...",
        help="The first is the reference. FILE may be a pattern, a folder, climatology or persistence.",
    ),
]
Ensemble = Annotated[int, result_option("--ensemble", "Write this many calibrated members.", metavar="N")]
_JOINS = "ecc|schaake|gaussian"
Join = Annotated[
    str | None,
    result_option("--join", "Make each member one scenario across a run's leads and places.", metavar=_JOINS),
]
LearntJoin = Annotated[
    str | None, model_option("--join", "Learn how to join members into scenarios.", _JOINS)
]
Scenarios = Annotated[
    bool, result_option("--scenarios", "Score a raw ensemble's members as scenarios of whole runs.")
]
Forecasts = Annotated[Path, result_option("--output", f"The file to write: {_OUTPUTS}.", metavar="OUT")]
ModelOutput = Annotated[Path, result_option("--output", "The model file to write.", metavar="MODEL")]
UpdatedModel = Annotated[
    Path | None,
    result_option("--updated-model", "Save the model for the next run, with these obs.", metavar="MODEL"),
]
Explain = Annotated[bool, result_option("--explain", "Write what each input added to the raw forecast.")]
Withhold = Annotated[
    int,
    result_option("--withhold", "Forecast N sets of stations in turn, each without its obs.", metavar="N"),
]
Strict = Annotated[bool, result_option("--strict", "Exit with code 3 if a row has no forecast.")]
Report = Annotated[
    Path | None, result_option("--report", "Write a report as one web page.", metavar="OUT.html")
]
Json = Annotated[bool, result_option("--json", "Print the summary as JSON.")]
