"""A field of 301,101 pixels, the Gibbs sampler, and predictive fields."""

import json
import sys
import time

import jax
import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

import jaxpost as jp
from benchmarks.common import begin, data_file, in_new_process, peak_gigabytes, record, timed, verdict


def fit_large_field(rows: int) -> dict[str, float]:
    import h5py

    jax.config.update("jax_enable_x64", True)
    with h5py.File(data_file("storm_4km.nc")) as file:
        obs, forecast, x, y = (np.asarray(file[name], float) for name in ("obs", "forecast", "x_km", "y_km"))
    part = slice((len(y) - rows) // 2, (len(y) + rows) // 2)
    errors = jp.storms.error_field(obs[part], forecast[part]).ravel()
    coords = np.stack(np.meshgrid(x, y[part]), -1).reshape(-1, 2)
    timing = timed(lambda: jp.spatial.fit([errors], [coords]), 3)
    assert timing.result.converged.all()
    return {"seconds": timing.seconds, "compilation": timing.compilation, "peak": peak_gigabytes()}


def dense_fields(rng: np.random.Generator, distance: np.ndarray, theta: np.ndarray) -> np.ndarray:
    work, fields = np.empty_like(distance), []
    for ratio, log_variance in theta:
        np.exp(np.multiply(distance, -np.exp(ratio - log_variance), out=work), out=work)
        root = linalg.cholesky(work.T, lower=True, overwrite_a=True, check_finite=False)
        fields.append(np.exp(log_variance / 2) * (root @ rng.normal(size=len(root))))
    return np.array(fields)


def main() -> None:
    begin("Storms at scale")
    run = jp.synthetic.storms(jax.random.key(0), 47)
    fits = jp.spatial.fit(run.errors, run.coords)
    gibbs = timed(lambda: jp.storms.fit(jax.random.key(1), fits, chains=1, draws=10_000))
    record("10,500 Gibbs sweeps over 47 storms", gibbs)
    verdict(f"{gibbs.seconds:.2f} s", "1 s", gibbs.seconds < 1)

    coords = 12.0 * np.stack(np.meshgrid(np.arange(70), np.arange(50)), -1).reshape(-1, 2)
    posterior, rng, distance = gibbs.result, np.random.default_rng(0), cdist(coords, coords)
    ours = timed(lambda: jp.storms.predict(jax.random.key(2), posterior, np.full(3500, 1e4), coords))
    spreads = np.linalg.cholesky(posterior.covariance[0, ::10]) @ rng.normal(size=(1000, 2, 1))
    theta = np.asarray(posterior.coef[0, ::10] + spreads)[..., 0]
    began = time.perf_counter()
    dense_fields(rng, distance, theta[:40])
    peer = (time.perf_counter() - began) * 1000 / 40
    errors = np.sqrt(np.asarray(ours.result)).reshape(1000, 50, 70) - 100
    for lag in (1, 5, 25):  # the variogram that the dense factors give
        expected = (2 * np.exp(theta[:, 1]) * -np.expm1(-12 * lag * np.exp(theta[:, 0] - theta[:, 1]))).mean()
        np.testing.assert_allclose(np.mean((errors[..., lag:] - errors[..., :-lag]) ** 2), expected, rtol=0.1)
    record(
        "1,000 rain fields of 3,500 pixels, each with its own θ",
        ours,
        peer=("A dense Cholesky for each, scaled from 40", peer),
        accuracy="Variograms within 10%",
    )
    verdict(f"{peer / ours.seconds:.0f}× faster", "30×", peer >= 30 * ours.seconds)


def large_field() -> None:
    begin("A field of 301,101 pixels")
    data_file("storm_4km.nc")
    quarter, whole = (in_new_process("benchmarks.storm_scaling", rows) for rows in (125, 501))
    growth, total = whole["seconds"] / quarter["seconds"], whole["seconds"] + whole["compilation"]
    job = f"A field of 301,101 pixels: {growth:.1f}× the time of a quarter"
    record(job, whole["seconds"], compilation=whole["compilation"], memory=whole["peak"])
    verdict(f"{total:.1f} s, {whole['peak']:.1f} GB", "20 s, 2 GB", total < 20 and whole["peak"] < 2)
    verdict(f"{growth:.1f}× the time of a quarter", "about 4×", growth < 5)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(fit_large_field(int(sys.argv[1]))))
    else:
        main()
        large_field()
