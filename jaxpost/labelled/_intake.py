"""Which of a daily run's obs a model takes in, and why it takes no more."""

import dataclasses
import enum
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpost._io.archive import Archive
from jaxpost._io.observations.matches import Awaited
from jaxpost._io.source import Table, listing
from jaxpost._io.values import numbered
from jaxpost.labelled._describe import take_rows
from jaxpost.labelled._ledger import Ledger, together
from jaxpost.labelled._model import Model, by_names
from jaxpost.labelled._screening import Reference, gross_obs

_LONGEST_PAUSE = np.timedelta64(730, "D")


class Fate(enum.IntEnum):
    """What became of the obs of one forecast."""

    NO_OBS = -1
    USED = 0
    CORRECTED = 1
    REPEATED = 2
    TOO_OLD = 3
    GROSS = 4
    MISDATED = 5
    NO_FORECAST = 6
    NO_FIT = 7
    NOT_FOLLOWED = 8


REASONS = {
    Fate.REPEATED: "that the model had already",
    Fate.TOO_OLD: "from before the fit, or over a month behind the model",
    Fate.GROSS: "with a gross error",
    Fate.MISDATED: "dated years away",
    Fate.NO_FORECAST: "with no forecast",
    Fate.NO_FIT: "for a lead, group or hour that the model has no fit of",
    Fate.NOT_FOLLOWED: "as this scheme takes in obs only when it is fitted",
}


def counted(fates: np.ndarray) -> np.ndarray:
    return np.bincount(fates[fates >= 0], minlength=max(Fate) + 1)


def in_words(counts: pd.Series) -> str:
    """`counts` are by the names of the fates."""
    corrected, used = counts.get("corrected", 0), counts.get("used", 0) + counts.get("corrected", 0)
    reasons = [
        f"{counts[name]} {why}" for fate, why in REASONS.items() if (name := fate.name.lower()) in counts
    ]
    return (
        f"Obs used: {used}"
        + f", of which {corrected} correct earlier ones" * bool(corrected)
        + (f". Not used: {'; '.join(reasons)}." if reasons else "." if used else ", as none was given.")
    )


def is_beyond_a_pause(model: Model, time: np.ndarray) -> np.ndarray:
    """The rows that follow years with no row, counted from the model's last obs."""
    if time.max() - model._until <= _LONGEST_PAUSE:
        return np.zeros(len(time), bool)
    later = np.unique(np.append(time[time > model._until], model._until))
    ends = later[1:][np.diff(later) > _LONGEST_PAUSE]
    return time >= ends[0] if len(ends) else np.zeros(len(time), bool)


def _news(before: np.ndarray, now: np.ndarray) -> np.ndarray:
    is_same = np.abs(before - now) <= 1e-12 * np.abs(now)
    return np.select([np.isnan(before), is_same], [Fate.USED, Fate.REPEATED], Fate.CORRECTED)


class Merged(NamedTuple):
    rows: Ledger
    """The archive's rows with the obs that count, and then the ledger's other rows."""
    is_kept: np.ndarray
    """The rows that belong in the ledger."""
    fates: np.ndarray
    """For each row of the archive."""


