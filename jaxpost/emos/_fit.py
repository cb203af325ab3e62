"""One fit for each series of a batch, and forecasts from it."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpost._numerics.arrays import as_array, as_floats, check_made_by, common_shape, power
from jaxpost._numerics.linalg.dense import dot
from jaxpost._runtime import chunks
from jaxpost._runtime.devices import sharded
from jaxpost._runtime.records import saved_as
from jaxpost._runtime.waiting import awaited
from jaxpost._status import is_converged
from jaxpost.distributions import Distribution
from jaxpost.emos import _additive, _later
from jaxpost.emos._estimate import chunk_size, estimate
from jaxpost.emos._model import Model, forecast
from jaxpost.emos._predictors import InputScaling, widened
from jaxpost.emos._scheme import Scheme
from jaxpost.emos._series import as_series, named_predictors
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
    return {name: value for name, value in fields.items() if name != "ranges"}


def _fit_with_predictors(model: Model, window: Window) -> dict[str, Any]:
    trained = _additive.train(model, Scheme(), Stretch(window, jnp.zeros_like(window.obs), None, None), 1)
    # The coefficients are the same for all rows that lack nothing. One at the inputs' centre is such a row.
    centre, one = trained.scaling.centre[None, 1 + model.has_spread :], jnp.ones(1, window.obs.dtype)
    row = Stretch(Window(one, one, one if model.has_spread else None, 0 * one, centre), one, None, None)

    def in_data_units(coef: Array) -> Array:
        return _later.coefficients(model, Scheme(), trained._replace(coef=coef, cov=None), row).coef[0]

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


def _completed(scaling: InputScaling, inputs: Array, batch: tuple[int, ...]) -> tuple[Array, Array]:
    """Inputs (j, ..., n) with estimates for the missing predictors, and each row's ignorance."""

    def one(item: tuple[InputScaling, Array]) -> tuple[Array, Array]:
        own, values = item
        used = jnp.isfinite(values[0])
        columns, missing = own.columns(values, used)
        estimates = own.inputs(own.filled(columns, missing), jnp.where(used, values[0], 0))
        return jnp.where(missing, estimates, values), own.ignorance(missing)

    *whole, length = inputs.shape[1:]

    def flat(leaf: Array) -> Array:
        tail = leaf.shape[len(batch) :]
        return jnp.broadcast_to(jnp.asarray(leaf, inputs.dtype), (*whole, *tail)).reshape(-1, *tail)

    series = jnp.moveaxis(inputs, 0, -2).reshape(-1, len(inputs), length)
    filled, ignorance = chunks.seal(lax.map(one, (jax.tree.map(flat, scaling), series)))
    return jnp.moveaxis(filled, -2, 0).reshape(inputs.shape), ignorance.reshape(inputs.shape[1:])


@functools.partial(jax.jit, static_argnums=0)
def _predict(design: Design, fit: Fit, values: list[Array]) -> Distribution:
    """`values` are the mean, any spread, and the predictors."""
    coef, mean, *rest = as_floats(fit.coef, *values)
    spread, batch = rest.pop(0) if design.has_spread else None, coef.shape[:-1]
    coef = jnp.moveaxis(coef[..., None, :] if batch else coef, -1, 0)
    if fit._scaling is None:
        return forecast(design, coef, design.regressors(mean, spread))[0]
    shape = jnp.broadcast_shapes(coef.shape[1:], *map(jnp.shape, values))
    inputs = jnp.stack(
        [jnp.broadcast_to(each, shape or (1,)) for each in (*design.moments(mean, spread), *rest)]
    )
    inputs, ignorance = _completed(fit._scaling, inputs, batch)
    coef = jnp.broadcast_to(
        jnp.expand_dims(coef, range(1, 1 + inputs.ndim - coef.ndim)), (len(coef), *inputs.shape[1:])
    )
    coef = widened(design, coef, inputs, ignorance)
    result = forecast(design, coef, [inputs[column] for column in design.own_inputs], inputs)[0]
    return jax.tree.map(lambda leaf: leaf.reshape(shape), result)


@awaited
def predict(fit: Fit, mean: ArrayLike, spread: ArrayLike | None, *, predictors: Any = None) -> Distribution:
    """The forecasts (..., n) of a fit with batch shape (...). They are NaN where it has no result.

    Args:
        fit: What `fit` returned.
        mean, spread: (..., n). The spread is None if it was so in the fit.
        predictors: Those of the fit, matched by name. Where one is NaN, an estimate stands in for it,
            and the forecast of a location widens.

    Raises:
        ValueError: If the spread or the predictors are not those that the fit was given.
    """
    check_made_by("fit", fit, Fit, "emos.fit")
    further = named_predictors(predictors)
    if tuple(further) != fit.predictors:
        wanted, given = (", ".join(names) or "none" for names in (fit.predictors, further))
        raise ValueError(f"predictors must be those of the fit ({wanted}); got {given}")
    if (spread is not None) != fit._has_spread:
        raise ValueError(
            f"the fit was given {'a' if fit._has_spread else 'no'} spread, so predict needs the same"
        )
    named = {"mean": as_array(mean)} | ({} if spread is None else {"spread": as_array(spread)})
    named |= {f"predictors[{name!r}]": values for name, values in further.items()}
    batch, shape = fit.coef.shape[:-1], common_shape(**{name: np.shape(each) for name, each in named.items()})
    if batch:
        if len(shape) <= len(batch):
            raise ValueError(f"mean needs the fit's batch axes {batch} and a last axis of cases; got {shape}")
        common_shape(**{"fit": batch, "mean (without its last axis)": shape[:-1]})
    return _predict(fit._design, fit, list(named.values()))
