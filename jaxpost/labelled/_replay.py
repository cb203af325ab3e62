"""Run a model over a day's rows and the obs in its ledger, and settle the obs that are old enough."""

import dataclasses

import numpy as np

from jaxpost._io.archive import Archive
from jaxpost.calibration import Calibrated, Calibrator, Cases
from jaxpost.labelled._describe import take_rows
from jaxpost.labelled._intake import Merged
from jaxpost.labelled._ledger import AWAITED_FOR, OPEN_TO_CORRECTION
from jaxpost.labelled._model import Model, by_names, last_verified
from jaxpost.labelled._sites import Positions, located
from jaxpost.labelled._states import on_host


class DailyReplay:
    """An archive's rows, and after them the ledger's rows that have an obs, as the cases of one model."""

    def __init__(
        self, model: Model, archive: Archive, merged: Merged, numbers: np.ndarray, positions: Positions | None
    ) -> None:
        """`numbers` say where each series stands in the whole model, or are −1."""
        calibrator, labels, count = model._calibrator, archive.labels, len(archive.obs)
        self.model, self.merged, self.count = model, merged, count
        self.is_case = (np.arange(len(merged.is_kept)) < count) | merged.rows.has_obs
        if calibrator.learns_across_series:  # it may look at earlier runs, and at this run's other leads
            self.is_case |= merged.rows.time >= (labels.time - labels.lead).min()
        rows = merged.rows if self.is_case.all() else merged.rows.take(np.flatnonzero(self.is_case))
        # The model's other series may have no row here, and the cases have no gaps.
        present, position = np.unique(rows.series, return_inverse=True)
        rows, keys = rows._replace(series=position), [model._series[each] for each in present]
        whole = rows.as_archive(archive, np.array([int(key[0]) for key in keys], "timedelta64[m]"))
        self.slots, cases = (rows.series, whole.slot), whole.as_cases(calibrator._needs_members)
        numbers = numbers[present]
        self.cases: Cases = cases._replace(
            series=numbers if calibrator._serves_new_sites else np.maximum(numbers, 0)
        )
        is_kept = merged.is_kept[:count]
        issued, series = (labels.time - labels.lead)[is_kept], labels.series[is_kept]
        self.clock = last_verified((len(model._series), 1), (series, 0 * series), issued)[:, 0]
        if calibrator.learns_across_series:
            names = [by_names(key, model._columns) for key in keys]
            # A place whose rows the model does not keep is forgotten, so its name is free for another place.
            kept = self.cases._only(self._laid_out(merged.is_kept[self.is_case]))
            sites = located(kept, names, model._stations, model._sites, positions)[1]
            self.cases = located(self.cases, names, model._stations, sites, positions)[0]
            self.model, self.clock[:] = dataclasses.replace(model, _sites=sites), np.fmax.reduce(self.clock)

    def _laid_out(self, flags: np.ndarray) -> np.ndarray:
        whole = np.zeros(self.cases.time.shape, bool)
        whole[self.slots] = flags
        return whole

    def forecasts(self, calibrator: Calibrator) -> Calibrated:
        """Those of the archive's rows, flat. The calibrator is the model's, and may explain them."""
        wanted = self._laid_out(np.arange(len(self.slots[0])) < self.count)
        result, _ = calibrator._follow(self.model._state, self.cases, wanted)
        return take_rows(result, tuple(each[: self.count] for each in self.slots))

    @property
    def is_located(self) -> np.ndarray:
        """For each of the archive's rows, whether the calibrator has its position."""
        if self.cases.coords is None:
            return np.zeros(self.count, bool)
        return np.isfinite(self.cases.coords[self.cases.site[self.slots][: self.count], :2]).all(1)

    def updated(self) -> Model:
        """With the obs that can no longer be corrected in the state, and the other rows in the ledger."""
        model, rows, state = self.model, self.merged.rows, self.model._state
        age = self.clock[rows.series] - rows.time
        is_due = rows.has_obs & (age > OPEN_TO_CORRECTION)
        if is_due.any():
            due = self._laid_out(is_due[self.is_case])
            state = model._calibrator._follow(state, self.cases._with_obs(due), np.zeros_like(due))[1]
        index = rows.series[is_due], rows.station[is_due]
        return dataclasses.replace(
            model,
            _state=on_host(state, model._calibrator, len(model._series)),
            _until=rows.time[rows.has_obs].max(initial=model._until),
            _verified=np.fmax(
                model._verified, last_verified(model._verified.shape, index, rows.time[is_due])
            ),
            _ledger=rows.take(np.flatnonzero(self.merged.is_kept & ~is_due & ~(age > AWAITED_FOR))),
        )
