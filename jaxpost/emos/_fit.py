"""One fit for each series of a batch."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpost._numerics.arrays import power
from jaxpost._numerics.linalg.dense import dot
from jaxpost._runtime import chunks
from jaxpost._runtime.devices import sharded
from jaxpost._runtime.records import saved_as
from jaxpost._runtime.waiting import awaited
from jaxpost._status import is_converged
from jaxpost.emos import _additive, _later
from jaxpost.emos._estimate import chunk_size, estimate
from jaxpost.emos._model import Model
from jaxpost.emos._predictors import InputScaling
from jaxpost.emos._scheme import Scheme
from jaxpost.emos._series import as_series
from jaxpost.emos._standardise import Window
from jaxpost.emos._stretches import Stretch
from jaxpost.families._design import Design
from jaxpost.families._registry import get_family

_ADDITIVE_FITS_PER_CHUNK = 4


@saved_as("emos.Fit")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Fit:
    """A batch of fitted regressions."""

    coef: Array
    """(..., p), in the data's units: the intercept and slope of each parameter in turn, and then each
    parameter's slopes on any further inputs. `names` names them."""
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
    predictors: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})
    """The names of the predictors, in sorted order."""
    _has_spread: bool = dataclasses.field(default=True, metadata={"static": True})
    _scaling: InputScaling | None = None
    _experience: Array | None = None

    @property
    def _design(self) -> Design:
        return Design(get_family(self.family, self.lower, self.upper), self._has_spread, self.predictors)

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each coefficient: its parameter's letter, such as b for a location, and its column.

        That is 0 for the intercept, 1 for the moment that the parameter follows, 2 for the other moment,
        and `_name` for a predictor. So `g_hres` is the slope of the log scale on the predictor `hres`.
        """
        return self._design.names

    @property
    def converged(self) -> Array:
        return is_converged(self.status)


def _fit_chunk(model: Model, series: Window) -> dict[str, Any]:
    fields = estimate(model, jax.tree.map(jnp.transpose, series))._asdict()
    fields["_experience"] = fields.pop("experience")
    return {name: value for name, value in fields.items() if name != "ranges"}


def _fit_with_predictors(model: Model, window: Window) -> dict[str, Any]:
    trained = _additive.train(model, Scheme(), Stretch(window, jnp.zeros_like(window.obs), None, None), 1)
    # The coefficients are the same for all rows that lack nothing. One at the inputs' centre is such a row.
    centre, one = trained.scaling.centre[None, 1 + model.has_spread :], jnp.ones(1, window.obs.dtype)
    row = Stretch(Window(one, one, one if model.has_spread else None, 0 * one, centre), one, None, None)

    def in_data_units(coef: Array) -> Array:
        estimates, _ = _later.coefficients(model, Scheme(), trained._replace(coef=coef, cov=None), row)
        return estimates.coef[0]

    basis = jax.jacfwd(in_data_units)(jnp.zeros_like(trained.coef))
    solved = jnp.isfinite(trained.cov).all()
    cov = dot(dot(basis, jnp.where(solved, trained.cov, 0)), basis.T)
    known = cov.diagonal() > 0
    return {
        "coef": in_data_units(trained.coef),
        "se": jnp.where(known, power(jnp.maximum(cov.diagonal(), 0), 0.5), jnp.nan),
        "cov": jnp.where(known & known[:, None], cov, jnp.nan),
        **{name: getattr(trained, name) for name in ("loglik", "n", "status")},
        "_scaling": trained.scaling,
        "_experience": trained.experience,
    }


def _fit_chunk_with_predictors(model: Model, series: Window) -> dict[str, Any]:
    return chunks.seal(lax.map(lambda window: _fit_with_predictors(model, window), series))


@awaited
@sharded
def fit(
    obs: ArrayLike,
    mean: ArrayLike,
    spread: ArrayLike | None,
    family: Any = "normal",
    loss: str = "log",
    *,
    lower: float | None = None,
    upper: float | None = None,
    weights: ArrayLike | None = None,
    min_rows: int = 10,
    optimizer: Any = None,
    max_steps: int | None = None,
    predictors: Any = None,
) -> Fit:
    """Fit each series of a batch, by likelihood (`loss="log"`) or by minimum CRPS (`"crps"`).

    A loss such as `"twcrps_20"` is the threshold-weighted CRPS above 20, which fits the tail alone. A series
    with fewer than `min_rows` obs above the threshold then gets the status `DEGENERATE`.

    Gradients pass through the optimum to every input. They are zero for a fit that did not converge.

    Args:
        obs, mean, spread: (..., n). The obs, and the ensemble's mean and standard deviation.
            A row with a NaN is left out. For a deterministic forecast, `spread` is None.
        family: "normal", "logistic", "student", "lognormal", "zero_gamma", "shifted_gamma",
            "censored_gev", "censored_" or "truncated_" before "normal" or "logistic", or the name of
            a family of your own from `jaxpost.families.register`.
        lower, upper: the bounds of a censored or truncated family; by default 0 and infinity.
        weights: (..., n). A row of weight 2 counts as two rows, in the standard errors too.
        min_rows: a series with fewer complete rows gets the status `TOO_FEW_ROWS`, and no fit.
        optimizer: an Optax optimiser to use in place of Newton's method. It sees the mean loss
            of the standardised problem. Make it once: each new one compiles again.
        max_steps: by default 100 for Newton's method, and 2,000 for an optimiser.
        predictors: further inputs, in any units: a dict or DataFrame of arrays (..., n), or one array
            (..., n, k). Each enters every parameter that is not a constant, and is shrunk towards 0 by a
            penalty that the rows choose. A row that lacks a predictor gets an estimate of it.
    """
    settings = Model(get_family(family, lower, upper), loss, min_rows, max_steps, optimizer)
    model, series = as_series(settings, obs, mean, spread, weights, predictors)
    *batch, rows = series.obs.shape
    if rows == 0:
        raise ValueError(f"obs has no rows to fit: its shape is {series.obs.shape}")
    kernel, size = (
        (_fit_chunk_with_predictors, _ADDITIVE_FITS_PER_CHUNK)
        if model.predictors
        else (_fit_chunk, chunk_size(rows))
    )
    return Fit(
        **chunks.map_chunks(
            kernel, model, series, shape=tuple(batch), size=size, factorises=bool(model.predictors)
        ),
        family=model.family.name,
        loss=loss,
        lower=model.family.lower,
        upper=model.family.upper,
        predictors=model.predictors,
        _has_spread=model.has_spread,
    )
