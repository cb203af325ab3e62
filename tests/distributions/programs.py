"""One compiled program for each kind of distribution and dtype, as compiling is most of the tests' time."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxpost import scores
from jaxpost.distributions import Squared
from tests.distributions.laws import EVERY_KIND, KINDS

LEVELS = np.array([2**-20, 2**-7, 0.25, 0.5, 0.75, 1 - 2**-7, 1 - 2**-20])
METHODS = ("log_prob", "cdf", "crps", "quantile", "mean", "variance")
_SIZE = 160
_OPTIONS = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
# Name, dtype and whether squared. The bounded logistics add no code to their neighbours'.
WITH_GRADIENTS = [
    *((name, "float64", False) for name in KINDS if name not in ("censored_logistic", "truncated_logistic")),
    ("zero_gamma", "float32", False),
    ("censored_logistic", "float64", True),
    ("censored_gumbel", "float64", False),
]
# These repeat the quadrature of the censored Gumbel, so their gradients are compiled only when asked for.
SLOW_GRADIENTS = [
    ("weibull", False),
    ("uniform", False),
    ("truncated_gumbel", False),
    ("censored_gumbel", True),
]


def compiled(function, *arguments):
    """Without optimisation, and safe from the clearing of caches between modules."""
    return jax.jit(function).lower(*arguments).compile(_OPTIONS)


@functools.cache
def _program(name, dtype, squared, gradients):
    def values(y, q, *parameters):
        forecast = EVERY_KIND[name].build(*parameters)
        forecast = Squared(forecast) if squared else forecast
        results = forecast.log_prob(y), forecast.cdf(y), scores.crps(y, forecast), forecast.quantile(q)
        return jnp.stack([*results, forecast.mean(), forecast.variance()])

    def with_gradients(arguments, weights):
        results, pull_back = jax.vjp(values, *arguments)
        return results, jnp.stack(pull_back(weights))

    row = np.zeros(_SIZE, dtype)
    function = with_gradients if gradients else lambda arguments, _: (values(*arguments), None)
    return compiled(function, [row] * (2 + len(EVERY_KIND[name].rows[0])), np.stack([row] * len(METHODS)))


def run(name, y, q, parameters, dtype=np.float64, *, squared=False, slopes_of=None):
    """Every method's values by name, or one method's slopes in y, q and each parameter."""
    dtype, arguments = np.dtype(dtype), np.broadcast_arrays(y, q, *parameters)
    shape, size = arguments[0].shape, arguments[0].size
    assert size <= _SIZE
    weights = np.array([[method == slopes_of] * _SIZE for method in METHODS], dtype)
    gradients = (name, dtype.name, squared) in WITH_GRADIENTS or slopes_of is not None
    with jax.enable_x64(dtype == np.float64):
        program = _program(name, dtype, squared, gradients)
        values, slopes = program([np.resize(x, _SIZE).astype(dtype) for x in arguments], weights)
    assert values.dtype == dtype
    result = np.array(slopes if slopes_of else values, float)[:, :size].reshape(-1, *shape)
    return result if slopes_of else dict(zip(METHODS, result, strict=True))


def single(values):
    """Rounded so that both dtypes see the same numbers, and none so small that XLA takes it for 0."""
    return np.where(np.abs(values) < 1e-30, 0, values).astype(np.float32).astype(float)


@functools.cache
def cases(name):
    """Parameters (p, rows, 1), their laws, and obs (rows, 10): quantiles, then 0, 12 and −1."""
    rows = single(np.array(EVERY_KIND[name].rows, float))
    parameters = rows.T[..., None]
    quantiles = run(name, 0.0, LEVELS, parameters)["quantile"]
    y = single(np.hstack([quantiles, np.tile([0, 12, -1], (len(rows), 1))]))
    with np.errstate(all="ignore"):
        return parameters, [EVERY_KIND[name].law(*row) for row in rows], y
