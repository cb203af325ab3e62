"""The terms of an additive model."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxpost import additive
from jaxpost._numerics.arrays import check_made_by, covariates
from jaxpost.plots._canvas import GUIDE, literal, one_series, panels


def _grid(term: additive.Term, data: Mapping[str, Any], index: tuple[int, ...]) -> list[np.ndarray]:
    """The first two covariates run over their range, and any others stay at their median."""
    axes = []
    for position, column in enumerate(covariates(data, term.covariates).values()):
        values = np.asarray(column, float)
        values = values[index] if values.ndim == len(index) + 1 else values
        ends = (np.nanmin(values), np.nanmax(values)) if position < 2 else (np.nanmedian(values),) * 2
        axes.append(np.linspace(*ends, 1 if position >= 2 else 150 if len(term.covariates) == 1 else 40))
    return [grid.reshape(grid.shape[:2]) for grid in np.meshgrid(*axes, indexing="ij")]


def effects(
    fit: additive.Fit | additive.Posterior,
    data: Mapping[str, Any],
    *,
    series: int | tuple[int, ...] | None = None,
    level: float = 0.95,
) -> Figure:
    """A panel for each term, over the range of `data`: a curve with its band, or a surface.

    `series` picks one model of a batch.
    """
    fitted = fit.fit if isinstance(fit, additive.Posterior) else fit
    check_made_by("fit", fitted, additive.Fit, "additive.fit")
    index = one_series(fitted.status.shape, series)
    shown = dict.fromkeys(
        (parameter, part)
        for parameter, terms in fitted.terms.items()
        for term in terms
        for part in (dataclasses.replace(term, by=None), term)
    )
    if not shown:
        raise ValueError("the fit has intercepts alone, so there is no term to draw")
    figure, axes = panels(len(shown), 2 if len(shown) == 4 else 3, (4, 3))
    for ax, (parameter, term) in zip(axes, shown, strict=True):
        grid = _grid(term, data, index)
        at = dict(zip(term.covariates, map(np.ravel, grid), strict=True))
        estimate, lower, upper, edf = (
            np.asarray(values)[index] for values in additive.effect(fit, parameter, term, at, level=level)
        )
        label = literal("effect" if term.by is None else f"coefficient of {term.by}")
        if len(grid) == 1:
            ax.plot(grid[0], estimate)
            ax.fill_between(grid[0], lower, upper, alpha=0.22, lw=0)
            ax.set_ylabel(label)
            if term.by is None:
                ax.axhline(0, **GUIDE)
        else:
            surface = ax.contourf(grid[0], grid[1], estimate.reshape(grid[0].shape), levels=14)
            figure.colorbar(surface, ax=ax, label=label)
            ax.set_ylabel(literal(term.covariates[1]))
        ax.set_xlabel(literal(term.covariates[0]))
        ax.set_title(literal(f"{parameter}: {term!r}, edf {edf:.1f}"), fontsize="medium")
    return figure
