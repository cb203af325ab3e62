"""A network is overconfident on new days. Four numbers from the validation days correct that."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize

from jaxpost.downscaling._network import Output, calibrated
from jaxpost.downscaling._step import log_scores

_MOST_VALUES = 1 << 21


@jax.jit
@jax.value_and_grad
def _objective(calibration: Array, output: Output, obs: Array, days: int) -> Array:
    # A standard normal prior, beside days of evidence, keeps a short validation from running away.
    return log_scores(calibrated(output, calibration), obs).mean() + (calibration**2).sum() / (2 * days)


def calibration(parts: Iterable[tuple[Output, np.ndarray]], days: int, cells: int) -> np.ndarray:
    """By maximum likelihood, from outputs and their obs. A large archive is thinned."""
    rng, columns = np.random.default_rng(0), []
    for output, obs in parts:
        values = np.stack([*output[:3], obs]).reshape(4, -1)
        columns.append(
            values[:, np.isfinite(values).all(0) & (rng.random(obs.size) * days * cells < _MOST_VALUES)]
        )
    logit, wet_mean, dispersion, rain = jax.device_put(tuple(np.hstack(columns)))
    arguments = Output(logit, wet_mean, dispersion, jnp.zeros(())), rain, days

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = _objective(x.astype(np.float32), *arguments)
        return float(value), np.asarray(gradient, float)

    return optimize.minimize(objective, np.zeros(4), jac=True, tol=1e-3).x.astype(np.float32)
