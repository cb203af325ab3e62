"""Cases as flat rows on the host, in an order that does not depend on how they were laid out."""

from typing import Any, NamedTuple

import numpy as np

from jaxpost.calibration._cases import Cases
from jaxpost.calibration._results import blank


class FlatRows(NamedTuple):
    """By valid time, then site, then lead. Times are whole minutes."""

    origin: tuple[np.ndarray, np.ndarray]
    """Each row's series and position among the cases."""
    shape: tuple[int, ...]
    time: np.ndarray
    lead: np.ndarray
    site: np.ndarray

    @classmethod
    def of(cls, cases: Cases) -> "FlatRows":
        series, slot = np.nonzero(~np.isnat(cases.time))
        time, lead = cases.time[series, slot].view(np.int64), cases.lead.view(np.int64)[series]
        site = cases._sites[series, slot].astype(np.int64)
        order = np.lexsort((lead, site, time))
        return cls((series[order], slot[order]), cases.time.shape, time[order], lead[order], site[order])

    @property
    def issued(self) -> np.ndarray:
        """With a lead of 0 it is a minute earlier, so that no row sees its own obs."""
        return self.time - np.maximum(self.lead, 1)

    def flat(self, values: Any) -> np.ndarray:
        return np.asarray(values)[self.origin]

    def laid_out(self, values: np.ndarray, filler: Any = None) -> np.ndarray:
        """Back in the shape of the cases."""
        whole = np.full(
            self.shape + values.shape[1:], blank(values.dtype) if filler is None else filler, values.dtype
        )
        whole[self.origin] = values
        return whole
