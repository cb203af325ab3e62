"""From past storms to the risk maps of one left out: how much worse than its forecast could it be?

The storm left out needs no obs, so it can be one that has yet to happen.

    python examples/storm_risk.py [../shared/data/storms.csv] [--storm NAME] [--threshold MM] [--figures DIR]
"""

import argparse
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from storm_table import LAYOUT, Storm, read, simulate

import jaxpost as jp


def compare(fits: jp.spatial.Fit, past: list[Storm], new: Storm, errors: Any) -> pd.DataFrame:
    """Each model's marginal likelihood on the past storms, and its log score on the new one."""
    variants: dict[str, dict[str, Any]] = {"common mean": {}}
    regions = [storm.region for storm in past]
    if None not in regions and new.region in regions and 1 < len(set(regions)) < len(past) - 1:
        variants["region means"] = {"covariates": regions}
    variants |= {"one θ for all": {"model": "shared"}, "non-spatial": {"model": "nonspatial"}}
    rows = {}
    for name, settings in variants.items():
        posterior = jp.storms.fit(jax.random.key(1), fits, **settings)
        region = new.region if "covariates" in settings else None
        evidence = np.nan if name == "non-spatial" else jp.storms.log_marginal_likelihood(posterior)
        rows[name] = evidence, jp.storms.log_score(errors, posterior, new.coords, covariates=region)
    return pd.DataFrame(rows, ["log marginal likelihood", "log score"], dtype=float).T


def report(rain: jax.Array, new: Storm, threshold: float) -> None:
    known = np.isfinite(np.asarray(rain[0]))
    seen = known & np.isfinite(new.obs)
    known = seen if seen.any() else known  # so that the forecast and the obs describe one area
    print(
        f"Highest chance of more than {threshold:g}: {np.nanmax(jp.storms.exceedance(rain, threshold)):.2f}"
    )
    low, middle, high = np.quantile(jp.storms.basin_total(rain, known / known.sum()), [0.05, 0.5, 0.95])
    print(f"Mean over the area: forecast {new.forecast[known].mean():.2f}, median {middle:.2f}")
    print(f"Its 90% interval: {low:.2f} to {high:.2f}")
    if seen.any():
        print(f"Observed mean: {new.obs[seen].mean():.2f}")
        for level in (0.95, 0.99):
            covered = new.obs <= jp.storms.upper_bound(rain, level)
            print(f"Cover of the {level:.0%} map: {covered[seen].mean():.3f}")


def run(storms: list[Storm], distance: str, options: argparse.Namespace) -> None:
    names = [storm.name for storm in storms]
    if options.storm not in (None, *names):
        raise ValueError(f"--storm must be one of {', '.join(names)}")
    new = storms[-1 if options.storm is None else names.index(options.storm)]
    past = [storm for storm in storms if storm is not new]
    if len(past) < 3:
        raise ValueError(
            f"too few storms: three are needed besides the one left out, and there are {len(past)}"
        )
    if np.isfinite(new.forecast + new.coords.sum(1)).sum() < 10:
        raise ValueError(f"storm {new.name} has a forecast for fewer than ten pixels")

    errors, coords = [jp.storms.error_field(s.obs, s.forecast) for s in past], [s.coords for s in past]
    bias: Any = 0.0
    if options.bias:
        field, errors = jp.storms.fit_bias(errors, coords, distance=distance)
        bias = field.at(new.coords)
    fits = jp.spatial.fit(errors, coords, distance=distance)
    for storm, code in zip(past, np.asarray(fits.status), strict=True):
        if code != jp.Status.OK:
            print(f"Storm {storm.name} is not used: {jp.Status(code).name}")
    posterior = jp.storms.fit(jax.random.key(1), fits)
    r_hat = max(np.nanmax(each) for each in posterior.r_hat.values())
    ess = min(np.nanmin(each) for each in posterior.ess.values())
    print(f"Storm {new.name}, from {posterior.included.sum()} others")
    print(f"R-hat is at most {r_hat:.3f}, with at least {ess:.0f} effective draws")

    rain = jp.storms.predict(jax.random.key(2), posterior, new.forecast, new.coords, bias=bias)
    report(rain, new, options.threshold)
    if options.compare:
        table = compare(fits, past, new, jp.storms.error_field(new.obs, new.forecast) - bias)
        print(table.round(1).to_string(na_rep=""))

    options.figures.mkdir(parents=True, exist_ok=True)
    obs = new.obs if np.isfinite(new.obs).any() else None
    maps = jp.plots.risk_maps(rain, new.forecast, new.coords, obs, threshold=options.threshold)
    maps.savefig(options.figures / "risk_maps.png")
    jp.plots.storm_parameters(posterior).figure.savefig(options.figures / "storm_parameters.png")
    jp.plots.storm_chains(posterior).savefig(options.figures / "storm_chains.png")
    print(f"Figures are in {options.figures}")


def main() -> None:
    parser = argparse.ArgumentParser(
        description="Map the rain risk of one storm, from the errors of the others."
    )
    parser.add_argument("file", nargs="?", type=Path, help=f"{LAYOUT}; simulated storms by default")
    parser.add_argument("--storm", help="the one to leave out; the last by default")
    parser.add_argument("--threshold", type=float, default=10.0, help="in the units of the rain")
    parser.add_argument("--bias", action="store_true", help="learn a mean bias field too")
    parser.add_argument("--compare", action="store_true", help="compare the model's variants")
    parser.add_argument("--figures", type=Path, default=Path("figures"), help="the folder to draw into")
    parser.add_argument("--quick", action="store_true", help="simulate fewer and smaller storms")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    size = (8, 300) if options.quick else (18, 2500)
    storms, distance = read(options.file, parser) if options.file else (simulate(*size), "plane")
    try:
        run(storms, distance, options)
    except (OSError, ValueError) as error:
        parser.error(f"{options.file}: {error}" if options.file else str(error))


if __name__ == "__main__":
    main()
