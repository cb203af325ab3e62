"""Run a model over a day's rows and the obs in its ledger, and settle the obs that are old enough."""

import dataclasses

import numpy as np

from jaxpost._io.archive import Archive
from jaxpost.calibration import Calibrated, Cases
from jaxpost.labelled._describe import take_rows
from jaxpost.labelled._intake import Merged
from jaxpost.labelled._ledger import AWAITED_FOR, OPEN_TO_CORRECTION
from jaxpost.labelled._model import Model, last_verified
from jaxpost.labelled._states import on_host


class DailyReplay:
    """An archive's rows, and after them the ledger's rows that have an obs, as the cases of one model."""

    def __init__(self, model: Model, archive: Archive, merged: Merged, numbers: np.ndarray) -> None:
        self.model, self.merged, count = model, merged, len(archive.obs)
        self.is_case = (np.arange(len(merged.is_kept)) < count) | merged.rows.has_obs
        leads = np.zeros(len(numbers), archive.labels.lead.dtype)
        leads[archive.labels.series] = archive.labels.lead
        rows = merged.rows if self.is_case.all() else merged.rows.take(np.flatnonzero(self.is_case))
        whole = rows.as_archive(archive, leads)
        self.cases: Cases = whole.as_cases(model._calibrator._needs_members)._replace(
            series=np.maximum(numbers, 0)
        )
        self.slots, self.count = (rows.series, whole.slot), count
        issued = (archive.labels.time - archive.labels.lead)[merged.is_kept[:count]]
        index = archive.labels.series[merged.is_kept[:count]], np.zeros(len(issued), int)
        self.clock = last_verified((len(numbers), 1), index, issued)[:, 0]

    def _laid_out(self, flags: np.ndarray) -> np.ndarray:
        whole = np.zeros(self.cases.time.shape, bool)
        whole[self.slots] = flags
        return whole

    def forecasts(self) -> Calibrated:
        """Those of the archive's rows, flat."""
        wanted = self._laid_out(np.arange(len(self.slots[0])) < self.count)
        result, _ = self.model._calibrator._follow(self.model._state, self.cases, wanted)
        return take_rows(result, tuple(each[: self.count] for each in self.slots))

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
