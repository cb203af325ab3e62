"""Real storms left out in turn, and storms simulated from each model, where cover should be nominal."""

import time
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxpost as jp
from benchmarks.common import begin, peak_gigabytes, record, verdict
from benchmarks.storm_data import Storm, real_storms

BASIN_RADIUS = 100.0  # km
HEAVY = 10.0  # mm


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


def simulated(model: str) -> None:
    begin(f"400 new storms simulated from the {model} model, forecast from 47")
    run, key = jp.synthetic.storms(jax.random.key(0), 447, model=model), jax.random.key(1)
    if model == "censored":
        posterior = jp.storms.fit_censored(key, run.obs[:47], run.forecast[:47], run.coords[:47])
    else:
        posterior = jp.storms.fit(key, jp.spatial.fit(run.errors[:47], run.coords[:47]))
    rows = []
    for row in range(47, 447):
        # The censored model's smooths need the whole storm.
        reach = np.inf if model == "censored" else 230
        middle = np.linalg.norm(run.coords[row] - run.coords[row].mean(0), axis=1) < reach
        storm = Storm("", run.coords[row][middle], run.forecast[row][middle], run.obs[row][middle])
        rows.append(cover(jax.random.key(row), posterior, storm))
    print(pd.DataFrame(rows).agg(["mean", "sem"]).round(3).to_string())


def fitted(model: str, past: list[Storm]) -> jp.storms.Posterior:
    key, coords = jax.random.key(0), [storm.coords for storm in past]
    if model == "gaussian":
        return jp.storms.fit(key, jp.spatial.fit([storm.errors for storm in past], coords))
    return jp.storms.fit_censored(
        key, [storm.obs for storm in past], [storm.forecast for storm in past], coords
    )


def left_out_by_day(model: str, storms: list[Storm]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row for each pixel and a row for each basin, each forecast without its day's storms."""
    pixels, totals = [], []
    for day in sorted({storm.day for storm in storms}):
        past = [storm for storm in storms if storm.day != day]
        posterior = fitted(model, past)
        climatology = np.mean(np.concatenate([storm.obs for storm in past]) > HEAVY)
        for row, new in ((row, storm) for row, storm in enumerate(storms) if storm.day == day):
            maps = jp.storms.maps(posterior, new.forecast, new.coords, [0.95], [HEAVY, 0.0], obs=new.obs)
            chance, wet = maps.exceedance
            found = {
                "crps": maps.crps,
                "mean": maps.mean,
                "bound": maps.quantiles[0],
                "chance": chance,
                "wet": wet,
            }
            given = {"storm": row, "obs": new.obs, "forecast": new.forecast, "climatology": climatology}
            pixels.append(pd.DataFrame(given | jax.tree.map(np.asarray, found)))
            rain = np.asarray(jp.storms.predict(jax.random.key(row), posterior, new.forecast, new.coords))
            share = basins(new) / basins(new).sum(1, keepdims=True)
            means, obs = share @ rain.T, share @ new.obs
            low, high = np.quantile(means, [0.05, 0.95], axis=1)
            crps = np.asarray(jp.scores.crps(obs, jp.distributions.Ensemble(means)))
            totals.append(pd.DataFrame({"crps": crps, "below": obs < low, "above": obs > high}))
    return pd.concat(pixels), pd.concat(totals)


def skill(pixels: pd.DataFrame, totals: pd.DataFrame) -> dict[str, float]:
    """Every pixel counts alike, but in the CRPS by storm, where every storm does."""
    heavy = pixels["obs"] > HEAVY
    return {
        "CRPS": pixels["crps"].mean(),
        "CRPS of no rain": pixels["obs"].mean(),
        "CRPS of the raw forecast": (pixels["forecast"] - pixels["obs"]).abs().mean(),
        "CRPS, by storm": pixels.groupby("storm")["crps"].mean().mean(),
        "CRPS of no rain, by storm": pixels.groupby("storm")["obs"].mean().mean(),
        "mean rain / observed": pixels["mean"].mean() / pixels["obs"].mean(),
        "wet pixels": pixels["wet"].mean(),
        "95% map": (pixels["obs"] <= pixels["bound"]).mean(),
        "Brier": ((pixels["chance"] - heavy) ** 2).mean(),
        "Brier of climatology": ((pixels["climatology"] - heavy) ** 2).mean(),
        "basins, CRPS": totals["crps"].mean(),
        "basins, 90% interval": 1 - (totals["below"] | totals["above"]).mean(),
        "basins, below it": totals["below"].mean(),
    }


def by_day() -> None:
    begin("Each day's storms left out in turn")
    storms, table = real_storms(), {}
    for model in ("gaussian", "censored"):
        began = time.perf_counter()
        pixels, totals = left_out_by_day(model, storms)
        table[model], seconds = skill(pixels, totals), time.perf_counter() - began
        bins = pd.cut(pixels["chance"], [0, 0.01, 0.03, 0.1, 0.2, 0.5, 1], include_lowest=True)
        reliability = pixels.assign(happened=pixels["obs"] > HEAVY).groupby(bins, observed=True)
        print(f"{model}: the chance of over {HEAVY:g} mm")
        print(
            reliability[["chance", "happened"]].mean().assign(pixels=reliability.size()).round(3).to_string()
        )
    print(pd.DataFrame(table).round(5).to_string())
    job = "The censored model, with each of 9 days left out in turn, compilation included"
    record(job, seconds, accuracy="See [Storms](#storms)", memory=peak_gigabytes())
    ours = table["censored"]
    rain, held, basin = ours["mean rain / observed"], ours["95% map"], ours["basins, 90% interval"]
    pooled, by_storm = ours["CRPS"], ours["CRPS, by storm"]
    verdict(
        f"CRPS {pooled:.4f}, or {by_storm:.4f} by storm", "CRPS at most 0.59", max(pooled, by_storm) <= 0.59
    )
    verdict(f"{rain:.2f}× the rain that fell", "mean rain within 15%", abs(rain - 1) <= 0.15)
    verdict(f"the 95% map holds {held:.1%}", "the 95% map holds 94 to 97%", 0.94 <= held <= 0.97)
    verdict(
        f"the basins' interval holds {basin:.0%}",
        "basins' 90% interval holds 85 to 95%",
        0.85 <= basin <= 0.95,
    )
    brier, reference = ours["Brier"], ours["Brier of climatology"]
    verdict(
        f"Brier {brier:.5f} beside {reference:.5f}", "Brier no worse than climatology", brier <= reference
    )


def real() -> None:
    begin("The paper's models, with each real storm left out in turn")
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
    by_day()
    simulated("censored")
    simulated("gaussian")
    real()
