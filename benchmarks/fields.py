"""Maximum likelihood for the 18 storms, beside an exact SciPy loop and GPBoost."""

import time

import numpy as np
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

import jaxpost as jp
from benchmarks.common import begin, peak_gigabytes, record, timed, verdict
from benchmarks.storm_data import Storm, real_storms


def scipy_fit(storm: Storm) -> tuple[np.ndarray, np.ndarray]:
    """θ and its information. The variance is profiled out, and the Hessian costs two more factorisations."""
    y, distance = storm.errors, cdist(storm.coords, storm.coords)
    n, work, seen = len(y), np.empty_like(distance), {}

    def terms(log_range: float) -> np.ndarray:
        if log_range not in seen:
            np.exp(np.multiply(distance, -np.exp(-log_range), out=work), out=work)
            root = linalg.cholesky(work.T, lower=True, overwrite_a=True, check_finite=False)
            white = linalg.solve_triangular(root, y, lower=True, check_finite=False)
            seen[log_range] = np.array([np.log(root.diagonal()).sum(), n / 2 * np.log(white @ white / n)])
        return seen[log_range]

    bounds, step = np.log([10, 2000]), 0.02
    best = optimize.minimize_scalar(lambda x: terms(x).sum(), bounds=bounds, options={"xatol": 3e-3}).x
    behind, here, ahead = (terms(best + move) for move in (-step, 0, step))
    curvature, slope = (ahead - 2 * here + behind).sum() / step**2, (ahead - behind)[1] / (n * step)
    along, across = np.array([-1, 1]), np.array([slope, 1 - slope])
    information = curvature * np.outer(along, along) + n / 2 * np.outer(across, across)
    return 2 * here[1] / n - np.array([best, 0]), information


def gpboost_fit(storm: Storm) -> np.ndarray:
    import gpboost

    model = gpboost.GPModel(
        gp_coords=storm.coords, cov_function="exponential", gp_approx="vecchia", num_neighbors=20
    )
    model.fit(storm.errors)
    _, variance, range_ = np.ravel(model.get_cov_pars())[:3]
    return np.log([variance / range_, variance])


def main() -> None:
    begin("Gaussian-process fits of 18 storms")
    storms = real_storms()
    began = time.perf_counter()
    theta, information = map(np.array, zip(*map(scipy_fit, storms), strict=True))
    scipy_seconds = time.perf_counter() - began

    def errors(estimates: np.ndarray) -> np.ndarray:
        return np.sqrt(np.einsum("si,sij,sj->s", estimates - theta, information, estimates - theta))

    fields, coords = [storm.errors for storm in storms], [storm.coords for storm in storms]
    vecchia = timed(lambda: jp.spatial.fit(fields, coords))
    assert vecchia.result.converged.all()
    error = errors(vecchia.result.theta)
    se, exact_se = (
        np.sqrt(np.linalg.inv(h).diagonal(0, 1, 2)) for h in (vecchia.result.information, information)
    )
    ratio, off = scipy_seconds / vecchia.seconds, np.abs(se / exact_se - 1).max()
    job, exact_peer = "Vecchia fits of 18 storms, with Hessians", ("SciPy, exact", scipy_seconds)
    accuracy = f"Error {np.median(error):.2f}, at most {error.max():.2f}; standard errors within {off:.0%}"
    record(job, vecchia, peer=exact_peer, accuracy=accuracy)
    verdict(f"{ratio:.0f}× faster than SciPy", "40×", ratio >= 40)
    verdict(
        f"errors: median {np.median(error):.2f}, largest {error.max():.2f}",
        "error 0.4, at most 1",
        np.median(error) <= 0.4 and error.max() <= 1,
    )
    verdict(f"standard errors within {off:.0%}", "standard errors within 25%", off <= 0.25)

    try:
        gpboost_fit(min(storms, key=lambda storm: len(storm.obs)))
    except ImportError:
        print("  GPBoost is not installed")
    else:
        began = time.perf_counter()
        error = errors(np.array([gpboost_fit(storm) for storm in storms]))
        seconds = time.perf_counter() - began
        accuracy = f"Their error {np.median(error):.2f}, at most {error.max():.2f}"
        record(job, vecchia, peer=("GPBoost, 20 neighbours and a nugget", seconds), accuracy=accuracy)
        verdict(
            f"{seconds / vecchia.seconds:.0f}× faster than GPBoost", "10×", seconds >= 10 * vecchia.seconds
        )

    # A field with 50 values compiles the same program as a whole one.
    sparse = np.where(np.arange(len(fields[0])) < 50, fields[0], np.nan)
    compilation = timed(lambda: jp.spatial.fit([sparse], coords[:1], "exact"), 1).compilation
    began = time.perf_counter()
    exact = jp.spatial.fit(fields, coords, "exact")
    seconds = time.perf_counter() - began
    assert exact.converged.all()
    assert errors(exact.theta).max() < 0.01
    np.testing.assert_allclose(exact.information, information, rtol=0.01)
    record(
        "Exact fits of 18 storms, with Hessians",
        seconds,
        peer=exact_peer,
        accuracy="Error below 0.01",
        compilation=compilation,
        memory=peak_gigabytes(),
    )
    verdict(f"{scipy_seconds / seconds:.2f}× faster", "1×", seconds <= scipy_seconds)


if __name__ == "__main__":
    main()
