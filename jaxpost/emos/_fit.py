"""One fit for each series of a batch, and forecasts from it."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpost._numerics.arrays import (
    as_array,
    as_floats,
    check_made_by,
    common_shape,
    float_dtype,
)
from jaxpost._runtime import chunks
from jaxpost._runtime.devices import sharded
from jaxpost._runtime.tracing import broadcast
from jaxpost._runtime.waiting import awaited
from jaxpost._status import is_converged
from jaxpost.distributions._base import Distribution
from jaxpost.distributions._families import get_family
from jaxpost.emos._estimate import Estimate, chunk_size, estimate
from jaxpost.emos._model import Model, forecast
from jaxpost.emos._standardise import Window


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Fit:
    """A batch of fitted regressions."""

    coef: Array
    """(..., p), in the data's units: the intercept and slope of each parameter in turn."""
    se: Array
    """(..., p). NaN for a slope that was held fixed, and for a fit that did not converge."""
    cov: Array
    """(..., p, p): the covariance of the coefficients, if the rows are independent."""
    loglik: Array
    """(...): the weighted log-likelihood of the training rows, whichever loss was minimised."""
    n: Array
    """(...): how many rows were used."""
    status: Array
    """(...): a `jaxpost.Status` code."""
    family: str = dataclasses.field(metadata={"static": True})
    loss: str = dataclasses.field(metadata={"static": True})
    lower: float = dataclasses.field(metadata={"static": True})
    upper: float = dataclasses.field(metadata={"static": True})

    @property
    def converged(self) -> Array:
        return is_converged(self.status)


def as_series(obs: Any, mean: Any, spread: Any, weights: Any) -> Window:
    """Check the shapes of series (..., n), and broadcast them together."""
    named = {"obs": as_array(obs), "mean": as_array(mean), "spread": as_array(spread)}
    named["weights"] = 1.0 if weights is None else as_array(weights)
    shapes = {name: np.shape(value) for name, value in named.items()}
    if not shapes["obs"]:
        raise ValueError("obs needs a last axis of rows; got a single value")
    if shapes["mean"][-1:] != shapes["obs"][-1:]:
        raise ValueError(f"mean needs one value for each row of obs {shapes['obs']}; got {shapes['mean']}")
    for name in ("spread", "weights"):
        if shapes[name] and shapes[name][-1] != shapes["obs"][-1]:
            raise ValueError(
                f"{name} needs one value for each row of obs {shapes['obs']}; got {shapes[name]}"
            )
    shape = common_shape(**shapes)
    dtype = float_dtype(named["obs"], named["mean"], named["spread"])
    return Window(*(broadcast(value, shape, dtype) for value in named.values()))


def _fit_chunk(model: Model, series: Window) -> Estimate:
    return estimate(model, Window(*(values.T for values in series)))


@awaited
@sharded
def fit(
    obs: ArrayLike,
    mean: ArrayLike,
    spread: ArrayLike,
    family: str = "normal",
    loss: str = "log",
    *,
    lower: float | None = None,
    upper: float | None = None,
    weights: ArrayLike | None = None,
    min_rows: int = 10,
    optimizer: Any = None,
    max_steps: int | None = None,
) -> Fit:
    """Fit each series of a batch, by likelihood (`loss="log"`) or by minimum CRPS (`"crps"`).

    Gradients pass through the optimum to every input. They are zero for a fit that did not converge.

    Args:
        obs, mean, spread: (..., n). The obs, and the ensemble's mean and standard deviation.
            A row with a NaN is left out.
        family: "normal", "logistic", "student", "lognormal", "zero_gamma", or "censored_" or
            "truncated_" before "normal" or "logistic".
        lower, upper: the bounds of a censored or truncated family; by default 0 and infinity.
        weights: (..., n). A row of weight 2 counts as two rows, in the standard errors too.
        min_rows: a series with fewer complete rows gets the status `TOO_FEW_ROWS`, and no fit.
        optimizer: an Optax optimiser to use in place of Newton's method. It sees the mean loss
            of the standardised problem. Make it once: each new one compiles again.
        max_steps: by default 100 for Newton's method, and 2,000 for an optimiser.
    """
    model = Model(get_family(family, lower, upper), loss, min_rows, max_steps, optimizer)
    series = as_series(obs, mean, spread, weights)
    *batch, rows = series.obs.shape
    if rows == 0:
        raise ValueError(f"obs has no rows to fit: its shape is {series.obs.shape}")
    result = chunks.map_chunks(_fit_chunk, model, series, shape=tuple(batch), size=chunk_size(rows))
    fields = {name: value for name, value in result._asdict().items() if name != "ranges"}
    return Fit(**fields, family=family, loss=loss, lower=model.family.lower, upper=model.family.upper)


@jax.jit
def _predict(fit: Fit, mean: Array, spread: Array) -> Distribution:
    coef, mean, spread = as_floats(fit.coef, mean, spread)
    coef = coef[..., None, :] if coef.ndim > 1 else coef
    family = get_family(fit.family, fit.lower, fit.upper)
    return forecast(family, jax.numpy.moveaxis(coef, -1, 0), family.regressors(mean, spread))


@awaited
def predict(fit: Fit, mean: ArrayLike, spread: ArrayLike) -> Distribution:
    """The forecasts (..., n) of a fit with batch shape (...). They are NaN where it has no result."""
    check_made_by("fit", fit, Fit, "emos.fit")
    mean, spread = as_array(mean), as_array(spread)
    batch, shape = fit.coef.shape[:-1], common_shape(mean=np.shape(mean), spread=np.shape(spread))
    if batch:
        if len(shape) <= len(batch):
            raise ValueError(f"mean needs the fit's batch axes {batch} and a last axis of cases; got {shape}")
        common_shape(**{"fit": batch, "mean (without its last axis)": shape[:-1]})
    return _predict(fit, mean, spread)
