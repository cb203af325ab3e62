"""A storm's covariates x: an intercept, a label such as its region, or numbers."""

from typing import Any

import jax
import numpy as np

from jaxpost._numerics.arrays import as_array

Levels = tuple[str | int, ...] | None
"""Empty if there are no covariates, and None if they are numbers."""


def design_matrix(covariates: Any, count: int) -> tuple[Any, Levels]:
    """(s, p), and the label of each column if the covariates are labels."""
    if covariates is None:
        return np.ones((count, 1), np.float32), ()
    values = covariates if isinstance(covariates, jax.core.Tracer) else np.asarray(covariates)
    if values.ndim == 2 and values.shape[0] == count and values.shape[1]:
        try:
            values = as_array(covariates)
            return values if values.dtype.kind == "f" else values.astype(float), None
        except ValueError:
            pass
    elif values.shape == (count,) and isinstance(values, np.ndarray):
        labels = np.asarray(covariates, object).tolist()
        labels = [label.item() if isinstance(label, np.generic) else label for label in labels]
        if any(all(isinstance(label, kind) for label in labels) for kind in (str, int)):
            levels = tuple(sorted(set(labels)))
            return np.array([[label == level for level in levels] for label in labels], np.float32), levels
    raise ValueError(
        f"covariates must be ({count},) labels, all text or all whole numbers and none missing, or "
        f"({count}, p) numbers with ones for any intercept; got {values.shape} of {values.dtype}"
    )


def design_row(covariates: Any, levels: Levels, design: Any) -> Any:
    """(p,) for a new storm. Under a trace, it is NaN if it was needed and not given."""
    columns = design.shape[-1]
    if levels == ():
        if covariates is None:
            return np.ones(1, np.float32)
        raise ValueError(f"the posterior was fitted without covariates; got {covariates!r}")
    if covariates is None and levels is None and columns == 1:
        if isinstance(design, jax.core.Tracer):
            return jax.numpy.where((design == design[0]).all(), design[0], np.nan)
        if (np.asarray(design) == np.asarray(design)[0]).all():
            return design[0]
    elif levels is not None and np.ndim(covariates) == 0:
        if not isinstance(covariates, jax.core.Tracer) and (label := np.asarray(covariates).item()) in levels:
            return np.eye(columns, dtype=np.float32)[levels.index(label)]
    elif np.shape(covariates) == (columns,) and (row := as_array(covariates)).dtype.kind in "fiub":
        finite = isinstance(row, jax.core.Tracer) or np.isfinite(row).all()
        if finite:
            return row
    wanted = f"one of {', '.join(map(repr, levels))}" if levels else f"({columns},) finite numbers"
    raise ValueError(f"covariates must be this storm's, as in the fit: {wanted}; got {covariates!r}")
