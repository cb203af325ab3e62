"""The posterior of the storm hierarchy."""

import itertools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxpost.plots._canvas import literal, panel, panels
from jaxpost.storms import Posterior


def _names(posterior: Posterior) -> tuple[str, ...]:
    """Of the entries of θ."""
    if posterior.model == "censored":
        return "shift in location", "shift in log scale", "log range"
    return ("log variance / range", "log variance")[-posterior.coef.shape[2] :]


def _ellipse(mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """(2, points): the contour that holds 95% of a normal."""
    values, vectors = np.linalg.eigh(covariance)
    angle, radii = np.linspace(0, 2 * np.pi, 100), np.sqrt(-2 * np.log(0.05) * np.maximum(values, 0))
    return mean[:, None] + vectors * radii @ [np.cos(angle), np.sin(angle)]


def storm_parameters(posterior: Posterior, *, ax: Axes | None = None) -> Axes:
    """Each storm's estimate of θ, where the hierarchy moves it, and the region for 95% of new storms.

    The region is the ellipse of their predictive mean and covariance: one for each label, or one
    at the mean of numeric covariates. Of the censored model, it shows the two shifts.
    """
    if posterior.model == "nonspatial":
        raise ValueError("the non-spatial model has one parameter a storm. Plot it with storm_chains.")
    ax, included = panel(ax, (5.4, 4.4)), np.asarray(posterior.included)
    estimates, design = (
        np.asarray(each)[included] for each in (posterior._evidence.theta, posterior._evidence.design)
    )
    estimates, means = estimates[:, :2], np.asarray(posterior.theta).mean((0, 1))[included, :2]
    ax.plot(*np.stack([estimates, means]).transpose(2, 0, 1), color="0.7", linewidth=0.8)
    ax.scatter(
        estimates[:, 0],
        estimates[:, 1],
        s=22,
        facecolors="none",
        edgecolors="0.35",
        label="Maximum likelihood",
    )
    ax.scatter(means[:, 0], means[:, 1], s=14, color="0.1", label="Posterior mean", zorder=3)
    rows = np.eye(design.shape[1]) if posterior.levels else [design.mean(0)]
    for row, level in zip(rows, posterior.levels or [None], strict=True):
        centres = (np.asarray(posterior.coef) @ row)[..., :2].reshape(-1, 2)
        spread = np.cov(centres.T) + np.asarray(posterior.covariance).mean((0, 1))[:2, :2]
        name = "95% of new storms" + ("" if level is None else f": {literal(level)}")
        ax.plot(*_ellipse(centres.mean(0), spread), label=name)
    ax.set(xlabel=_names(posterior)[0], ylabel=_names(posterior)[1])
    ax.legend(fontsize="small")
    return ax


def storm_chains(posterior: Posterior) -> Figure:
    """For each entry of B and Σ: the chains' paths, with R-hat and the sample size, and a histogram."""
    size, columns = posterior.coef.shape[2:]
    names, labels = _names(posterior), posterior.levels or range(columns)
    entries = [
        ("coef", (i, j), f"B: {names[i]}" + (f", {literal(labels[j])}" if columns > 1 else ""))
        for i, j in itertools.product(range(size), range(columns))
    ]
    if posterior.model != "shared":
        pairs = itertools.combinations_with_replacement(range(size), 2)
        for i, j in pairs:
            mixed = "covariance" if size == 2 else f"entry {i + 1}, {j + 1}"
            entries.append(("covariance", (i, j), f"Σ: {names[i] if i == j else mixed}"))
    figure, axes = panels(2 * len(entries), 2, (4.2, 1.6), sharey="row", width_ratios=(3, 1))
    r_hat, ess = posterior.r_hat, posterior.ess
    for (site, entry, name), path, histogram in zip(entries, axes[::2], axes[1::2], strict=True):
        draws = np.asarray(getattr(posterior, site))[:, :, *entry]
        path.plot(draws.T, linewidth=0.4, alpha=0.7)
        title = f"{name}. R-hat {r_hat[site][entry]:.3f}, effective draws {ess[site][entry]:,.0f}"
        path.set_title(title, fontsize="medium", loc="left")
        histogram.hist(draws[np.isfinite(draws)], 40, orientation="horizontal", color="0.45")
        histogram.set_xticks([])
    axes[-2].set_xlabel("Draw")
    return figure
