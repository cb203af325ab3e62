"""The verified errors as they stood at each issue time: a site's own, its neighbours' and everyone's."""

from typing import NamedTuple

import numpy as np

from jaxpost._runtime.records import saved_as
from jaxpost.calibration._calendar import DAY
from jaxpost.calibration._fading import Events, FadingSums
from jaxpost.calibration._rows import FlatRows

_HALF_LIVES = (0.3, 4.0, 25.0, 365.0)
# The columns of the sums. Each group of four has one for each half-life.
_WEIGHT, _ERROR, _FORECAST, _SIZE = (list(range(4 * k, 4 * k + 4)) for k in range(4))
_PRIOR_WEIGHT = np.array([0.1, 0.1, 0.5, 2.0])  # of an error of 0, in fresh errors
_NEIGHBOURS = 8
_KM_PER_METRE_OF_HEIGHT = 0.1
_EARTH_KM = 6371.0
_KEYS_OF_A_SITE = 1 << 36
_NOWHERE = -1


@saved_as("history")
class History(NamedTuple):
    """What it takes to carry the sums on."""

    own: Events
    """For each site, lead and hour."""
    shared: Events
    """For each lead and hour, over all sites."""


class Recent(NamedTuple):
    """Inputs by name. Each is 0 where nothing is known."""

    of_site: dict[str, np.ndarray]
    """Those that a site with no obs lacks."""
    of_others: dict[str, np.ndarray]


def _run_key(rows: FlatRows) -> np.ndarray:
    return rows.lead * 24 + (rows.time + 30) % DAY // 60


def _named(title: str, values: np.ndarray, lives: list[int]) -> dict[str, np.ndarray]:
    return {f"{title} over {_HALF_LIVES[k]:g} days": values[:, k].copy() for k in lives}


def _points(coords: np.ndarray) -> np.ndarray:
    """In km. Two sites at different heights are further apart than the map says."""
    lon, lat = np.radians(coords[:, :2]).T
    on_globe = _EARTH_KM * np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], 1)
    height = np.where(np.isnan(coords[:, 2]), np.nanmedian(np.append(coords[:, 2], 0)), coords[:, 2])
    return np.column_stack([on_globe, _KM_PER_METRE_OF_HEIGHT * height])


def _neighbours(coords: np.ndarray, has_obs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(sites, neighbours): the nearest other sites among those that have obs, and their weights."""
    from scipy.spatial import KDTree

    points = _points(coords)
    located = np.isfinite(points).all(1)
    index, km = (
        np.full((len(points), _NEIGHBOURS + 1), _NOWHERE),
        np.full((len(points), _NEIGHBOURS + 1), np.inf),
    )
    if len(candidates := np.flatnonzero(located & has_obs)):
        km[located], found = KDTree(points[candidates]).query(points[located], _NEIGHBOURS + 1)
        index[located] = np.append(candidates, _NOWHERE)[found]
    order = np.argsort(index == np.arange(len(points))[:, None], 1, kind="stable")[:, :-1]  # without itself
    index, km = np.take_along_axis(index, order, 1), np.take_along_axis(km, order, 1)
    return index, np.nan_to_num((np.minimum(km[:, :1], 1e6) + 5) / (km + 5)) ** 2


class Errors:
    """The sums of the rows' errors, after those of an earlier `History`."""

    def __init__(self, rows: FlatRows, obs: np.ndarray, mean: np.ndarray, earlier: History | None) -> None:
        self._rows, self._mean, verified = rows, mean, np.flatnonzero(np.isfinite(obs + mean))
        error = (obs - mean)[verified]
        terms = np.repeat(np.stack([np.ones_like(error), error, mean[verified], np.abs(error)], 1), 4, 1)
        run, time = _run_key(rows)[verified], rows.time[verified]
        own = Events(rows.site[verified] * _KEYS_OF_A_SITE + run, time, terms)
        self._own = FadingSums(_HALF_LIVES * 4, own, earlier and earlier.own)
        self._shared = FadingSums(_HALF_LIVES * 4, Events(run, time, terms), earlier and earlier.shared)

    @property
    def history(self) -> History:
        return History(self._own.latest, self._shared.latest)

    def recent_obs(self) -> np.ndarray:
        """How many obs of its own site, lead and hour each row knew of. They count half after 25 days."""
        rows = self._rows
        return self._own.at(rows.site * _KEYS_OF_A_SITE + _run_key(rows), rows.issued)[:, _WEIGHT[2]]

    def _means(self, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean errors, how far the forecast lies above the verified ones, and how much is known."""
        weight = sums[:, _WEIGHT]
        change = weight * self._mean[:, None] - sums[:, _FORECAST]
        return tuple(each / (weight + _PRIOR_WEIGHT) for each in (sums[:, _ERROR], change, weight))

    def _of_neighbours(
        self, coords: np.ndarray, has_obs: np.ndarray
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Their mean errors, and all the inputs that they give."""
        rows, (index, weights), run = self._rows, _neighbours(coords, has_obs), _run_key(self._rows)
        sums, above = np.zeros((len(run), 12)), np.zeros(len(run))
        for site, weight in zip(index[rows.site].T, weights[rows.site].T, strict=True):
            theirs = weight[:, None] * self._own.at(site * _KEYS_OF_A_SITE + run, rows.issued, slice(12))
            sums += theirs
            above += theirs[:, 2] * np.nan_to_num(coords[rows.site, 2] - coords[site, 2])
        error, change, _ = self._means(sums)
        found = _named("neighbours' error", error, [0, 1, 2, 3]) | _named(
            "change from neighbours", change, [2]
        )
        return error, found | {"height above neighbours": above / (sums[:, 2] + _PRIOR_WEIGHT[2])}

    def recent(self, shortest_lead: int, coords: np.ndarray | None, has_obs: np.ndarray) -> Recent:
        """`has_obs` flags the sites that may serve as neighbours."""
        rows, run, issued = self._rows, _run_key(self._rows), self._rows.issued
        own, shared = self._own.at(rows.site * _KEYS_OF_A_SITE + run, issued), self._shared.at(run, issued)
        error, change, known = self._means(own)
        near, of_others = (0, {}) if coords is None else self._of_neighbours(coords, has_obs)
        # Only what a site adds to its neighbours, so that theirs means the same at a site with no obs.
        error = error - known * near
        # Sizes are compared with everyone's long-run size, so that they have no units.
        usual = shared[:, _SIZE[3]] / np.maximum(shared[:, _WEIGHT[3]], 1e-300)

        def relative_size(sums: np.ndarray) -> np.ndarray:
            size = (sums[:, _SIZE] + 3 * usual[:, None]) / (sums[:, _WEIGHT] + 3)
            return np.log((size + 0.05 * usual[:, None] + 1e-300) / (1.05 * usual[:, None] + 1e-300))

        of_site = _named("error", error, [0, 1, 2, 3]) | _named("change", change, [0, 1, 2])
        of_site |= _named("size of errors", relative_size(own), [1, 2, 3]) | _named("known", known, [2])
        # The run that was verified last is the one with the shortest lead, at this hour of issue.
        first = shortest_lead * 24 + (issued + shortest_lead + 30) % DAY // 60
        error, change, _ = self._means(self._own.at(rows.site * _KEYS_OF_A_SITE + first, issued))
        is_later = (rows.lead > shortest_lead)[:, None]
        of_site |= _named("first lead's error", is_later * error, [0, 1, 2])
        of_others |= _named("everyone's error", self._means(shared)[0], [0, 1, 2])
        of_others |= _named("size of everyone's errors", relative_size(shared), [1, 2])
        return Recent(of_site, of_others)
