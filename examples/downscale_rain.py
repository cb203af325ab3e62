"""From coarse weather fields to coherent rain ensembles: train the JGNM, fit the copula, and verify both.

    python examples/downscale_rain.py ../shared/data/iberia_winter.nc --test-from 1997-12-01 --output OUT.nc

Nothing is fitted or chosen on the days from --test-from on. With no file, it simulates one.
This shows the array functions, with the paper's network. For forecasts, `jaxpost downscale` is better.
"""

import argparse
import dataclasses
import importlib.util
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import xarray as xr
from rain_archive import simulate

import jaxpost as jp
from jaxpost.distributions import ZeroGamma
from jaxpost.labelled.downscale import Archive

LAYOUT = (
    "a NetCDF file with daily rain on (time, lat, lon), coarse fields on (time, lat_coarse, lon_coarse), "
    "and any static fields on (lat, lon)"
)
KERNEL = jp.spatial.Matern(0.5, nugget=True)
EPOCHS = jp.downscaling.Training().epochs
TINY = jp.downscaling.Architecture(channels=8, memory=4, heads=2, coarse_kernel=0, embedding=0, days=4)


def at_cells(forecast: ZeroGamma, cells: np.ndarray) -> ZeroGamma:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[:, cells], forecast)


def marginal_scores(obs: np.ndarray, forecasts: dict[str, ZeroGamma]) -> pd.DataFrame:
    scores = {name: np.asarray(jp.scores.crps(obs, forecast)) for name, forecast in forecasts.items()}
    obs = np.where(np.isfinite(sum(scores.values())), obs, np.nan)  # the cases that all forecast
    rows = {
        name: (
            scores[name][np.isfinite(obs)].mean(),
            *jp.diagnostics.median_error(obs.ravel(), jax.tree.map(np.ravel, forecast)),
        )
        for name, forecast in forecasts.items()
    }
    return pd.DataFrame(rows, ["CRPS", "RMSB", "MAB"], dtype=float).T


def joint_scores(obs: np.ndarray, ensembles: dict[str, np.ndarray], coords: np.ndarray) -> pd.DataFrame:
    """The variogram score is the paper's: of order 1, weighted by inverse distance."""
    distance, total, rows = np.asarray(jp.spatial.distances(coords, distance="chordal")), obs.sum(1), {}
    weights = np.divide(1, distance, out=np.zeros_like(distance), where=distance > 0)
    for name, members in ensembles.items():
        totals = members.sum(-1)
        low, high = np.quantile(totals, [0.05, 0.95], axis=1, method="weibull")
        rows[name] = {
            "energy": np.mean(jp.scores.energy(obs, members, fair=True)),
            "variogram": np.mean(jp.scores.variogram(obs, members, 1.0, weights)),
            "CRPS of the area's mean": np.mean(jp.scores.crps_ensemble(total, totals, fair=True))
            / len(coords),
            "its 90% interval holds": np.mean((low <= total) & (total <= high)),
        }
    return pd.DataFrame(rows, dtype=float).T


def draw(
    obs: np.ndarray, forecast: ZeroGamma, ensembles: dict[str, np.ndarray], coords: np.ndarray, stem: Path
) -> None:
    members, wet = ensembles["copula"], obs[obs > 0]
    day = np.nansum(obs if len(wet) else members[:, 0], 1).argmax()
    figures = {"members": jp.plots.member_maps(obs[day], members[day], coords)}
    if len(wet):
        fields = {"Observed": obs, "Copula": members, "Independent": ensembles["independent"]}
        figures |= {
            "roc": jp.plots.roc_by_threshold(obs, forecast, [0, *np.quantile(wet, [0.5, 0.9, 0.99])]).figure,
            "ranks": jp.plots.rank_histogram(obs, members.swapaxes(1, 2)).figure,
            "exceedance": jp.plots.exceedance_curve(obs, forecast, np.linspace(0, wet.max(), 25)).figure,
            "correlation": jp.plots.cross_correlation(fields, coords),
        }
    for name, figure in figures.items():
        figure.savefig(stem.with_name(f"{stem.name}_{name}.png"))


def write(obs: xr.DataArray, cells: np.ndarray, forecast: ZeroGamma, members: np.ndarray, path: Path) -> None:
    def on_grid(values: np.ndarray, **attributes: str) -> tuple:
        field = np.full((*values.shape[:-1], *cells.shape), np.nan, np.float32)
        field[..., cells] = values
        return ("time", *["member"] * (values.ndim - 2), *obs.dims[1:]), field, attributes

    units = {"units": obs.attrs["units"]} if "units" in obs.attrs else {}
    variables = {
        "p_wet": on_grid(forecast.p_wet, long_name="probability of rain"),
        "wet_mean": on_grid(forecast.wet_mean, long_name="mean rain, if it rains", **units),
        "dispersion": on_grid(forecast.dispersion, long_name="1 / shape of the gamma distribution"),
        "members": on_grid(members, long_name="rain", **units),
    }
    draft = path.with_name(f".{path.name}.part")
    xr.Dataset(variables, {**obs.coords, "member": np.arange(members.shape[1])}).to_netcdf(
        draft, engine="h5netcdf"
    )
    draft.replace(path)


