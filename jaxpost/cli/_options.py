"""The options that commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer

_SCHEMES = "sliding, regularized, plus, smooth or adaptive"
_OUTPUTS = ".csv, .tsv, .csv.gz, .parquet, or for a grid .nc or .zarr"
_FAMILIES = (
    "normal, logistic, student, lognormal, zero_gamma, censored_normal, censored_logistic, "
    "truncated_normal or truncated_logistic"
)


def _column(flag: str, text: str, metavar: str = "COLUMN") -> Any:
    return typer.Option(
        flag,
        help=text,
        metavar=metavar,
        rich_help_panel="The data (usual names are found without these)",
        show_default=False,
    )


def _model(flag: str, text: str, metavar: str, **settings: Any) -> Any:
    return typer.Option(flag, help=text, metavar=metavar, rich_help_panel="The model", **settings)


def _result(flag: str, text: str, **settings: Any) -> Any:
    return typer.Option(flag, help=text, rich_help_panel="The results", **settings)


File = Annotated[Path, typer.Argument(metavar="FILE", help="A CSV, Excel, Parquet, NetCDF or Zarr file.")]
Model = Annotated[Path, typer.Argument(metavar="MODEL", help="A file that `jaxpost fit` wrote.")]
Obs = Annotated[str | None, _column("--obs", "The observations.")]
Time = Annotated[str | None, _column("--time", "The valid time.")]
IssueTime = Annotated[str | None, _column("--issue-time", "The issue time, in place of --time or --lead.")]
Lead = Annotated[
    str | None, _column("--lead", "The lead time, such as 24h or 2d, or a column of hours.", "LEAD")
]
Members = Annotated[
    str | None, _column("--members", "The members: a,b,c or a pattern such as 'm*'.", "COLUMNS")
]
MemberId = Annotated[
    str | None, _column("--member-id", "Tells the members apart, if --members is one column.")
]
Mean = Annotated[str | None, _column("--mean", "The ensemble's mean, in place of --members.")]
Sd = Annotated[str | None, _column("--sd", "The ensemble's standard deviation, with --mean.")]
By = Annotated[list[str] | None, _column("--by", "Fit each group of this column alone. Repeatable.")]
Pool = Annotated[list[str] | None, _column("--pool", "Fit the groups of this column together. Repeatable.")]
Missing = Annotated[
    list[str] | None, _column("--missing", "A value that means missing. Repeatable.", "VALUE")
]
DateOrder = Annotated[str | None, _column("--date-order", "For dates such as 01/02/2004.", "dmy|mdy")]
Encoding = Annotated[str | None, _column("--encoding", "For a file that is not Unicode.", "NAME")]
Sheet = Annotated[str | None, _column("--sheet", "For a workbook with several tables.", "NAME")]
Groups = Annotated[list[str] | None, _column("--by", "The stations or other groups. Repeatable.")]
Scheduler = Annotated[
    str | None,
    typer.Option("--scheduler", help="Run a grid on this dask.distributed cluster.", metavar="ADDRESS"),
]

Schemes = Annotated[
    list[str] | None,
    _model("--scheme", f"{_SCHEMES}. Repeatable.", "NAME", show_default="all"),
]
Family = Annotated[str, _model("--family", f"{_FAMILIES}.", "NAME")]
Scheme = Annotated[str, _model("--scheme", f"{_SCHEMES}.", "NAME")]
Lower = Annotated[
    float | None, _model("--lower", "Of a censored or truncated family.", "X", show_default="0")
]
Upper = Annotated[float | None, _model("--upper", "Of a censored or truncated family.", "X")]
Transform = Annotated[str | None, _model("--transform", "Fit the square roots of obs and members.", "sqrt")]
Until = Annotated[str | None, _model("--until", "Ignore later rows.", "DATE", show_default="the last obs")]
PathStart = Annotated[str | None, _model("--from", "Where the regularized scheme's path begins.", "DATE")]
Loss = Annotated[str, _model("--loss", "Fit by likelihood or by minimum CRPS.", "log|crps")]
MinRows = Annotated[int, _model("--min-rows", "The fewest rows to train on.", "N", min=1)]

Start = Annotated[
    str | None, _result("--from", "Forecast from this time on. Earlier rows train.", metavar="DATE")
]
ScoreFrom = Annotated[str | None, _result("--from", "Score from this time on.", metavar="DATE")]
Level = Annotated[float, _result("--level", "The probability of the interval in the table.", metavar="P")]
Quantiles = Annotated[
    list[float] | None,
    _result(
        "--quantile", "A quantile to write. Repeatable.", metavar="P", show_default="0.05 0.25 0.5 0.75 0.95"
    ),
]
Output = Annotated[Path | None, _result("--output", f"Write each forecast: {_OUTPUTS}.", metavar="OUT")]
Thresholds = Annotated[
    list[float] | None,
    _result("--threshold", "Write the probability of exceeding this. Repeatable.", metavar="X"),
]
Ensemble = Annotated[int, _result("--ensemble", "Write this many calibrated members.", metavar="N")]
Forecasts = Annotated[Path, _result("--output", f"The file to write: {_OUTPUTS}.", metavar="OUT")]
ModelOutput = Annotated[Path, _result("--output", "The model file to write.", metavar="MODEL")]
UpdatedModel = Annotated[
    Path | None,
    _result("--updated-model", "Save the model with its running errors updated.", metavar="MODEL"),
]
Report = Annotated[Path | None, _result("--report", "Write a report as one web page.", metavar="OUT.html")]
Json = Annotated[bool, _result("--json", "Print the summary as JSON.")]
