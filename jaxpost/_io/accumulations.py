"""Notice amounts that are summed from the issue time, as GRIB holds rain, where each lead's own is meant."""

from typing import NamedTuple

import numpy as np

from jaxpost._io.archive import Archive
from jaxpost._io.values import numbered

_MOST_ROWS = 200_000
_FEWEST_CHANGES = 30
_CURE = "Subtract from each lead the one before it."


class _Changes(NamedTuple):
    """From one lead of a run to the next."""

    rises: int
    falls: int

    @property
    def never_fall(self) -> bool:
        return self.rises >= _FEWEST_CHANGES and 100 * self.falls <= self.rises

    @property
    def often_fall(self) -> bool:
        return self.falls >= _FEWEST_CHANGES / 3 and 4 * self.falls >= self.rises


def _changes(archive: Archive, *columns: np.ndarray) -> list[_Changes]:
    """None are counted unless the forecasts are amounts, which reach down to 0 and stop there."""
    labels, (least, most) = archive.labels, (np.fmin.reduce(archive.mean), np.fmax.reduce(archive.mean))
    if not np.ptp(labels.lead) or not 0 <= least <= 0.1 * most:
        return [_Changes(0, 0) for _ in columns]
    run = numbered(labels.time - labels.lead, *map(labels.codes, archive.columns.groups))
    rows = np.flatnonzero(run % (len(run) // _MOST_ROWS + 1) == 0)
    rows = rows[np.lexsort((labels.lead[rows], run[rows]))]
    steps = [np.diff(values[rows])[np.diff(run[rows]) == 0] for values in columns]
    return [_Changes(int((each > 1e-3 * most).sum()), int((each < -1e-3 * most).sum())) for each in steps]


def warn_of_sums(archive: Archive) -> None:
    forecasts, obs = _changes(archive, archive.mean, archive.transformed_obs)
    if forecasts.never_fall and obs.often_fall:
        archive.table.warn(
            archive.complete,
            "the forecasts never fall from one lead to the next, and the obs do. So the forecasts seem to be "
            f"summed from the issue time, and the obs not. {_CURE}",
        )


def has_own_periods(archive: Archive) -> bool:
    """Whether the forecasts are amounts that are plainly not summed from the issue time."""
    return _changes(archive, archive.mean)[0].often_fall


def warn_of_new_sums(archive: Archive) -> None:
    """For new data of a model whose forecasts had their own periods."""
    if len(np.unique(archive.labels.lead)) > 2 and _changes(archive, archive.mean)[0].never_fall:
        archive.table.warn(
            ~np.isnan(archive.mean),
            "the forecasts never fall from one lead to the next, as those that the model was fitted on did. "
            f"So they seem to be summed from the issue time. {_CURE}",
        )
