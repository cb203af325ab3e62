"""The paper's simulation study: 400 places, 5,000 days and a range of 450, beside a NumPy search."""

import time

import jax
import numpy as np
from scipy import optimize, special
from scipy.spatial.distance import cdist

import jaxpost as jp
from benchmarks.common import Timing, begin, record, timed, verdict

RANGE, PLACES, DAYS, REPEATS = 450.0, 400, 5000, 6


def correlation(distance: np.ndarray, range_: float) -> np.ndarray:
    x = np.sqrt(7) * distance / range_
    return (1 + x + 0.4 * x**2 + x**3 / 15) * np.exp(-x) + 1e-10 * np.eye(len(x))


def simulate(seed: int, censored: bool) -> tuple[np.ndarray, jp.distributions.Distribution, np.ndarray]:
    rng = np.random.default_rng(seed)
    coords = rng.uniform(0, [600, 1000], (PLACES, 2))
    latent = rng.normal(size=(DAYS, PLACES)) @ np.linalg.cholesky(correlation(cdist(coords, coords), RANGE)).T
    if not censored:
        return latent, jp.distributions.Normal(np.zeros_like(latent), 1.0), coords
    p_wet = special.expit(rng.normal(size=(DAYS, 1)) + rng.normal(0, 0.5, PLACES))
    wet_mean, dispersion = 2 + 6 * p_wet, rng.uniform(0.7, 1.5, PLACES) + 0 * p_wet
    above = np.minimum(special.ndtr(-latent) / p_wet, 1)
    obs = special.gammainccinv(1 / dispersion, above) * dispersion * wet_mean
    return obs, jp.distributions.ZeroGamma(p_wet, wet_mean, dispersion), coords


def numpy_search(obs: np.ndarray, marginals: jp.distributions.ZeroGamma, coords: np.ndarray) -> float:
    """The paper's estimator with fixed normal draws, so that Brent's method applies."""
    p, mean, dispersion, days = marginals.p_wet, marginals.wet_mean, marginals.dispersion, len(obs)
    latent = -special.ndtri(p * special.gammaincc(1 / dispersion, obs / (mean * dispersion)))
    latent, threshold = latent.astype("f4")[:, None], -special.ndtri(p).astype("f4")[:, None]
    members, distance = 8, cdist(coords, coords)
    noise = np.random.default_rng(0).standard_normal((days * members, PLACES), np.float32)
    first, second = np.triu_indices(members + 1, 1)

    def score(log_range: float) -> float:
        root = np.linalg.cholesky(correlation(distance, np.exp(log_range))).astype("f4")
        fields = np.concatenate(
            [latent, np.maximum((noise @ root.T).reshape(days, members, -1), threshold)], 1
        )
        gram = (fields @ fields.mT).astype(float)
        gaps = (
            np.maximum(gram[:, first, first] + gram[:, second, second] - 2 * gram[:, first, second], 0)
            ** 0.25
        )
        return gaps[:, :members].mean() - gaps[:, members:].mean() / 2

    return np.exp(optimize.minimize_scalar(score, bounds=np.log([30, 3000]), options={"xatol": 0.01}).x)


def rms(ranges: list[float]) -> float:
    return np.sqrt(np.mean((np.array(ranges) / RANGE - 1) ** 2))


def ours(studies: list, keys: int = 1, **settings: int) -> tuple[Timing, list[float]]:
    def fit(seed: int) -> jp.copula.Fit:
        study = studies[seed % len(studies)]
        return jp.copula.fit(jax.random.key(seed), *study, kernel=jp.spatial.Matern(3.5), **settings)

    timing, fits = timed(lambda: fit(0), 5), list(map(fit, range(keys * len(studies))))
    assert all(jp.Status(int(fit.status)) < jp.Status.TOO_FEW_ROWS for fit in fits)
    return timing, [float(fit.range) for fit in fits]


def main() -> None:
    begin(f"The copula's range, over {REPEATS} simulations")
    for censored in (False, True):
        studies = [simulate(seed, censored) for seed in range(REPEATS)]
        timing, ranges = ours(studies)
        worst = np.abs(np.array(ranges) / RANGE - 1).max()
        job = f"The {'censored' if censored else 'uncensored'} copula at 400 places and 5,000 days"
        record(job, timing, accuracy=f"The range to {rms(ranges):.1%} rms, {worst:.1%} at most")
        verdict(f"{worst:.1%}", "5%", worst < 0.05)
        verdict(
            f"{timing.seconds + timing.compilation:.1f} s", "30 s", timing.seconds + timing.compilation < 30
        )

    # The search on all days is the paper's estimator. Ours takes the fewest steps that match its accuracy.
    began = time.perf_counter()
    theirs = rms([numpy_search(*study) for study in studies])
    seconds = (time.perf_counter() - began) / REPEATS
    for steps in (100, 200, 400, 600):
        timing, ranges = ours(studies, keys=4, steps=steps)
        print(f"  {steps} steps: {timing.seconds:.2f} s, error {rms(ranges):.1%} rms over 4 keys each")
        if rms(ranges) <= theirs:
            break
    record(
        f"The censored copula in {steps} steps",
        timing,
        peer=("A NumPy search over the range", seconds),
        accuracy=f"{rms(ranges):.1%} rms, and theirs {theirs:.1%}",
    )
    ratio = seconds / timing.seconds
    verdict(f"{ratio:.1f}× faster", "10× at its accuracy", ratio >= 10 and rms(ranges) <= theirs)


if __name__ == "__main__":
    main()
