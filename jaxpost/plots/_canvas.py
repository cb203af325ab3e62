"""Figures, panels and marks that the plots share."""

import re
from collections.abc import Sequence
from typing import Any

import matplotlib.dates
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

GUIDE: dict[str, Any] = {"color": "0.45", "linestyle": "--", "linewidth": 0.9}
"""For the line that a perfect forecast would follow."""
_UNPRINTABLE = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
_UNNAMED = re.compile(r"(_child\d+|_nolegend_)?")  # what Matplotlib calls a line with no label


def panel(ax: Axes | None, size: tuple[float, float] = (4.6, 3.8)) -> Axes:
    return plt.figure(figsize=size, layout="constrained").add_subplot() if ax is None else ax


def panels(count: int, columns: int, size: tuple[float, float], **shared: Any) -> tuple[Figure, list[Axes]]:
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = plt.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for spare in axes[count:]:
        spare.set_visible(False)
    return figure, axes[:count]


def date_axis(ax: Axes) -> None:
    locator = matplotlib.dates.AutoDateLocator(minticks=3, maxticks=8)
    ax.xaxis.set(major_locator=locator, major_formatter=matplotlib.dates.ConciseDateFormatter(locator))


def literal(text: Any) -> str:
    """Matplotlib reads text between dollar signs as a formula, and SVG cannot hold a control character."""
    return _UNPRINTABLE.sub(" ", str(text)).replace("$", r"\$")


def legend(ax: Axes, **style: Any) -> None:
    """Of the lines with a label. Matplotlib's own choice leaves out a name that begins with an underscore."""
    named = [each for each in ax.lines if not _UNNAMED.fullmatch(str(each.get_label()))]
    legend_of(ax, named, **style)


def legend_of(owner: Axes | Figure, handles: Sequence[Any], **style: Any) -> None:
    # Older versions of Matplotlib drop such a name even where it is passed in, so it is set afterwards.
    texts = owner.legend(handles, ["name"] * len(handles), **style).get_texts()
    for text, handle in zip(texts, handles, strict=True):
        text.set_text(handle.get_label())


def one_series(shape: tuple[int, ...], series: int | tuple[int, ...] | None) -> tuple[int, ...]:
    """The index of one series in a batch of this shape."""
    index = () if series is None else tuple(np.atleast_1d(series).tolist())
    if len(index) != len(shape):
        raise ValueError(f"series must be the index of one series in the batch {shape}; got {series}")
    return index
