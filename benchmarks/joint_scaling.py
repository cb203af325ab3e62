"""Joint fits of simulated leads, from the paper's size to 100 leads. Each runs in a new process."""

import json
import sys

import jax
import numpy as np

import jaxpost as jp
from benchmarks.common import begin, in_new_process, peak_gigabytes, record, timed, verdict
from jaxpost.additive import cyclic, linear
from jaxpost.multivariate import SmoothInLag, SmoothInLead

SEASON = cyclic("yday", 365.25)


def measure(model: str, leads: int, days: int) -> dict[str, float]:
    jax.config.update("jax_enable_x64", True)
    per_day, each = 24 if model == "smooth" else 4, range(leads)
    run, new = (jp.synthetic.leads(jax.random.key(seed), leads, days, per_day=per_day) for seed in (0, 1))
    data, new_data = (
        {"yday": r.yday}
        | {f"m{j}": np.asarray(r.mean)[:, j] for j in each}
        | {f"s{j}": np.log(r.spread)[:, j] for j in each}
        for r in (run, new)
    )
    mean, scale = ([[cyclic("yday", 365.25, by=f"{name}{j}")] for j in each] for name in "ms")
    terms = mean, scale, SEASON
    if model == "smooth":
        terms = mean, SmoothInLead([[linear(f"s{j}"), SEASON] for j in each], period=24), SmoothInLag(SEASON)
    order = 5 if model == "order 5" else None
    timing = timed(lambda: jp.multivariate.fit(run.obs, data, *terms, order=order), 3 if leads <= 10 else 1)
    fit, peak = timing.result, peak_gigabytes()
    assert fit.converged
    forecast = jp.multivariate.predict(fit, new_data)
    sample = np.cov(run.obs - jp.multivariate.predict(fit, data).mean(), rowvar=False)
    forecasts = {
        "model": forecast,
        "sample": jp.distributions.ModifiedCholesky.from_covariance(forecast.mean(), sample),
        "independent": forecast.marginal(),
        "truth": new.truth,
    }
    scores = {
        name: float(jp.scores.dawid_sebastiani(new.obs, f).sum()) / days for name, f in forecasts.items()
    }
    return scores | {
        "seconds": timing.seconds,
        "compilation": timing.compilation,
        "peak": peak,
    }


def report(model: str, leads: int, days: int) -> dict[str, float]:
    r = in_new_process("benchmarks.joint_scaling", model, leads, days)
    record(
        f"A joint fit of {leads} leads × {days:,} days, {model}",
        r["seconds"],
        accuracy=f"Score {r['model']:.2f}; truth {r['truth']:.2f}, sample covariance {r['sample']:.2f}, "
        f"independent {r['independent']:.2f}",
        compilation=r["compilation"],
        memory=r["peak"],
    )
    return r


def main() -> None:
    begin("Joint forecasts, from 3 leads to 100")
    small, paper = report("full", 3, 1798), report("full", 10, 1798)
    verdict(f"the paper's size in {paper['seconds']:.2f} s", "5 s", paper["seconds"] < 5)
    growth = paper["compilation"] / small["compilation"]
    verdict(
        f"65 predictors compile in {growth:.2f}× the time of 9",
        "compiles hardly longer than 3 leads",
        growth < 1.5,
    )
    report("order 5", 25, 2000)
    for model in ("order 5", "smooth"):
        r = report(model, 100, 2000)
        total = r["seconds"] + r["compilation"]
        verdict(
            f"{total:.0f} s with compilation, {r['peak']:.1f} GB", "60 s, 4 GB", total < 60 and r["peak"] < 4
        )
        assert r["model"] < min(r["sample"], r["independent"])


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(measure(sys.argv[1], *map(int, sys.argv[2:]))))
    else:
        main()