def run(archive: Archive, options: argparse.Namespace) -> None:
    obs, coarse, time, grid = archive.obs.to_numpy(), archive.coarse, archive.time, archive.grid
    split = len(time) * 3 // 4 if options.test_from is None else np.searchsorted(time, options.test_from)
    if not 0 < split < len(time):
        raise ValueError(f"--test-from must lie after {time[0]!s:.10}, and be no later than {time[-1]!s:.10}")
    past, test = slice(split), slice(split, None)
    training = jp.downscaling.Training(epochs=options.epochs or (1 if options.quick else EPOCHS))
    keys, arguments = (
        jax.random.split(jax.random.key(options.seed), 4),
        (obs[past], coarse[past], time[past], grid),
    )
    model = jp.downscaling.fit(
        keys[0],
        *arguments,
        static=archive.static,
        architecture=TINY if options.quick else None,
        training=training,
        checkpoint=options.checkpoint,
        progress=True,
    )

    cells = np.isfinite(obs).any(0)  # the rest is sea
    coords, obs = grid.coords[cells.ravel()], obs[:, cells]
    # Errors on the days of training are too small, so the copula sees the later ones.
    held_out = slice(int(split * (1 - training.validation)), split)
    marginals = at_cells(jp.downscaling.predict(model, coarse[held_out], time[held_out]), cells)
    copula = jp.copula.fit(keys[1], obs[held_out], marginals, coords, kernel=KERNEL, distance="chordal")
    status = jp.Status(int(copula.status)).name
    print(f"Copula: range {copula.range:.0f} km, nugget {copula.nugget:.3f}, status {status}")
    forecast = at_cells(jp.downscaling.predict(model, coarse[test], time[test]), cells)
    independent = dataclasses.replace(copula, nugget=1.0)
    ensembles = {
        name: np.asarray(jp.copula.sample(key, fit, forecast, coords, options.members))
        for name, key, fit in (("copula", keys[2], copula), ("independent", keys[3], independent))
    }
    levels = np.random.default_rng(options.seed).random((options.members, len(obs[test]), 1), np.float32)
    ensembles["perfect dependence"] = np.asarray(forecast.quantile(levels)).swapaxes(0, 1)
    write(archive.obs[test], cells, forecast, ensembles["copula"], options.output)
    draw(obs[test], forecast, ensembles, coords, options.output.with_suffix(""))

    days = np.isfinite(forecast.p_wet).all(1) & np.isfinite(obs[test]).any(1)
    if days.any():
        forecasts = {"JGNM": forecast}
        if not options.no_baseline:
            glm = jp.downscaling.fit_glm(*arguments)
            forecasts["GLM"] = at_cells(jp.downscaling.predict(glm, coarse[test], time[test]), cells)
        print(
            f"{days.sum()} test days at {len(coords)} cells\n{marginal_scores(obs[test], forecasts).round(3)}"
        )
    if days.any() and (whole := np.flatnonzero(np.isfinite(obs[test][days]).all(0))).size:
        whole = whole[:: -(-len(whole) // 1000)]  # the variogram score's cost is the square of the cells
        complete = {name: members[days][..., whole] for name, members in ensembles.items()}
        print(joint_scores(obs[test][days][:, whole], complete, coords[whole]).round(3).to_string())
    print(f"Wrote {options.output}, and figures beside it")


def main() -> None:
    parser = argparse.ArgumentParser(description="Downscale coarse weather fields to rain ensembles.")
    parser.add_argument("file", nargs="?", type=Path, help=LAYOUT)
    parser.add_argument(
        "--test-from", type=np.datetime64, help="the first test day; by default a quarter is tested"
    )
    parser.add_argument("--output", type=Path, default=Path("downscaled.nc"), help="figures go beside it")
    parser.add_argument("--rain", help="the rain's variable, if several are on the fine grid")
    parser.add_argument("--members", type=int, default=50)
    parser.add_argument("--epochs", type=int)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--checkpoint", type=Path, help="a file from which an interrupted run resumes")
    parser.add_argument("--no-baseline", action="store_true", help="do not fit the GLM")
    parser.add_argument("--quick", action="store_true", help="a tiny network for one epoch, and no GLM")
    options = parser.parse_args()
    options.no_baseline |= options.quick
    if not all(map(importlib.util.find_spec, ("h5netcdf", "h5py"))):
        parser.error("NetCDF needs an extra. In jaxpost's folder, run: pip install '.[netcdf]'")
    if options.members < 2:
        parser.error("--members must be 2 or more")
    if not options.output.parent.is_dir() or options.output.is_dir():
        parser.error(f"--output must be a file in a folder that exists; got {options.output}")
    if options.file and options.output.resolve() == options.file.resolve():
        parser.error("--output would overwrite the input")
    try:
        data = options.file or simulate(300 if options.quick else 730)
        run(jp.labelled.downscale.read(data, rain=options.rain), options)
    except jp.labelled.InputError as error:
        parser.error(str(error))
    except (OSError, ValueError) as error:
        parser.error(f"{options.file}: {error}" if options.file else str(error))


if __name__ == "__main__":
    main()
