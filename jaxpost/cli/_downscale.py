"""The `downscale` commands. Each imports what it needs when it runs."""

import shutil
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxpost
from jaxpost.cli import _options as options
from jaxpost.cli._runtime import on_terminal, running

app = typer.Typer(
    help="Forecast rain on a fine grid from coarse weather fields.",
    no_args_is_help=True,
)


def _option(panel: str, flag: str, text: str, metavar: str, default: str | bool = False) -> Any:
    return typer.Option(
        flag, help=text, metavar=metavar, rich_help_panel=f"The {panel}", show_default=default
    )


_File = Annotated[
    Path,
    typer.Argument(metavar="FILE", help="NetCDF or Zarr with coarse fields: a file, a pattern or a folder."),
]
_Rain = Annotated[
    str | None, _option("data", "--rain", "The variable of daily rain.", "NAME", "that on the finest grid")
]
_Observations = Annotated[
    Path | None, _option("data", "--observations", "The rain, if FILE lacks it.", "FILE")
]
_Missing = Annotated[
    list[str] | None, _option("data", "--missing", "A value that means missing. Repeatable.", "VALUE")
]


def _given(**settings: Any) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if value is not None}


def _load(path: Path) -> Any:
    from jaxpost.cli._files import load_model
    from jaxpost.labelled.downscale import Model

    return load_model(path, Model)


@app.command()
def fit(
    file: _File,
    output: options.ModelOutput,
    until: Annotated[str | None, _option("data", "--until", "The last day to train on.", "DATE")] = None,
    rain: _Rain = None,
    predictors: Annotated[
        str | None, _option("data", "--predictors", "The coarse variables.", "a,b,'c*'", "all")
    ] = None,
    static: Annotated[
        str | None,
        _option("data", "--static", "Variables with no time, such as height, or none.", "a,b", "all"),
    ] = None,
    observations: _Observations = None,
    grid: Annotated[
        Path | None, _option("data", "--grid", "The static fields, if FILE lacks them.", "FILE")
    ] = None,
    missing: _Missing = None,
    epochs: Annotated[
        int | None, _option("model", "--epochs", "Passes over the archive.", "N", "60, or 15 from a model")
    ] = None,
    networks: Annotated[
        int | None, _option("model", "--networks", "How many are averaged.", "N", "8")
    ] = None,
    seed: options.Seed = 0,
    start_from: Annotated[
        Path | None, _option("model", "--start-from", "Go on from this model, on any fine grid.", "MODEL")
    ] = None,
) -> None:
    """Train on coarse fields and fine daily rain. If it is stopped, the same command resumes."""
    from jaxpost._runtime.files import is_stream
    from jaxpost.cli._downscale_printing import print_fit
    from jaxpost.cli._files import check_model_path, locked

    settings = _given(until=until, rain=rain, predictors=predictors, static=static, missing=missing)
    files = _given(observations=observations, grid=grid)
    with running():
        check_model_path(output, file, *files.values())
        folder = None if is_stream(output) else output.with_name(f".{output.name[:100]}.checkpoints")
        with locked(output):
            model = jaxpost.labelled.downscale.fit(
                file,
                **settings,
                **files,
                epochs=epochs,
                networks=networks,
                seed=seed,
                start_from=None if start_from is None else _load(start_from),
                checkpoint=folder,
                progress=on_terminal(),
            )
            jaxpost.save(model, output)
            if folder is not None:
                shutil.rmtree(folder, ignore_errors=True)
        print_fit(model, output)


@app.command()
def predict(
    model: Annotated[
        Path, typer.Argument(metavar="MODEL", help="A file that `jaxpost downscale fit` wrote.")
    ],
    file: _File,
    output: Annotated[Path, _option("results", "--output", "The file to write: .nc or .zarr.", "OUT")],
    start: Annotated[str | None, _option("data", "--from", "The first day to forecast.", "DATE")] = None,
    until: Annotated[str | None, _option("data", "--until", "The last day to forecast.", "DATE")] = None,
    grid: Annotated[
        Path | None,
        _option("data", "--grid", "The fine grid, with its static fields.", "FILE", "FILE's, or the model's"),
    ] = None,
    rain: _Rain = None,
    observations: _Observations = None,
    missing: _Missing = None,
    quantiles: options.Quantiles = None,
    thresholds: options.Thresholds = None,
    ensemble: Annotated[int, _option("results", "--ensemble", "Write this many maps of each day.", "N")] = 0,
    seed: Annotated[
        int, _option("results", "--seed", "The same seed gives the same members.", "N", True)
    ] = 0,
    report: options.Report = None,
) -> None:
    """Forecast the rain in each fine cell, also on a new grid. Any observed rain is scored."""
    from jaxpost.cli._downscale_printing import print_prediction
    from jaxpost.cli._files import check_paths
    from jaxpost.labelled.downscale._prediction import check_grid_output

    settings = _given(
        start=start, until=until, rain=rain, missing=missing, quantiles=quantiles, thresholds=thresholds
    )
    files = _given(observations=observations, grid=grid)
    with running():
        check_grid_output(output)
        fitted = _load(model)
        result = jaxpost.labelled.downscale.predict(
            fitted, file, **settings, **files, ensemble=ensemble, seed=seed, progress=on_terminal()
        )
        check_paths([file], output, report, model, *files.values())
        result.write(output)
        if report is not None:
            from jaxpost.cli._report.downscale import page
            from jaxpost.cli._report.markup import write_report

            write_report(page(result, file.name or str(file)), report)
        print_prediction(result, output)
