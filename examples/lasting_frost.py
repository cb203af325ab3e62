"""How likely is a frost that lasts through several leads? Calibrating each lead alone cannot say.

The model is fitted on every year but the last, and verified on the last.

    python examples/lasting_frost.py [../shared/data/innsbruck_leads.csv] [--below 0] [--leads 0 1 2]
"""

import argparse
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from lead_table import LAYOUT, SEASON, read, simulate

import jaxpost as jp


def main() -> None:
    parser = argparse.ArgumentParser(description="Forecast an event that spans several leads.")
    parser.add_argument("file", nargs="?", type=Path, help=LAYOUT)
    parser.add_argument("--below", type=float, default=0.0, help="the threshold, in the units of the obs")
    parser.add_argument("--leads", type=int, nargs="+", help="their positions, from 0; all by default")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    archive = read(options.file, parser) if options.file else simulate(0, 4, 1798)[0]
    every = range(len(archive.labels))
    leads = sorted(set(options.leads or every))
    if not set(leads) <= set(every):
        parser.error(f"--leads must be from 0 to {every[-1]}")

    last_year = archive.init.year == archive.init.year.max()
    terms = archive.slopes("mean"), archive.slopes("logsd"), SEASON
    fit = jp.multivariate.fit(archive.obs, archive.data, *terms, weights=~last_year)
    if not fit.converged:
        raise SystemExit(f"The fit failed: {jp.Status(int(fit.status)).name}")
    days = np.flatnonzero(last_year & np.isfinite(archive.obs + archive.mean + archive.logsd).all(1))
    if not len(days):
        raise SystemExit("The last year has no complete day to verify on")
    forecast = jp.multivariate.predict(fit, archive.data)[days].select(leads)

    each_lead = np.asarray(forecast.marginal().cdf(options.below))
    chances = {
        "joint forecast": np.mean(np.all(forecast.sample(jax.random.key(0), 5000) < options.below, -1), 0),
        "independent leads": each_lead.prod(-1),
        "perfect dependence": each_lead.min(-1),
    }
    happened = (archive.obs[days][:, leads] < options.below).all(-1)
    print(f"Below {options.below:g} at {len(leads)} leads in a row: on {happened.sum()} of {len(days)} days")
    rows = {name: (p.sum(), p.max(), np.mean((p - happened) ** 2)) for name, p in chances.items()}
    table = pd.DataFrame(rows, ["days expected", "highest chance", "Brier score"], dtype=float)
    print(table.T.round(4).to_string())


if __name__ == "__main__":
    main()
