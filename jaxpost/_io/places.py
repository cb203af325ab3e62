"""The places that an input speaks of, and which places of another input they are."""

import re
import unicodedata
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpost._io import coordinates, vocabulary
from jaxpost._io.source import fold
from jaxpost._io.values import as_name, first_rows, numbered

SAME_PLACE_KM = 1.0
"""Coordinates that are rounded to 0.01° are this close."""
_NO_NAME = ("", "nan", "None", "<NA>", "NaT")


def text_of(label: Any) -> str:
    label = label.decode(errors="backslashreplace") if isinstance(label, bytes) else label
    text = unicodedata.normalize("NFC", as_name(label).strip())
    return "" if text in _NO_NAME else text


class Places(NamedTuple):
    names: pd.DataFrame
    """A row for each place, and a column of text for each label. A place may lack a name: ""."""
    position: np.ndarray
    """(places, 3): longitude, latitude and altitude, or NaN."""

    @classmethod
    def of(
        cls, labels: Mapping[Hashable, Any], position: Sequence[np.ndarray], count: int
    ) -> tuple["Places", np.ndarray]:
        """The different places among `count` entries, and each entry's place."""
        factors = {name: pd.factorize(each, use_na_sentinel=False) for name, each in labels.items()}
        codes = [*(code for code, _ in factors.values()), *(pd.factorize(each)[0] for each in position[:2])]
        entry = numbered(np.zeros(count, np.int64), *codes)
        first = first_rows(entry)
        names = {
            name: np.array(list(map(text_of, found)), object)[code[first]]
            for name, (code, found) in factors.items()
        }
        located = np.full((len(first), 3), np.nan)
        for axis, values in enumerate(position):
            located[:, axis] = values[first]
        return cls(pd.DataFrame(names, range(len(first)), dtype=object), located), entry

    @property
    def has_position(self) -> bool:
        return bool(np.isfinite(self.position[:, :2]).all(1).any())

    @property
    def identifiers(self) -> list[Hashable]:
        """The surest first. A column that only counts the places says nothing of which they are."""
        found = vocabulary.named(vocabulary.STATION, self.names.columns)
        codes = vocabulary.named(vocabulary.IDENTIFIER, found)
        counts = [set(map(str, range(first, first + len(self.names)))) for first in (0, 1)]
        names = [name for name in found if name not in codes and set(self.names[name]) not in counts]
        return codes + names or found

    def titles(self, which: np.ndarray) -> list[str]:
        """How a message names these places."""
        columns = self.identifiers[:1] or list(self.names.columns)
        names = (" ".join(row).strip() for row in self.names[columns].to_numpy()[which])
        positions = (f"({lon:g}, {lat:g})" for lon, lat, _ in self.position[which])
        return list(dict.fromkeys(name or position for name, position in zip(names, positions, strict=True)))


class Pairing(NamedTuple):
    """Places with the same number are the same. One of ours that they lack has −1."""

    ours: np.ndarray
    theirs: np.ndarray
    by: str
    """In words."""


def _loosely(name: str) -> str:
    """A spreadsheet drops the 0 of station 03772."""
    return re.sub(r"^0+(?=\d+$)", "", name).casefold()


def same_names(ours: Sequence[str], theirs: Sequence[str]) -> np.ndarray:
    """Where each of our names is among theirs, which differ from each other, or −1.

    Letter case and leading zeros count only where they tell two names apart.
    """
    exact, distinct = {name: position for position, name in enumerate(theirs)}, list(dict.fromkeys(ours))
    spare = pd.Series({name: _loosely(name) for name in exact.keys() - set(distinct)}, dtype=object)
    lacking = pd.Series({name: _loosely(name) for name in distinct if name not in exact}, dtype=object)
    loose = {form: exact[str(name)] for name, form in spare.drop_duplicates(keep=False).items()}
    found = exact | {name: loose.get(form, -1) for name, form in lacking.drop_duplicates(keep=False).items()}
    return np.array([found.get(name, -1) if name else -1 for name in ours], int)


def _numbers(names: Sequence[str]) -> np.ndarray:
    return pd.to_numeric(pd.Series(names, dtype=object), errors="coerce").to_numpy(float)


