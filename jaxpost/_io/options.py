"""The options that say how to read the input, each declared once.

The command line makes its flags from these, and the functions of `labelled` take them as keywords of the
same names. Nothing heavy is imported, so that `--help` is quick.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

_JUDGES = ("verify", "compare")
_FINDS_ROLES = ("hindcast", "fit", *_JUDGES)
_TRAINS = ("hindcast", "fit")
_EVERY = (*_FINDS_ROLES, "predict")


def flag_of(name: str) -> str:
    return f"--{name.replace('_', '-')}"


class InputOption(NamedTuple):
    name: str
    commands: tuple[str, ...]
    metavar: str
    help: str
    repeats: bool = False

    @property
    def flag(self) -> str:
        return flag_of(self.name)


INPUT_OPTIONS = (
    InputOption(
        "observations", _EVERY, "FILE", "The obs, if kept apart: a file, pattern or folder. Repeatable.", True
    ),
    InputOption("obs", _FINDS_ROLES, "COLUMN", "The observations."),
    InputOption("time", _FINDS_ROLES, "COLUMN", "The valid time."),
    InputOption("issue_time", _FINDS_ROLES, "COLUMN", "The issue time, in place of --time or --lead."),
    InputOption("lead", _FINDS_ROLES, "LEAD", "The lead time, such as 24h or 2d, or a column of hours."),
    InputOption("members", _FINDS_ROLES, "COLUMNS", "The members: a,b,c or a pattern such as 'm*'."),
    InputOption("member_id", _FINDS_ROLES, "COLUMN", "Tells the members apart, if --members is one column."),
    InputOption("mean", _FINDS_ROLES, "COLUMN", "The ensemble's mean, in place of --members."),
    InputOption("sd", _FINDS_ROLES, "COLUMN", "The ensemble's standard deviation, with --mean."),
    InputOption("forecast", _FINDS_ROLES, "COLUMN", "One deterministic forecast, in place of --members."),
    InputOption(
        "predictors",
        _TRAINS,
        "COLUMNS",
        "Further inputs: a,b,c, or a pattern such as '*', which skips columns with another role. Repeatable.",
        repeats=True,
    ),
    InputOption(
        "other_members", _TRAINS, "COLUMNS", "Another weather model's members. Once for each model.", True
    ),
    InputOption("quantile_columns", _JUDGES, "COLUMNS", "Quantiles, each with its level in its name."),
    InputOption("probability_columns", _JUDGES, "COLUMNS", "Chances of exceeding the number in each name."),
    InputOption("parameter_columns", _JUDGES, "COLUMNS", "The parameters of --family, in its order."),
    InputOption("family", _JUDGES, "NAME", "The distribution that a file's location and scale are of."),
    InputOption("lower", _JUDGES, "X", "Where that distribution is censored or truncated below."),
    InputOption("upper", _JUDGES, "X", "Likewise above."),
    InputOption("transform", _JUDGES, "sqrt", "If that distribution is of the square root."),
    InputOption("by", _FINDS_ROLES, "COLUMN", "Treat each group of this column alone. Repeatable.", True),
    InputOption("pool", _TRAINS, "COLUMN", "Fit the groups of this column together. Repeatable.", True),
    InputOption("coords", _EVERY, "lon,lat[,alt]", "The columns that say where the stations are."),
    InputOption("missing", _EVERY, "VALUE", "A value that means missing. Repeatable.", True),
    InputOption("date_order", _EVERY, "dmy|mdy", "For dates such as 01/02/2004."),
    InputOption("encoding", _EVERY, "NAME", "For a file that is not Unicode."),
    InputOption("sheet", _EVERY, "NAME", "For a workbook with several tables."),
)
FLAGS = {option.name: option.flag for option in INPUT_OPTIONS}


def options_of(command: str) -> list[InputOption]:
    return [option for option in INPUT_OPTIONS if command in option.commands]


def input_options(command: str, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those among the `arguments` of a command's function. It must have a keyword for each."""
    return {option.name: arguments[option.name] for option in options_of(command)}
