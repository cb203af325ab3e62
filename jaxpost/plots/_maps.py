"""Maps of fields, and of a storm's risk."""

from typing import Any

import numpy as np
from jax.typing import ArrayLike
from matplotlib.axes import Axes
from matplotlib.colors import Normalize, PowerNorm
from matplotlib.figure import Figure

from jaxpost import storms
from jaxpost._numerics.arrays import as_array
from jaxpost._numerics.lattice import detect_lattice
from jaxpost.plots._canvas import literal, panel, panels

RAIN_COLOURS = "YlGnBu"


def rain_scale(*fields: Any) -> Normalize:
    """One square-root scale for several maps, so that light rain shows."""
    return PowerNorm(0.5, 0, max(np.nanmax(np.asarray(as_array(field)), initial=1e-6) for field in fields))


def in_one_piece(coords: np.ndarray) -> np.ndarray:
    """A region that straddles the end of its longitudes would be drawn as two far-off halves."""
    if coords.shape[1:] != (2,):
        return coords
    x = coords[:, 0]
    if not len(x) or not np.isfinite(x).all() or (np.abs(coords) > [360, 90]).any() or np.ptp(x) < 350:
        return coords
    whole = min((x + 180) % 360 - 180, x % 360, key=np.ptp)
    return np.column_stack([whole, coords[:, 1]]) if np.ptp(whole) < 180 else coords


def draw_field(ax: Axes, values: Any, coords: Any, **style: Any) -> Any:
    """As pixels if the points lie on a grid, and as dots if not."""
    values, coords = np.asarray(as_array(values), float), np.asarray(as_array(coords), float)
    if values.ndim != 1 or coords.shape != (len(values), 2):
        raise ValueError(f"a map needs values (n,) and coords (n, 2); got {values.shape} and {coords.shape}")
    placed = np.isfinite(coords).all(1)
    values, coords = values[placed], coords[placed]
    coords = in_one_piece(coords)
    ax.set(aspect="equal", facecolor="0.92")
    lattice = detect_lattice(coords)
    if lattice is None:
        return ax.scatter(
            coords[:, 0],
            coords[:, 1],
            c=values,
            s=min(60, 40_000 / max(len(values), 1)),
            linewidths=0,
            **style,
        )
    image = np.full(lattice.cells.max(0)[::-1] + 1, np.nan)
    image[lattice.cells[:, 1], lattice.cells[:, 0]] = values
    x, y = map(np.linspace, coords.min(0), coords.max(0), image.shape[::-1])
    return ax.pcolormesh(x, y, image, shading="nearest", rasterized=True, **style)


def field_map(
    values: ArrayLike, coords: ArrayLike, *, label: str = "", ax: Axes | None = None, **style: Any
) -> Axes:
    """`values` (n,) at `coords` (n, 2). `style` goes to Matplotlib, as `cmap=` or `vmax=`."""
    ax = panel(ax)
    ax.figure.colorbar(draw_field(ax, values, coords, **style), ax=ax, label=literal(label), shrink=0.8)
    return ax


def risk_maps(
    rain: ArrayLike,
    forecast: ArrayLike,
    coords: ArrayLike,
    obs: ArrayLike | None = None,
    *,
    levels: tuple[float, ...] = (0.95, 0.99),
    threshold: float = 50.8,
    unit: str = "mm",
) -> Figure:
    """The forecast, any obs, one draw of `rain`, its upper bounds, and the chance of passing `threshold`."""
    bounds = np.asarray(storms.upper_bound(rain, np.atleast_1d(levels)))
    fields = {"Forecast": forecast} | ({} if obs is None else {"Observed": obs})
    fields["One simulated field"] = as_array(rain)[0]
    fields |= {
        f"{100 * level:g}% upper bound": bound
        for level, bound in zip(np.atleast_1d(levels), bounds, strict=True)
    }
    figure, axes = panels(len(fields) + 1, 3, (4.2, 3.5), sharex=True, sharey=True)
    scale = rain_scale(*fields.values())
    for ax, (title, values) in zip(axes, fields.items(), strict=False):
        field_map(values, coords, label=unit, ax=ax, cmap=RAIN_COLOURS, norm=scale).set_title(title)
    chance = field_map(
        storms.exceedance(rain, threshold),
        coords,
        label="Probability",
        ax=axes[-1],
        cmap="OrRd",
        vmin=0,
        vmax=1,
    )
    chance.set_title(literal(f"More than {threshold:g} {unit}"))
    return figure
