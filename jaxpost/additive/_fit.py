"""Fit a batch of additive models."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpost._numerics.arrays import as_array, check_made_by, common_shape, covariates, float_dtype
from jaxpost._runtime import chunks
from jaxpost._runtime.devices import sharded
from jaxpost._runtime.records import saved_as
from jaxpost._runtime.tracing import broadcast
from jaxpost._runtime.waiting import awaited
from jaxpost._status import is_converged
from jaxpost.additive._basis import Placement
from jaxpost.additive._estimate import estimate, prepare
from jaxpost.additive._layout import TermLayout
from jaxpost.additive._objective import Settings
from jaxpost.additive._terms import Term, term_list
from jaxpost.families import Family, Parameter
from jaxpost.families._function import FunctionFamily
from jaxpost.families._registry import get_family

_FITS_PER_CHUNK = 4


@saved_as("additive.Fit")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Fit:
    """A batch (...) of fitted additive models. Read their terms with `effect`."""

    coef: Array
    """(..., p): the coefficients of the basis functions, on each parameter's link scale."""
    cov: Array
    """(..., p, p): their Laplace covariance, widened for the uncertainty of the smoothing."""
    loglik: Array
    n: Array
    status: Array
    _edf: Array
    _log_smoothing: Array | None
    _total_weight: Array
    _placements: tuple[Placement, ...]
    family: str | Callable[..., Any] = dataclasses.field(metadata={"static": True})
    loss: str = dataclasses.field(metadata={"static": True})
    lower: float = dataclasses.field(metadata={"static": True})
    upper: float = dataclasses.field(metadata={"static": True})
    parameters: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    _terms: tuple[tuple[Term, ...], ...] = dataclasses.field(metadata={"static": True})

    @property
    def converged(self) -> Array:
        return is_converged(self.status)

    @property
    def terms(self) -> dict[str, tuple[Term, ...]]:
        return dict(zip(self.parameters, self._terms, strict=True))

    @property
    def edf(self) -> Array:
        """The effective degrees of freedom of the whole model."""
        return self._edf.sum(-1)

    @property
    def aic(self) -> Array:
        return 2 * self.edf - 2 * self.loglik

    @property
    def bic(self) -> Array:
        return jnp.log(self._total_weight) * self.edf - 2 * self.loglik


def _is_function(family: Any) -> bool:
    return callable(family) and not (isinstance(family, type) and issubclass(family, Family))


def _family(family: Any, lower: float | None, upper: float | None, parameters: Sequence[str]) -> Family:
    if not _is_function(family):
        return get_family(family, lower, upper)
    if lower not in (None, -np.inf) or upper not in (None, np.inf) or not parameters:
        raise ValueError("a family given as a function takes no bounds, and terms must name its parameters")
    return FunctionFamily(function=family, parameters=tuple(map(Parameter, parameters)))


def family_of(fit: Fit) -> Family:
    return _family(fit.family, fit.lower, fit.upper, fit.parameters)


def _layout(family: Family, terms: Mapping[str, Any]) -> TermLayout:
    for name in terms:
        if name not in family._names:
            raise ValueError(f"terms names {name!r}, but the parameters are {', '.join(family._names)}")
    return TermLayout(tuple(term_list("terms", terms.get(name, ())) for name in family._names))


def cases(data: Any, names: Sequence[str]) -> dict[str, Any]:
    """The covariates or, if none is needed, zeros that carry the number of rows."""
    lengths = (np.shape(data[name])[-1:] for name in data)
    return covariates(data, names) or {"": np.zeros(max(lengths, default=()), np.float32)}


def common_rows(rows: tuple[int, ...], columns: Mapping[str, Any], weights: Any, obs: str) -> tuple[int, ...]:
    """The shape (..., n) of the `rows` of obs, the covariates and the weights together."""
    shapes = {f"data[{name!r}]": np.shape(column) for name, column in columns.items()}
    for name, shape in {**shapes, "weights": np.shape(weights) or rows}.items():
        if shape[-1:] != rows[-1:]:
            raise ValueError(f"{name} needs one value for each of the {rows[-1]} rows of obs; got {shape}")
    return common_shape(**{obs: rows}, weights=np.shape(weights), **shapes)


def training_rows(obs: Any, data: Any, weights: Any, names: Sequence[str]) -> tuple[Any, dict[str, Any], Any]:
    """Check the shapes of series (..., n), and broadcast them together."""
    obs, columns = as_array(obs), covariates(data, names)
    weights = 1.0 if weights is None else as_array(weights)
    if not np.shape(obs) or not np.shape(obs)[-1]:
        raise ValueError(f"obs needs a last axis of rows; got shape {np.shape(obs)}")
    shape, dtype = common_rows(obs.shape, columns, weights, "obs"), float_dtype(obs, *columns.values())
    return jax.tree.map(lambda leaf: broadcast(leaf, shape, dtype), (obs, columns, weights))


def _fit_chunk(settings: tuple[Settings, TermLayout], chunk: Any) -> dict[str, Any]:
    def one(rows: Any) -> dict[str, Any]:
        problem = prepare(*settings, *rows)
        result = estimate(settings[0], problem)._asdict()
        result["_edf"], result["_log_smoothing"] = result.pop("edf"), result.pop("log_smoothing")
        extras = {
            "n": problem.n,
            "_total_weight": problem.data.weight.sum(),
            "_placements": problem.placements,
        }
        return {**result, **extras}

    # One at a time, as each takes its own number of steps, and its matrices then stay in the cache.
    return chunks.seal(lax.map(one, chunk))


@awaited
@sharded
def fit(
    obs: ArrayLike,
    data: Mapping[str, ArrayLike],
    terms: Mapping[str, Term | Sequence[Term]],
    family: str | Callable[..., Any] = "normal",
    loss: str = "log",
    *,
    lower: float | None = None,
    upper: float | None = None,
    weights: ArrayLike | None = None,
    min_rows: int = 10,
    optimizer: Any = None,
    max_steps: int | None = None,
) -> Fit:
    """Fit each series of a batch, and choose its smoothing. Gradients pass through both.

    Args:
        obs: (..., n). A row with a NaN, here or in a covariate, is left out.
        data: covariates by name, each (n,) or (..., n). A DataFrame serves.
        terms: the terms of each parameter, such as `{"loc": [smooth("x")], "scale": [linear("s")]}`.
            Every parameter has an intercept. Positive ones have a log link, and `p_wet` a logit.
        family: a name, as in `emos.fit`. Or a function that takes one predictor for each key of
            `terms`, applies its own links, and returns something with `log_prob`. Its
            predictors start at 0, and should be of order 1.

    The other arguments are those of `emos.fit`.
    """
    if not isinstance(terms, Mapping):
        raise TypeError('terms must map parameters to their terms, as in {"loc": [additive.smooth("x")]}')
    model = Settings(_family(family, lower, upper, list(terms)), loss, min_rows, max_steps, optimizer)
    layout = _layout(model.family, terms)
    rows = training_rows(obs, data, weights, layout.names)
    result = chunks.map_chunks(
        _fit_chunk, (model, layout), rows, shape=rows[0].shape[:-1], size=_FITS_PER_CHUNK
    )
    settings: dict[str, Any] = {
        "lower": model.family.lower,
        "upper": model.family.upper,
        "parameters": model.family._names,
    }
    family = family if _is_function(family) else model.family.name
    return Fit(**result, **settings, family=family, loss=loss, _terms=layout.terms)


def check_fit(fit: Any) -> None:
    check_made_by("fit", fit, Fit, "additive.fit")
