"""An epoch of the station network beside PyTorch's, and one fit beside LightGBM's 20 quantiles."""

import json
import sys
import time
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxpost as jp
from benchmarks.common import begin, data_file, in_new_process, record, timed, verdict
from benchmarks.predictor_skill import ARCHIVES
from jaxpost.families._registry import get_family
from jaxpost.neural import _train

INPUTS, SITES, RATE, DECAY = 48, 100, 2e-3, 1.0
FITS = {"seoul_tmax.csv": "LDAPS_Tmax_lapse", "wroclaw_pangu.parquet": "t2m", "us_cities.parquet": "tmax"}


def torch_epoch(weights: dict[str, Any], table: _train.Table, rows: np.ndarray) -> Any:
    """A function that trains from these weights as `_train._round` does, and gives the mean loss."""
    import torch

    inputs, site, base, obs = (torch.tensor(each) for each in table)
    batches = torch.tensor(rows).long()

    def epoch() -> float:
        own = {name: torch.tensor(np.array(each), requires_grad=True) for name, each in weights.items()}
        values, total = list(own.values()), 0.0
        averaged = [each.detach().clone() for each in values]
        optimizer = torch.optim.AdamW(values, RATE, weight_decay=DECAY, fused=True)
        for step, batch in enumerate(batches):
            x = inputs[batch]
            both = torch.cat([x, own["embedding"][site[batch]]], 1)
            hidden = torch.addmm(own["hidden.bias"], both, own["hidden.kernel"]).relu()
            loc, log_scale = (
                base[batch] + own["bias"] + hidden @ own["output.kernel"] + x @ own["linear.kernel"]
            ).T
            scale = log_scale.exp()
            z = (obs[batch] - loc) / scale
            crps = z * torch.erf(z / 2**0.5) + (2 / np.pi) ** 0.5 * torch.exp(-z * z / 2) - np.pi**-0.5
            loss = (scale * crps).mean()
            optimizer.zero_grad()
            loss.backward()
            torch.nn.utils.clip_grad_norm_(values, 1.0, foreach=True)
            optimizer.step()
            with torch.no_grad():
                torch._foreach_lerp_(averaged, values, max(0.01, 9 / (10 + step)))
            total += loss.detach()
        return float(total) / len(batches)

    return epoch


def epoch_beside_torch() -> None:
    import torch

    rng, count = np.random.default_rng(0), _train.MOST_STEPS * _train.BATCH
    inputs = rng.normal(size=(count, INPUTS)).astype(np.float32)
    obs = (np.abs(inputs[:, 0]) + inputs[:, 1] + rng.normal(size=count)).astype(np.float32)
    table = _train.Table(
        inputs, rng.integers(SITES, size=count, dtype=np.int32), np.zeros((count, 2), np.float32), obs
    )
    rows = rng.permutation(count).reshape(-1, _train.BATCH).astype(np.int32)
    setup, weights = (
        _train.Setup(get_family("normal"), "crps", 64, RATE),
        jp.neural.init(jax.random.key(0), INPUTS, sites=SITES),
    )
    constants = _train.Constants(
        *(np.asarray(each, np.float32) for each in ([1, 1], 1, DECAY, np.ones(INPUTS), 0))
    )
    arguments = jax.device_put(
        (_train._first_state(setup, weights), table, constants, rows, np.int32(len(rows)))
    )
    ours, theirs = timed(lambda: _train.compiled(_train._round)(setup, *arguments), 15), []
    for threads in (1, torch.get_num_threads()):
        torch.set_num_threads(threads)
        theirs.append(timed(torch_epoch(weights, table, rows), 15))
    peer = min(theirs, key=lambda timing: timing.seconds)
    np.testing.assert_allclose(ours.result.loss[0] / ours.result.loss[1], peer.result, rtol=1e-3)
    title = f"PyTorch {torch.__version__.split('+')[0]}", peer.seconds
    record(
        f"An epoch of {count:,} rows and {INPUTS} inputs", ours, peer=title, accuracy="The same loss, to 0.1%"
    )
    verdict(f"{peer.seconds / ours.seconds:.1f}× as fast", "at least 2×", peer.seconds >= 2 * ours.seconds)


def fit_once(name: str, tool: str) -> dict[str, float]:
    """On the rows before the test period, from a DataFrame. Imports are not timed."""
    predictors, settings = ARCHIVES[name]
    roles = {key: value for key, value in settings.items() if key != "start"}
    table = (pd.read_csv if name.endswith("csv") else pd.read_parquet)(data_file(name))
    table = table[pd.to_datetime(table["valid"]) < settings["start"]].dropna(subset=["obs", FITS[name]])
    if tool == "jaxpost":
        fit, _ = jp.labelled.fit, jp.neural
        began = time.perf_counter()
        fit(table, **roles, predictors=predictors, scheme="network", keep_gross_errors=True)
        return {"seconds": time.perf_counter() - began, "rows": len(table)}
    import lightgbm

    began, day = time.perf_counter(), pd.to_datetime(table["valid"]).dt.day_of_year
    inputs = table.drop(columns=["obs", "valid"]).assign(day=day)
    inputs = inputs.astype({"station": "category"} if "station" in inputs else {})
    data = lightgbm.Dataset(inputs, table["obs"] - table[FITS[name]])
    for level in (np.arange(20) + 0.5) / 20:
        lightgbm.train({"objective": "quantile", "alpha": level, "verbose": -1}, data)
    return {"seconds": time.perf_counter() - began}


def fit_beside_lightgbm() -> None:
    import lightgbm

    for name in FITS:
        data_file(name)
        ours, theirs = (
            in_new_process("benchmarks.neural_training", name, tool) for tool in ("jaxpost", "lightgbm")
        )
        peer = f"20 quantiles of LightGBM {lightgbm.__version__}, 100 trees each", theirs["seconds"]
        record(
            f"Fit `network` to {ours['rows']:,} rows of `{name}`, compilation included",
            ours["seconds"],
            peer=peer,
        )
        verdict(f"{ours['seconds'] / peer[1]:.2f}× as long", "less time", ours["seconds"] < peer[1])


def growth_with_stations() -> None:
    seconds = {}
    for count in (50, 50, 200):  # the first compiles
        data, rng = jp.synthetic.stations(jax.random.key(0), count, 730), np.random.default_rng(0)
        columns = {"obs": data.obs, "mean": data.mean, "sd": data.spread}
        table = pd.DataFrame({name: np.ravel(values) for name, values in columns.items()})
        table["date"], table["station"] = np.tile(data.time, count), np.repeat(range(count), 730)
        table[["lon", "lat"]] = np.repeat(rng.uniform(40, 50, (count, 2)), 730, 0)
        began = time.perf_counter()
        jp.labelled.hindcast(table, lead="24h", coords="lon,lat", schemes="blend", start=data.time[550])
        seconds[count] = time.perf_counter() - began
    record("`blend` on 200 simulated stations, with the last half year of two forecast", seconds[200])
    growth = seconds[200] / seconds[50]
    verdict(f"4× the stations take {growth:.1f}× the time", "linear, so at most 5×", growth <= 5)


def main() -> None:
    begin("Training the station network")
    for compare in (epoch_beside_torch, fit_beside_lightgbm, growth_with_stations):
        try:
            compare()
        except ModuleNotFoundError as error:
            print(f"  skipped: {error.name} is not installed")


if __name__ == "__main__":
    print(json.dumps(fit_once(*sys.argv[1:]))) if sys.argv[1:] else main()
