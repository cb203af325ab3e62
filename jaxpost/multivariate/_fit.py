"""Fit a batch of joint models."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpost._numerics.arrays import as_array, check_made_by, covariates, float_dtype
from jaxpost._runtime import chunks
from jaxpost._runtime.compilation import LEAN_OPTIONS
from jaxpost._runtime.devices import sharded
from jaxpost._runtime.records import saved_as
from jaxpost._runtime.tracing import broadcast, host_or_traced
from jaxpost._runtime.waiting import awaited
from jaxpost._status import is_converged
from jaxpost.additive import Term
from jaxpost.additive._fit import common_rows
from jaxpost.multivariate import _blocks, _structure
from jaxpost.multivariate._estimate import Frame, estimate, prepare
from jaxpost.multivariate._layout import layout_of
from jaxpost.multivariate._solver import JointSettings
from jaxpost.multivariate._structure import SmoothInLag, SmoothInLead, Structure

TermList = Term | Sequence[Term]


@saved_as("multivariate.Fit")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Fit:
    """A batch (...) of fitted joint models. Read them with `predictor` and `effect`."""

    coef: Array
    """(..., p): the coefficients of the basis functions, for standardised obs."""
    loglik: Array
    edf: Array
    """The effective degrees of freedom. They carry no gradient."""
    n: Array
    """How many rows have a lead that counts."""
    status: Array
    _log_smoothing: Array | None
    _total_weight: Array
    _frame: Frame
    _structure: Structure = dataclasses.field(metadata={"static": True})

    @property
    def converged(self) -> Array:
        return is_converged(self.status)

    @property
    def kind(self) -> str:
        return self._structure.kind

    @property
    def order(self) -> int:
        return self._structure.order

    @property
    def aic(self) -> Array:
        return 2 * self.edf - 2 * self.loglik

    @property
    def bic(self) -> Array:
        return jnp.log(self._total_weight) * self.edf - 2 * self.loglik


def check_fit(fit: Any) -> None:
    check_made_by("fit", fit, Fit, "multivariate.fit")


def stack(columns: Mapping[str, Any], shape: tuple[int, ...], dtype: Any) -> Any:
    """(..., names, n). With no covariate there is one row of zeros, as empty arrays trouble jaxlib."""
    rows = [broadcast(column, shape, dtype) for column in columns.values() or [0.0]]
    return host_or_traced(rows).stack(rows, -2)


def checked_obs(obs: Any) -> Any:
    obs = as_array(obs)
    if np.ndim(obs) < 2 or 0 in np.shape(obs)[-2:]:
        raise ValueError(
            f"obs must be (n, k), with a row a day and a column a lead; got shape {np.shape(obs)}"
        )
    if obs.dtype.kind not in "biufV":
        raise TypeError(f"obs must hold numbers; got {obs.dtype}")
    return obs


def training_rows(obs: Any, data: Any, weights: Any, names: Sequence[str]) -> tuple[Any, Any, Any]:
    """Check the shapes, and broadcast to obs (..., n, k), covariates (..., names, n) and weights (..., n)."""
    columns, weights = covariates(data, names), 1.0 if weights is None else as_array(weights)
    shape = common_rows(obs.shape[:-1], columns, weights, "obs (without its leads)")
    dtype = float_dtype(obs, *columns.values())
    return (
        broadcast(obs, (*shape, obs.shape[-1]), dtype),
        stack(columns, shape, dtype),
        broadcast(weights, shape, dtype),
    )


def _fit_chunk(model: JointSettings, chunk: Any) -> dict[str, Any]:
    return chunks.seal(lax.map(lambda rows: estimate(model, prepare(model, *rows)), chunk))


@awaited
@sharded
def fit(
    obs: ArrayLike,
    data: Mapping[str, ArrayLike],
    mean: TermList | Sequence[TermList] = (),
    scale: TermList | Sequence[TermList] | SmoothInLead = (),
    dependence: TermList | Mapping[tuple[int, int], TermList] | SmoothInLag = (),
    kind: str = "modified",
    *,
    order: int | None = None,
    weights: ArrayLike | None = None,
    min_rows: int = 10,
    optimizer: Any = None,
    max_steps: int | None = None,
) -> Fit:
    """Fit a multivariate normal regression, and choose its smoothing. Gradients pass through both.

    Args:
        obs: (..., n, k), a column for each lead, in order. A row counts for the leads that it has.
        data: covariates by name, each (n,) or (..., n). A DataFrame serves.
        mean: a list of terms for each lead, or one flat list that every lead takes. Every
            predictor has an intercept, and coefficients of its own.
        scale: likewise, for the log of the diagonal; or a `SmoothInLead`.
        dependence: the terms of every off-diagonal entry; or a mapping from pairs of leads
            `(i, j)`, with i < j, to terms, which leaves the others constant; or a `SmoothInLag`.
        kind: `"modified"` (log ψ and φ) or `"basic"` (log λ and λ), the two Cholesky forms. Or
            `"ar1"` (log σ and rhogit ρ), or `"constant"` (log σ and a constant correlation matrix).
        order: the longest lag that has an entry. All do by default, and 0 is independence.

    The other arguments are those of `emos.fit`.
    """
    obs = checked_obs(obs)
    structure = _structure.read(obs.shape[-1], mean, scale, dependence, kind, order)
    model = JointSettings(layout_of(structure), min_rows, max_steps, optimizer)
    _blocks.parts_of(model.layout)  # refuses a model that is too large, before anything is allocated
    rows = training_rows(obs, data, weights, model.layout.names)
    fields = chunks.map_chunks(
        _fit_chunk, model, rows, shape=rows[0].shape[:-2], size=1, options=LEAN_OPTIONS
    )
    return Fit(**fields, _structure=structure)
