"""Rerun the application in Muschinski, Mayr, Simon and Zeileis, on Cholesky-based Gaussian regression.

The regression models, and the study of reordered leads, use FILE if it is given, with each year
left out in turn. Copula coupling needs members, so it runs on ten simulated leads.

    python examples/cholesky_regression.py [../shared/data/innsbruck_leads.csv] [--figures FOLDER]
"""

import argparse
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from lead_table import LAYOUT, SEASON, Archive, read, simulate

import jaxpost as jp
from jaxpost import multivariate

DAYS, REFERENCE = 1798, "constant correlation"


def models(order: int, quick: bool) -> dict[str, dict[str, Any]]:
    chosen: dict[str, dict[str, Any]] = {
        REFERENCE: {"kind": "constant", "dependence": ()},
        "basic": {"kind": "basic"},
        "modified": {},
        f"basic, order {order}": {"kind": "basic", "order": order},
        f"modified, order {order}": {"order": order},
        "AR(1)": {"kind": "ar1"},
        "independent": {"order": 0},
    }
    return dict(list(chosen.items())[:2]) if quick else chosen


def fit(archive: Archive, dependence: Any = SEASON, **settings: Any) -> multivariate.Fit:
    terms = archive.slopes("mean"), archive.slopes("logsd"), dependence
    fits = multivariate.fit(archive.obs, archive.data, *terms, **settings)
    if not fits.converged.all():
        raise SystemExit(f"A fit failed: {jp.Status(int(fits.status.max())).name}")
    return fits


def cross_validated(archive: Archive, **settings: Any) -> np.ndarray:
    """Each day's Dawid–Sebastiani score. The years left out are one batch of fits."""
    left_out = np.unique(archive.init.year)[:, None] == archive.init.year.to_numpy()
    forecasts = multivariate.predict(fit(archive, weights=~left_out, **settings), archive.data)
    return np.sum(np.asarray(jp.scores.dawid_sebastiani(archive.obs, forecasts)), 0, where=left_out)


def compare(archive: Archive, quick: bool) -> pd.DataFrame:
    leads = len(archive.labels)
    scores = {name: cross_validated(archive, **each) for name, each in models(leads // 2, quick).items()}
    for seed in range(1 if quick else 5):
        order = np.random.default_rng(seed).permutation(leads)
        shuffled = Archive(*archive[:2], *(values[:, order] for values in archive[2:]))
        scores["basic, leads " + " ".join(map(str, order))] = cross_validated(shuffled, kind="basic")
    daily = pd.DataFrame(scores, archive.init).dropna()
    monthly = daily.groupby([daily.index.year, daily.index.month]).mean()
    better = monthly.lt(monthly[REFERENCE], axis=0).mean()
    return pd.DataFrame({"DSS": daily.mean(), f"months better than {REFERENCE}": better})


def couple(leads: int, quick: bool) -> pd.DataFrame:
    """Every method has 20 members at equidistant quantiles, so only their dependence is compared."""
    (past, _), (new, run), key = simulate(0, leads, DAYS), simulate(1, leads, 730), jax.random.key(2)
    chosen = {"basic": {"kind": "basic"}} | (
        {} if quick else {"basic, order 5": {"kind": "basic", "order": 5}}
    )
    joint = {name: multivariate.predict(fit(past, **each), new.data) for name, each in chosen.items()}
    marginals, count = joint["basic"].marginal(), run.members.shape[1]
    seasons = {"yday": new.data["yday"], "past_yday": past.data["yday"], "window": 15}
    templates = {
        name: np.moveaxis(forecast.sample(key, count), 0, -2)
        for name, forecast in (joint | {"true dependence": run.truth, "independent": marginals}).items()
    } | {"copula coupling": run.members}
    members = {
        name: multivariate.ensemble_copula_coupling(key, marginals, each) for name, each in templates.items()
    }
    members["Schaake shuffle"] = multivariate.schaake_shuffle(key, marginals, past.obs, count, **seasons)
    members["raw ensemble"] = run.members
    scores = {"energy": jp.scores.energy, "variogram": jp.scores.variogram}
    table = pd.DataFrame(
        {
            label: {name: float(score(new.obs, each).mean()) for name, each in members.items()}
            for label, score in scores.items()
        }
    )
    densities = joint | {"true dependence": run.truth}
    table["DSS"] = pd.Series(
        {name: float(jp.scores.dawid_sebastiani(new.obs, each).mean()) for name, each in densities.items()}
    )
    return table


def draw(archive: Archive, folder: Path, quick: bool) -> None:
    """The seasons of the covariance, for a typical ensemble, with credible bands."""
    fitted: Any = fit(archive, kind="basic" if quick else "modified")
    if not quick:
        fitted = multivariate.sample(
            jax.random.key(0), fitted, archive.obs, archive.data, chains=2, warmup=200, draws=250
        )
    yday, labels = np.arange(1.0, 366, 4), [f"{label} h" for label in archive.labels]
    typical = {name: np.full_like(yday, np.nanmedian(values)) for name, values in archive.data.items()}
    year = multivariate.predict(fitted, typical | {"yday": yday})
    folder.mkdir(parents=True, exist_ok=True)
    for name, plot in {
        "variances": jp.plots.lead_variances,
        "correlations": jp.plots.lead_correlations,
    }.items():
        ax = plot(yday, year, labels=labels)
        ax.set_xlabel("Day of the year")
        ax.figure.savefig(folder / f"{name}.png")
    for name, day in {"january": 3, "october": 283}.items():
        jp.plots.correlation_matrix(year, day // 4, labels=labels).figure.savefig(folder / f"{name}.png")


def main() -> None:
    parser = argparse.ArgumentParser(description="Compare models of the dependence between lead times.")
    parser.add_argument("file", nargs="?", type=Path, help=LAYOUT)
    parser.add_argument("--figures", type=Path, help="a folder to draw figures in")
    parser.add_argument("--quick", action="store_true", help="two models, three simulated leads, no bands")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    archive = read(options.file, parser) if options.file else simulate(0, 3 if options.quick else 5, DAYS)[0]
    print(f"{options.file or 'Simulated leads'}, with each year left out in turn")
    print(compare(archive, options.quick).round(3).to_string())
    print("\nSimulated ensembles, on two new years")
    print(couple(3 if options.quick else 10, options.quick).round(3).to_string(na_rep=""))
    if options.figures:
        draw(archive, options.figures, options.quick)


if __name__ == "__main__":
    main()