def _by_label(ours: Places, theirs: Places, pair: tuple[Hashable, Hashable]) -> Pairing:
    codes, names = pd.factorize(theirs.names[pair[1]].mask(lambda name: name == ""))
    found = same_names(list(ours.names[pair[0]]), list(names))
    if (found < 0).any() and any("." in name for name in names):  # such as a height in float32
        close = coordinates.same_values(pair[0], _numbers(list(ours.names[pair[0]])), _numbers(list(names)))
        found = np.where(found < 0, close, found)
    nameless = len(names) + np.arange(len(codes))
    by = str(pair[0]) if fold(pair[0]) == fold(pair[1]) else f"{pair[0]} = {pair[1]}"
    return Pairing(found, np.where(codes < 0, nameless, codes), by)


def _by_position(ours: Places, theirs: Places) -> Pairing:
    same = numbered(*(pd.factorize(each)[0] for each in theirs.position[:, :2].T))
    index, km = coordinates.nearest(*(coordinates.on_sphere(each.position[:, :2]) for each in (ours, theirs)))
    return Pairing(
        np.where(km <= SAME_PLACE_KM, same[index], -1), same, f"position within {SAME_PLACE_KM:g} km"
    )


def _combined(first: Pairing, second: Pairing) -> Pairing:
    width = second.theirs.max() + 1
    theirs, keys = pd.factorize(first.theirs * width + second.theirs)
    ours = pd.Index(keys).get_indexer(pd.Index(first.ours * width + second.ours))
    by = ", ".join(filter(None, (first.by, second.by)))
    return Pairing(np.where((first.ours < 0) | (second.ours < 0), -1, ours), theirs, by)


def _by_station(ours: Places, theirs: Places, own_names: Sequence[Hashable]) -> Pairing:
    """By the two identifiers that agree most, or else by position."""
    pairs = [(name, other) for name in own_names for other in theirs.identifiers]
    pairings = {pair: _by_label(ours, theirs, pair) for pair in pairs}

    def agreement(pair: tuple[Hashable, Hashable]) -> int:
        """Two columns of one name count more, as two unrelated numberings may agree by chance."""
        return int((pairings[pair].ours >= 0).sum()) * (3 if fold(pair[0]) == fold(pair[1]) else 1)

    best = max(pairs, key=agreement, default=None)
    named = None if best is None else (pairings[best], best[0])
    if not (ours.has_position and theirs.has_position):
        everywhere = Pairing(np.zeros(len(ours.names), int), np.zeros(len(theirs.names), int), "")
        return everywhere if named is None else named[0]
    located = _by_position(ours, theirs)
    if named is None or (named[0].ours < 0).all():
        return located
    pairing, label = named
    # A site with no identifier is found by its position.
    example = np.unique(located.theirs, return_index=True)[1]
    is_nameless = (ours.names[label] == "").to_numpy() & (located.ours >= 0)
    return pairing._replace(ours=np.where(is_nameless, pairing.theirs[example[located.ours]], pairing.ours))


def paired(ours: Places, theirs: Places) -> Pairing:
    """By station, and by each further label that both have, such as a level."""
    theirs_by_name = {fold(name): name for name in theirs.names.columns}
    further = [name for name in ours.names.columns if not vocabulary.named(vocabulary.STATION, [name])]
    shared = [name for name in further if fold(name) in theirs_by_name]
    pairing = _by_station(ours, theirs, ours.identifiers or [name for name in further if name not in shared])
    if shared and not ours.identifiers and (pairing.ours < 0).all():
        pairing = Pairing(0 * pairing.ours, 0 * pairing.theirs, "")  # the shared label is the identifier
    for name in shared:
        pairing = _combined(pairing, _by_label(ours, theirs, (name, theirs_by_name[fold(name)])))
    return pairing


def respelled(
    keys: Sequence[tuple[str, ...]], known: Sequence[tuple[str, ...]], columns: Sequence[Hashable | None]
) -> list[tuple[str, ...]]:
    """The keys, with each coordinate as the `known` keys write it. `columns` name the parts of a key."""
    if not keys or not known or not any(name is not None for name in columns):
        return list(keys)
    labels = [list(each) for each in zip(*keys, strict=True)]
    for part, column in enumerate(columns):
        ours, theirs = set(labels[part]), {key[part] for key in known}
        lacking = [name for name in ours - theirs if "." in name or coordinates.is_coordinate(column)]
        if lacking and (spare := list(theirs - ours)):
            found = coordinates.same_values(column, _numbers(lacking), _numbers(spare))
            spelling = {name: spare[at] for name, at in zip(lacking, found, strict=True) if at >= 0}
            if len(set(spelling.values())) == len(spelling):
                labels[part] = [spelling.get(name, name) for name in labels[part]]
    return list(zip(*labels, strict=True))
