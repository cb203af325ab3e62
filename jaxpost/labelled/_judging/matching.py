"""Find the cases that several systems share, and the one obs of each."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxpost._io import coordinates, doubts, statements
from jaxpost._io.places import Places, paired
from jaxpost._io.source import InputError, listing
from jaxpost._io.times import in_units
from jaxpost._io.units import Conversion, conversion
from jaxpost.labelled._computing import computing
from jaxpost.labelled._judging.forecasts import TIE
from jaxpost.labelled._judging.scoring import has_lead
from jaxpost.labelled._judging.systems import Batch, File

_DECIMALS = range(2, 7)
_ROWS_CHECKED = 2000


def _named_alike(file: File, first: File) -> Places:
    """Where each has one label for its places, its name does not matter."""
    ours, theirs = file.places.names.columns, first.places.names.columns
    if len(ours) == len(theirs) == 1 and not (file.places.has_position and first.places.has_position):
        return file.places._replace(names=file.places.names.set_axis(theirs, axis=1))
    return file.places


def _are_only_near(file: File, first: File) -> np.ndarray:
    """The places that share their match with a nearer one, as on a grid finer than a kilometre."""
    _, km = coordinates.nearest(
        *(coordinates.on_sphere(each.places.position[:, :2]) for each in (file, first))
    )
    return km > pd.Series(km).groupby(file.numbers).transform("min").to_numpy()


def number_places(files: Sequence[File]) -> int:
    """Give each file its `numbers`, as finely as all can tell places apart. Return the count of places."""
    first, *others = files
    pairings = [paired(_named_alike(each, first), first.places) for each in others or files]
    common = pd.factorize(min((each.theirs for each in pairings), key=lambda each: len(np.unique(each))))[0]
    first.numbers = common
    for file, pairing in zip(others, pairings, strict=False):
        table = np.full(pairing.theirs.max() + 2, -1)
        table[pairing.theirs] = common
        file.numbers = table[pairing.ours]
        if pairing.by.startswith("position"):
            file.numbers[_are_only_near(file, first)] = -1
        if (file.numbers < 0).all():
            examples = (
                listing(each.places.titles(np.arange(len(each.numbers))[:3])) for each in (first, file)
            )
            raise InputError(
                "{} and {} share no place, by {}. One has {}, and the other {}. To read a grid at "
                "stations, give "
                "their obs with --observations.".format(first.name, file.name, pairing.by, *examples)
            )
    return int(common.max()) + 1


def _leads_of(file: File) -> np.ndarray:
    if file.data.layout is not None:
        return pd.unique(file.data.layout.lead.to_numpy().astype("timedelta64[m]").ravel())
    return pd.unique(np.concatenate([each.lead for each in file.whole_table.values()]))


def lead_for_the_rest(files: Sequence[File]) -> np.timedelta64 | None:
    """The lead that a file with none takes from the others, if they state one."""
    stating = [each for each in files if has_lead(each.data.columns)]
    if not stating or len(stating) == len(files):
        return None
    leads = np.unique(np.concatenate([_leads_of(each) for each in stating]))
    if len(leads) > 1:
        name = next(each.name for each in files if each not in stating)
        raise InputError(
            f"{name} has no lead time, and {stating[0].name} has {listing(in_units(leads))} h. Say which it "
            f"is with --lead {name}=24h, or name its column."
        )
    return leads[0]


def common_units(files: Sequence[File]) -> str | None:
    """The first that a file with obs states, or else any file."""
    ordered = sorted(files, key=lambda each: each.data.columns.obs is None)
    return next(filter(None, (each.units for each in ordered)), None)


def changes_of_units(files: Sequence[File]) -> dict[str, Conversion]:
    wanted, changes = common_units(files), {}
    for file in files:
        change = conversion(file.units, wanted) if file.units and wanted else Conversion()
        if change is None:
            raise InputError(
                f"{file.name} is in {file.units}, and the rest in {wanted}. One cannot be converted to the "
                "other. Check that they are of the same quantity."
            )
        changes[file.name] = change
    return changes


def warn_of_other_things(files: Sequence[File]) -> None:
    for file in files[1:]:
        whose = f"that of {files[0].name}"
        statements.warn_if_they_differ(file.data.source.source, file.statements, whose, files[0].statements)


def _keys(batches: Sequence[Batch]) -> list[np.ndarray]:
    """Equal for the rows of one place, lead and valid time."""
    keys: list = [0] * len(batches)
    for field in ("place", "lead", "valid"):
        factors = [pd.factorize(getattr(each, field).view(np.int64), size_hint=1024) for each in batches]
        found = np.unique(np.concatenate([own for _, own in factors]))
        keys = [
            key * len(found) + np.asarray(found.searchsorted(own))[codes]
            for key, (codes, own) in zip(keys, factors, strict=True)
        ]
    return keys


def _refuse_repeats(name: str, batch: Batch, keys: pd.Index) -> None:
    if not keys.is_unique:
        is_repeat = np.zeros(len(batch.table), bool)
        is_repeat[batch.rows[keys.duplicated()]] = True
        raise InputError(
            f"{batch.table.source}, {batch.table.place(is_repeat)}: {name} has another forecast for this "
            "time and lead, and the systems share no column that tells the two apart. Give every file its "
            "stations, under one name or with --by."
        )


def shared_rows(batches: Mapping[str, Batch]) -> dict[str, np.ndarray]:
    """For each system, its rows of the cases that all have, in the order of the first."""
    keys = list(map(pd.Index, _keys(list(batches.values()))))
    found = {}
    for (name, batch), own in zip(batches.items(), keys, strict=True):
        if own is not keys[0] and own.equals(keys[0]):
            found[name] = np.arange(len(own))
        else:
            _refuse_repeats(name, batch, own)
            found[name] = np.arange(len(own)) if own is keys[0] else own.get_indexer(keys[0])
    is_shared = np.all([each >= 0 for each in found.values()], 0)
    return {name: each[is_shared] for name, each in found.items()}


def _disagree(ours: np.ndarray, theirs: np.ndarray, offset: float) -> np.ndarray:
    """One may be the other in float32, or rounded to two decimals or more."""
    slack = TIE * (np.abs(ours) + offset) + 1e-12
    (rows,) = np.nonzero(np.abs(ours - theirs) > slack)
    for decimals in _DECIMALS:
        pair, step = np.array([ours[rows], theirs[rows]]), 10.0**-decimals
        is_round = (np.abs(pair - np.round(pair, decimals)) <= slack[rows]).any(0)
        rows = rows[~(is_round & (np.abs(pair[0] - pair[1]) <= step / 2 + slack[rows]))]
    return rows


def common_obs(batches: Mapping[str, Batch], thresholds: Sequence[float]) -> np.ndarray:
    """Of batches that hold the same cases. Any of them may lack an obs that another has."""
    by_trust = sorted(batches.items(), key=lambda entry: bool(np.isfinite(entry[1].bounds).any()))
    obs, owner = np.full(len(by_trust[0][1].obs), np.nan), np.zeros(len(by_trust[0][1].obs), np.int16)
    offset = max(abs(each.forecast.change.offset) for each in batches.values())
    for number, (name, batch) in enumerate(by_trust):
        change = batch.forecast.change
        own = change(batch.obs)
        if len(rows := _disagree(np.clip(obs, *change(np.array(batch.bounds))), own, offset)):
            row, is_faulty = rows[0], np.zeros(len(batch.table), bool)
            is_faulty[batch.rows[row]] = True
            raise InputError(
                f"{batch.table.source}, {batch.table.place(is_faulty)}: the obs of {name} is {own[row]:g}, "
                f"and that of {by_trust[owner[row]][0]} for the same time and place is {obs[row]:g} "
                f"({len(rows):,} cases disagree). Check the times and units, or score all systems on one "
                "file with --observations."
            )
        is_new = np.isnan(obs)
        obs[is_new], owner[is_new] = own[is_new], number
    for threshold in thresholds if offset else ():  # 273.15 K in float32 is not quite 0 °C
        obs[np.abs(obs - threshold) <= TIE * offset] = threshold
    return obs


def warn_of_other_units(batch: Batch, obs: np.ndarray) -> None:
    """For a system with no obs of its own, which has not been checked against any."""
    if np.isnan(batch.obs).all() and not np.isnan(obs).all():
        rows = np.flatnonzero(~np.isnan(obs))
        rows = rows[:: len(rows) // _ROWS_CHECKED + 1]
        with computing(0):
            middle = batch.forecast.take(rows).middle
        doubts.warn_of_units(batch.table.take(batch.rows[rows]), obs[rows], middle)
