"""Each real storm left out in turn; then storms simulated from the model, where cover should be nominal."""

import time
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxpost as jp
from benchmarks.common import begin, peak_gigabytes, record, verdict
from benchmarks.storm_data import Storm, real_storms

BASIN_RADIUS = 100.0  # km


def basins(storm: Storm) -> np.ndarray:
    """Five discs that do not overlap, one at the storm's centre. The obs play no part in them."""
    centres = storm.coords.mean(0) + 2 * BASIN_RADIUS * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])
    return np.linalg.norm(storm.coords - centres[:, None], axis=-1) < BASIN_RADIUS


def cover(key: jax.Array, posterior: jp.storms.Posterior, storm: Storm, **settings: Any) -> dict[str, float]:
    rain = jp.storms.predict(key, posterior, storm.forecast, storm.coords, **settings)
    covered = storm.obs <= np.asarray(jp.storms.upper_bound(rain, [0.95, 0.99]))
    low, high = np.quantile(jp.storms.basin_total(rain, basins(storm)), [0.05, 0.95], axis=0)
    total = basins(storm) @ storm.obs
    return {
        "95% map": covered[0].mean(),
        "99% map": covered[1].mean(),
        "95%, rain forecast": covered[0, storm.forecast > 0].mean(),
        "basins, 95% bound": (total <= high).mean(),
        "basins, 90% interval": ((low <= total) & (total <= high)).mean(),
    }


def variants(storms: list[Storm]) -> dict[str, dict[str, Any]]:
    return {
        "common mean": {},
        "region means": {"covariates": [storm.region for storm in storms]},
        "shared": {"model": "shared"},
        "non-spatial": {"model": "nonspatial"},
    }


def simulated() -> None:
    begin("400 new storms simulated from the model, forecast from 47")
    run = jp.synthetic.storms(jax.random.key(0), 447)
    posterior = jp.storms.fit(jax.random.key(1), jp.spatial.fit(run.errors[:47], run.coords[:47]))
    rows = []
    for row in range(47, 447):
        middle = np.linalg.norm(run.coords[row] - run.coords[row].mean(0), axis=1) < 230
        storm = Storm("", run.coords[row][middle], run.forecast[row][middle], run.obs[row][middle])
        rows.append(cover(jax.random.key(row), posterior, storm))
    print(pd.DataFrame(rows).agg(["mean", "sem"]).round(3).to_string())


def real() -> None:
    begin("Each real storm left out in turn")
    storms, began = real_storms(), time.perf_counter()
    fits = jp.spatial.fit([storm.errors for storm in storms], [storm.coords for storm in storms])
    rows = []
    for row, new in enumerate(storms):
        key, past = jax.random.key(row), storms[:row] + storms[row + 1 :]
        coords = [storm.coords for storm in past]
        bias, residuals = jp.storms.fit_bias([storm.errors for storm in past], coords)
        for name, settings in (variants(past) | {"common mean, bias": {}}).items():
            shift = bias.at(new.coords) if "bias" in name else 0.0
            own = jp.spatial.fit(residuals, coords) if "bias" in name else fits[np.arange(len(fits)) != row]
            posterior, region = jp.storms.fit(key, own, **settings), new.region if "region" in name else None
            score = jp.storms.log_score(new.errors - shift, posterior, new.coords, covariates=region)
            figures = cover(key, posterior, new, covariates=region, bias=shift)
            rows.append({"model": name, **figures, "log score": float(score)})
    table = pd.DataFrame(rows).groupby("model", sort=False).mean()
    for name, settings in list(variants(storms).items())[:3]:
        posterior = jp.storms.fit(jax.random.key(0), fits, **settings)
        table.loc[name, "log marginal likelihood"] = float(jp.storms.log_marginal_likelihood(posterior))
    print(table.round(3).to_string())
    job = "Five models, with each of 18 storms left out in turn, compilation included"
    record(job, time.perf_counter() - began, accuracy="See [Storms](#storms)", memory=peak_gigabytes())
    ours, rival = table.loc["common mean"], table.loc["non-spatial"]
    verdict(
        f"the 95% map covers {ours['95% map']:.1%}",
        "the 95% map covers 94 to 98%",
        0.94 <= ours["95% map"] <= 0.98,
    )
    misses = [abs(model["basins, 90% interval"] - 0.9) for model in (ours, rival)]
    verdict(
        "log score and basin cover",
        "better than non-spatial",
        ours["log score"] < rival["log score"] and misses[0] < misses[1],
    )


if __name__ == "__main__":
    simulated()
    real()
