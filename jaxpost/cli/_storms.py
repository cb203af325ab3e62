"""The `storms` commands. Each imports what it needs when it runs."""

from pathlib import Path
from typing import Annotated, Any

import typer

import jaxpost
from jaxpost.cli import _options as options
from jaxpost.cli._runtime import on_terminal, running

app = typer.Typer(
    help="Turn a storm's rain forecast into probabilities, with errors learnt from past storms.",
    no_args_is_help=True,
)


def _data(flag: str, text: str, metavar: str = "COLUMN") -> Any:
    panel = "The data (usual names are found without these)"
    return typer.Option(flag, help=text, metavar=metavar, rich_help_panel=panel, show_default=False)


_Storm = Annotated[list[str] | None, _data("--storm", "Tells the storms apart. Repeatable.")]
_Forecast = Annotated[str | None, _data("--forecast", "The forecast rain.")]
_Obs = Annotated[str | None, _data("--obs", "The observed rain.")]
_Coords = Annotated[
    str | None, _data("--coords", "Where the pixels are, in degrees or in km.", "lon,lat|x,y")
]
_Missing = Annotated[list[str] | None, _data("--missing", "A value that means missing. Repeatable.", "VALUE")]
_Encoding = Annotated[str | None, _data("--encoding", "For a file that is not Unicode.", "NAME")]
_Sheet = Annotated[str | None, _data("--sheet", "For a workbook with several tables.", "NAME")]
_Seed = Annotated[int, options.model_option("--seed", "The same seed gives the same results.", "N", min=0)]
_Kind = Annotated[
    str,
    options.model_option("--model", "In the censored model, the ground may stay dry.", "censored|gaussian"),
]
_Model = Annotated[Path, typer.Argument(metavar="MODEL", help="A file that `jaxpost storms fit` wrote.")]
_Ensemble = Annotated[
    int, options.result_option("--ensemble", "Write this many whole fields of rain.", metavar="N")
]
_Basin = Annotated[
    str | None,
    options.result_option(
        "--basin", "Names each pixel's basin. Each basin's mean rain is forecast.", metavar="COLUMN"
    ),
]
_Draws = Annotated[
    int, options.result_option("--draws", "The fields that a basin's forecast comes from.", metavar="N")
]
_BasinOutput = Annotated[
    Path | None,
    options.result_option("--basin-output", "Write a table with a row for each basin.", metavar="OUT"),
]


def _given(arguments: dict[str, Any], *own: str) -> dict[str, Any]:
    """The options that were given and that `labelled.storms` takes, under the same names."""
    return {
        name: value
        for name, value in arguments.items()
        if name not in ("file", "output", *own) and value is not None
    }


@app.command()
def fit(
    file: options.Files,
    output: options.ModelOutput,
    model: _Kind = "censored",
    storm: _Storm = None,
    forecast: _Forecast = None,
    obs: _Obs = None,
    coords: _Coords = None,
    missing: _Missing = None,
    encoding: _Encoding = None,
    sheet: _Sheet = None,
    seed: _Seed = 0,
) -> None:
    """Fit past storms' forecasts and obs, and save the model for `jaxpost storms predict`."""
    settings = _given(locals())
    from jaxpost.cli._files import check_model_path, locked
    from jaxpost.cli._storm_summaries import print_fit

    with running():
        check_model_path(output, *file)
        fitted = jaxpost.labelled.storms.fit(file, **settings, progress=on_terminal())
        with locked(output):
            jaxpost.save(fitted, output)
        print_fit(fitted, output)


@app.command()
def predict(
    model: _Model,
    file: options.Files,
    output: options.Forecasts,
    quantiles: options.Quantiles = None,
    thresholds: options.Thresholds = None,
    ensemble: _Ensemble = 0,
    basin: _Basin = None,
    basin_output: _BasinOutput = None,
    draws: _Draws = 1000,
    report: options.Report = None,
    storm: _Storm = None,
    forecast: _Forecast = None,
    obs: _Obs = None,
    coords: _Coords = None,
    missing: _Missing = None,
    encoding: _Encoding = None,
    sheet: _Sheet = None,
    seed: _Seed = 0,
) -> None:
    """Turn new storms' forecasts into probabilities of rain, for each pixel and each basin."""
    settings = _given(locals(), "model", "report", "basin_output")
    from jaxpost._io.output import check_forecast_output, write_table
    from jaxpost.cli._files import check_paths, load_model, subject_of
    from jaxpost.cli._storm_summaries import print_prediction
    from jaxpost.labelled import InputError, storms

    with running():
        check_paths(file, output, report, model)
        if basin_output is not None:
            if basin is None:
                raise InputError("--basin-output needs --basin, the column that names each pixel's basin.")
            check_paths(file, basin_output, report, model, output)
            check_forecast_output(basin_output, False)
        fitted = load_model(model, storms.Model)
        result = storms.predict(fitted, file, **settings, progress=on_terminal())
        result.write(output)
        if basin_output is not None:
            write_table(result.basins.reset_index(), basin_output)
        if report is not None:
            from jaxpost.cli._report.markup import write_report
            from jaxpost.cli._report.storms import page

            write_report(page(result, subject_of(file)), report)
        print_prediction(result, output)
