"""The paper's simulation study: 400 places, 5,000 days and a range of 450, beside a NumPy search."""

import time

import jax
import numpy as np
from scipy import optimize, special
from scipy.spatial.distance import cdist

import jaxpost as jp
from benchmarks.common import begin, timed, verdict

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


def numpy_search(
    obs: np.ndarray, marginals: jp.distributions.ZeroGamma, coords: np.ndarray, days: int
) -> float:
    """The paper's estimator on its first `days`, with fixed normal draws, so that Brent's method applies."""
    p, mean, dispersion = (
        each[:days] for each in (marginals.p_wet, marginals.wet_mean, marginals.dispersion)
    )
    latent = -special.ndtri(p * special.gammaincc(1 / dispersion, obs[:days] / (mean * dispersion)))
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


def main() -> None:
    begin(f"The copula's range, over {REPEATS} simulations")
    kernel = jp.spatial.Matern(3.5)
    for censored in (False, True):
        studies = [simulate(seed, censored) for seed in range(REPEATS)]
        timing = timed(
            lambda studies=studies: jp.copula.fit(jax.random.key(0), *studies[0], kernel=kernel), 3
        )
        fits = [
            jp.copula.fit(jax.random.key(seed), *study, kernel=kernel) for seed, study in enumerate(studies)
        ]
        assert all(fit.converged for fit in fits)
        errors = np.array([fit.range / RANGE - 1 for fit in fits])
        typical, worst = np.sqrt(np.mean(errors**2)), np.abs(errors).max()
        verdict(
            f"{'censored' if censored else 'uncensored'}: error {typical:.1%} rms, {worst:.1%} at most",
            "5%",
            worst < 0.05,
        )
        verdict(
            f"{timing.seconds:.2f} s, and {timing.compilation:.1f} s to compile",
            "30 s",
            timing.seconds + timing.compilation < 30,
        )

    for days in (DAYS // 8, DAYS // 4, DAYS // 2, DAYS):
        began = time.perf_counter()
        theirs = np.sqrt(np.mean([(numpy_search(*study, days) / RANGE - 1) ** 2 for study in studies]))
        seconds = (time.perf_counter() - began) / REPEATS
        print(f"  NumPy search on {days} days: {seconds:.2f} s, error {theirs:.1%} rms")
        if theirs <= typical:
            break
    accuracy = "the same" if theirs <= typical else "less"
    verdict(
        f"{seconds / timing.seconds:.1f}× faster than NumPy at {accuracy} accuracy",
        "10×",
        seconds >= 10 * timing.seconds,
    )


if __name__ == "__main__":
    main()