def merged(model: Model, archive: Archive, has_fit: np.ndarray, misdated: np.ndarray) -> Merged:
    """The model has the archive's series and stations. A row that comes again replaces the old one."""
    new = Ledger.of(archive, model._calibrator._needs_members)
    old = new.take(np.zeros(0, int)) if model._ledger is None else model._ledger
    at = old.find(new)
    before = np.append(old.obs, np.nan)[at]
    is_settled = (at < 0) & (new.time <= model._verified[new.series, new.station])
    reasons = {
        Fate.NO_OBS: np.isnan(archive.obs),
        Fate.NOT_FOLLOWED: not model._calibrator._updates,
        Fate.NO_FIT: ~has_fit,
        Fate.MISDATED: misdated,
        Fate.TOO_OLD: is_settled,
        Fate.GROSS: ~new.has_obs,
        Fate.NO_FORECAST: ~new.has_forecast & (at < 0),
    }
    fates = np.select(np.broadcast_arrays(*reasons.values()), list(reasons), _news(before, new.obs))
    obs = np.where((fates == Fate.USED) | (fates == Fate.CORRECTED), new.obs, before)
    is_kept = new.has_forecast & has_fit & ~misdated & ~is_settled
    # A row that brings an obs and no forecast fills in the forecast that was issued earlier.
    earlier, is_replaced = old.obs.copy(), np.zeros(len(old.obs), bool)
    earlier[at[at >= 0]], is_replaced[at[at >= 0]] = obs[at >= 0], is_kept[at >= 0]
    rest = old._replace(obs=earlier).take(np.flatnonzero(~is_replaced))
    rows = together([new._replace(obs=np.where(is_kept, obs, np.nan)), rest])
    assert rows is not None
    return Merged(rows, np.append(is_kept, np.ones(len(rest.obs), bool)), fates)


def _group(model: Model, series: int, station: int) -> tuple[str, ...]:
    """The names in the `by` and `pool` columns."""
    return by_names(model._series[series], model._columns) + model._stations[station]


def awaited_by(model: Model) -> Awaited:
    ledger = model._ledger
    if ledger is None or not len(ledger.time):
        return Awaited([], np.zeros(0, int), np.zeros(0, "datetime64[m]"))
    pair = numbered(ledger.series.astype(np.int64), ledger.station.astype(np.int64))
    first = np.unique(pair, return_index=True)[1]
    numbers: dict[tuple[str, ...], int] = {}
    group = [
        numbers.setdefault(_group(model, series, station), len(numbers))
        for series, station in zip(ledger.series[first], ledger.station[first], strict=True)
    ]
    return Awaited(list(numbers), np.array(group)[pair], ledger.time)


@dataclasses.dataclass(frozen=True, eq=False)
class _AwaitedObs(Table):
    """The index holds each one's row in the model's ledger, by which a message gives its place and time."""

    model: Any = None

    def place(self, rows: np.ndarray) -> str:
        ledger, row = self.model._ledger, self.frame.index[int(rows.argmax())]
        group = _group(self.model, ledger.series[row], ledger.station[row])
        return f"{listing(group)} {ledger.time[row]}".strip()


def with_awaited_obs(model: Model, source: str, obs: np.ndarray, checks: bool) -> tuple[Model, np.ndarray]:
    """`obs` has an entry for each forecast in the ledger. Their fates come back too."""
    ledger, fates = model._ledger, np.full(len(obs), Fate.NO_OBS)
    if ledger is None or not len(rows := np.flatnonzero(~np.isnan(obs))):
        return model, fates
    given = ledger.take(rows)
    table = _AwaitedObs(pd.DataFrame({"obs": obs[rows]}, rows), source, model=model)
    values = model._method.transformed(model._method.check_obs(table, "obs", obs[rows]))
    reference = (
        take_rows(Reference(**model._reference), given.series) if checks and model._reference else None
    )
    is_gross = (
        np.zeros(len(rows), bool)
        if reference is None
        else gross_obs(values, given.mean, given.spread, reference)
    )
    if is_gross.any():
        doubt = f"{is_gross.sum()} obs, the first {obs[rows][is_gross][0]:g} at {table.place(is_gross)},"
        warnings.warn(
            f"{source}: {doubt} look like gross errors, and are left out.", UserWarning, stacklevel=2
        )
    fates[rows] = np.where(is_gross, Fate.GROSS, _news(given.obs, values))
    updated = ledger.obs.copy()
    updated[rows[~is_gross]] = values[~is_gross]
    until = given.time[~is_gross].max(initial=model._until)
    return dataclasses.replace(model, _ledger=ledger._replace(obs=updated), _until=until), fates
