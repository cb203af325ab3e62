"""Cases as flat rows, with every input that the network may have. No input depends on a later obs."""

from typing import Any

import numpy as np

from jaxpost.calibration import Cases
from jaxpost.calibration._rows import FlatRows
from jaxpost.families import Family
from jaxpost.neural._history import Errors
from jaxpost.neural._inputs import Column, columns_of
from jaxpost.neural._state import NetworkState

_FEWEST_CHANGES = 40


class Archive:
    def __init__(self, family: Family, cases: Cases, state: NetworkState | None = None) -> None:
        """The running errors carry on from those of the `state`."""
        self.cases, self.rows = cases, FlatRows.of(cases)
        if not len(self.rows.time):
            raise ValueError("the cases have no rows")
        self.obs, mean = (self.rows.flat(each).astype(float) for each in (cases.obs, cases.mean))
        regressor: Any = family.regressor
        self.regressor = np.asarray(regressor(mean), np.float64)
        spread = 0 if cases.spread is None else self.rows.flat(cases.spread)
        self.has_forecast = np.isfinite(self.regressor + spread) & (spread >= 0)
        self.is_complete = self.has_forecast & np.isfinite(self.obs) & family._supports(self.obs)
        obs = np.where(self.is_complete, self.obs, np.nan)
        self.errors = Errors(self.rows, obs, mean, None if state is None else state.history)
        self.shortest_lead = int(self.rows.lead.min()) if state is None else state.shortest_lead
        self.sites = max(int(self.rows.site.max()) + 1, 0 if cases.coords is None else len(cases.coords))
        self._columns: tuple[bytes, list[Column]] | None = None

    def rows_needed(self, least: int, threshold: float | None = None) -> int:
        """How many of the complete rows it takes to train. A drought's obs teach nothing, and nor do
        those below the `threshold` of a weighted loss."""
        obs = self.obs[self.is_complete]
        teaches = np.diff(obs, prepend=np.nan) != 0
        if threshold is not None:
            teaches &= obs > threshold
        return max(least, int(np.searchsorted(np.cumsum(teaches), min(least, _FEWEST_CHANGES))) + 1)

    def with_obs(self, rows: np.ndarray) -> np.ndarray:
        """For each site, whether it is among these rows."""
        return np.bincount(self.rows.site[rows], minlength=self.sites) > 0

    def columns(self, has_obs: np.ndarray) -> list[Column]:
        """The sites that have obs serve as neighbours."""
        has_obs = np.pad(has_obs, (0, max(self.sites - len(has_obs), 0)))[: self.sites]
        key = b"" if self.cases.coords is None else has_obs.tobytes()
        if self._columns is None or self._columns[0] != key:
            recent = self.errors.recent(self.shortest_lead, self.cases.coords, has_obs)
            self._columns = key, columns_of(self.cases, self.rows, self.regressor, recent)
        return self._columns[1]
