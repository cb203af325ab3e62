"""Bring the obs and the forecasts to one unit: that of the obs, or that which a model was fitted in."""

import dataclasses
import logging
import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpost._io import values, vocabulary
from jaxpost._io.columns import Columns, Unit, as_tuple
from jaxpost._io.inputs import Input
from jaxpost._io.source import Source, Table, fold, listing, reading
from jaxpost._io.units import Conversion, conversion, period_of, stated_units

_OF_STORED_VALUES = ("valid_range", "valid_min", "valid_max", "actual_range", "GRIB_units")
_SAMPLED, _FEWEST_VALUES = 100_000, 20


def _with_values(table: Table, changed: dict[Hashable, np.ndarray]) -> Table:
    frame = table.frame.copy(deep=False)
    for name, column in changed.items():
        frame[name] = column
    return dataclasses.replace(table, frame=frame)


def _units_of_rows(table: Table, columns: Columns) -> tuple[Hashable, np.ndarray, list[str | None]] | None:
    names = [name for name in table.names if vocabulary.words(name) in ("units", "unit")]
    if len(names) != 1 or names[0] in columns.used or table.cells(names[0]).dtype.kind in "biufmM":
        return None
    codes, found = values.distinct(table, names[0])
    return names[0], codes, [stated_units({"units": each}) for each in found]


def with_units_by_column(table: Table, columns: Columns) -> Table:
    """A table may state units once for all its values, or in a column. Rows in other units are converted."""
    own = [name for name in (columns.obs, *columns.forecasts) if name is not None]
    units, changed = stated_units(table.attributes(None)), {}
    if (by_row := _units_of_rows(table, columns)) and any(by_row[2]):
        name, codes, found = by_row
        units = next(filter(None, found))
        changes = [conversion(each or units, units) for each in (*found, None)]
        if None in changes:
            by = table.frame[list(columns.by)].assign(**{"": codes}).drop_duplicates()
            if vocabulary.words(name) == "units" and (not columns.by or by.iloc[:, :-1].duplicated().any()):
                problem = f"cannot be converted to {units}, as in other rows. Keep one quantity, or use --by."
                table.refuse(name, np.array([each is None for each in changes])[codes], problem)
            return table
        if any(each != Conversion() for each in changes):
            scale, offset = np.array(changes)[codes].T
            models = [each for extra in columns.extras if extra.is_model for each in extra.columns]
            for column in (*own, *models):
                shift = offset * (column != columns.sd)
                changed[column] = values.numbers(table, column, columns.missing) * scale + shift
            others = listing(sorted({each for each in found if each not in (None, units)}))
            logging.getLogger("jaxpost").info(
                "%s: converted the rows in %s to %s.", table.source, others, units
            )
    if units is None:
        return table
    stated = {name: {"units": units, **table.attributes(name)} for name in own}
    return dataclasses.replace(_with_values(table, changed), stated={**table.stated, **stated})


def _units(source: Source, columns: Columns, model: Columns | None) -> list[Unit]:
    """A column that states no units has those that it had when the `model` was fitted."""
    earlier = {} if model is None else {fold(unit.column): unit for unit in model.units}
    alike = [*as_tuple(columns.obs), *columns.forecasts]
    if model is not None and fold(model.obs) in earlier and columns.obs is not None:
        earlier[fold(columns.obs)] = earlier[fold(model.obs)]
    given: dict[Hashable, str] = {}
    for name in dict.fromkeys([*alike, *columns.extra_columns]):
        remembered = earlier[fold(name)].given if fold(name) in earlier else None
        if units := stated_units(source.attributes(name)) or remembered:
            given[name] = units
    if model is None:
        wanted = [given[name] for name in alike if name in given]
    else:  # where the model knows no units, it is the obs that are converted
        wanted = [earlier[fold(name)].used for name in (model.obs, *model.forecasts) if fold(name) in earlier]
        wanted += [given[name] for name in reversed(alike) if name in given]
    for extra in columns.extras:  # another weather model's members need one unit among them
        for name in (each for each in extra.columns if each in given):
            first = next(given[each] for each in extra.columns if each in given)
            earlier.setdefault(fold(name), Unit(name, given[name], first))
    return [
        Unit(name, units, wanted[0] if name in alike else earlier[fold(name)].used)
        for name, units in given.items()
    ]


def _sample(source: Any, name: Hashable, missing: Any) -> np.ndarray:
    """Some of a column's values. There are none of Dask arrays, which are not read before they are used."""
    if isinstance(source, Table):
        cells = source.cells(name).iloc[:: len(source) // _SAMPLED + 1]
        found = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
    elif source.lazy and source.source == "Dataset":
        return np.zeros(0)
    else:
        variable = source.variable(name)
        most = int(_SAMPLED ** (1 / max(sum(size > 1 for size in variable.shape), 1)))
        middle = {
            dim: slice(max(size - most, 0) // 2, (size + most) // 2) for dim, size in variable.sizes.items()
        }
        with reading(source.source):
            found = variable.isel(middle).to_numpy().astype(float).ravel()
    found = values.without_declared(found, missing)
    return found[np.isfinite(found) & ~values.looks_like_a_code(found)]


def _is_converted_already(obs: np.ndarray, forecast: np.ndarray, change: Conversion) -> bool:
    """Whether the two agree as they are, and would be far apart once converted."""
    if min(np.count_nonzero(obs), np.count_nonzero(forecast)) < _FEWEST_VALUES:
        return False
    if abs(change.offset) > 200:
        as_given, converted = (abs(np.median(each) - np.median(obs)) for each in (forecast, change(forecast)))
        return bool(as_given < 30 and converted > 200)
    size = np.quantile(np.abs(forecast[forecast != 0]), 0.9) / np.quantile(np.abs(obs[obs != 0]), 0.9)
    return bool(not change.offset and abs(np.log10(change.scale)) >= 2 and 1 / 3 < size < 3)


def _without_stale_units(source: Source, columns: Columns, model: Columns | None) -> Columns:
    """xarray keeps `units` through `t2m - 273.15` or `tp * 1000`. Such values are not converted again.

    Such a column is `used` as it is given, and so a model knows to take new values as they are too.
    """
    units = {unit.column: unit for unit in columns.units}
    changes = columns.conversions
    changed = [name for name in (columns.obs, *columns.forecasts) if name in changes]
    if not changed or (columns.obs is None and model is None):
        return columns
    if model is not None:
        known = {fold(unit.column): unit for unit in model.units}
        stale = [
            name
            for name in changed
            if name != columns.obs
            and fold(name) in known
            and known[fold(name)][1:] == (units[name].given,) * 2
        ]
    else:
        obs, forecast = (_sample(source, name, columns.missing) for name in (columns.obs, changed[0]))
        is_stale = changed[0] != columns.sd and _is_converted_already(obs, forecast, changes[changed[0]])
        stale = [name for name in changed if is_stale and units[name].given == units[changed[0]].given]
    if not stale:
        return columns
    given, used = units[stale[0]][1:]
    warnings.warn(
        f"{source.source}: {listing(stale, 4)} is said to be in {given}, but "
        + ("agrees with the obs" if model is None else "in the model's archive it agreed with the obs")
        + f" in {used} as it is. So it is not converted. Correct the units that it states.",
        UserWarning,
        stacklevel=2,
    )
    units |= {name: Unit(name, given, given) for name in stale}
    return dataclasses.replace(columns, units=tuple(units.values()))


def _warn_of_periods(source: Source, units: Sequence[Unit]) -> None:
    for given, used in dict.fromkeys(unit[1:] for unit in units):
        with_period = [each for each in (given, used) if period_of(each)]
        if len(with_period) == 1 and conversion(given, "mm") and conversion(used, "mm"):
            doubt = f"{given} is taken for {used}. Check that both are sums over the same period."
            warnings.warn(f"{source.source}: {doubt}", UserWarning, stacklevel=2)


def _warn_of_new_units(source: Source, changed: Sequence[Unit], model: Columns) -> None:
    """Forecasts whose units have changed since the fit may come from another source."""
    before = {fold(unit.column): unit.given for unit in model.units if unit.column in model.forecasts}
    for name, given, used in changed[:1]:
        if conversion(given, earlier := before.get(fold(name), given)) != Conversion():
            doubt = f"{name!r} is in {given}, and the model's archive had it in {earlier}."
            warnings.warn(f"{source.source}: {doubt} It is converted to {used}.", UserWarning, stacklevel=2)


def _relabelled(grid: Any, units: Sequence[Unit]) -> Any:
    """With the attributes that the values will have. They are converted as each block is read."""
    dataset = grid.dataset.copy()
    dataset.set_close(grid.dataset.close)
    for name, _, used in units:
        kept = {key: value for key, value in dataset[name].attrs.items() if key not in _OF_STORED_VALUES}
        dataset.variables[name].attrs = kept | {"units": used}
    return dataclasses.replace(grid, dataset=dataset)


def in_one_unit(data: Input, model: Columns | None = None) -> Input:
    """The columns gain their `units`."""
    source = data.source
    columns = dataclasses.replace(data.columns, units=tuple(_units(source, data.columns, model)))
    for name, given, used in columns.units:
        if conversion(given, used) is None:
            other = "the model was fitted" if model is not None and model.units else "the rest is"
            source.fail(
                f"{name!r} is in {given}, and {other} in {used}. One cannot be converted to the other. Check "
                "that they are the same quantity, and correct the units if they are."
            )
    _warn_of_periods(source, columns.units)
    stated, columns = columns.units, _without_stale_units(source, columns, model)
    if not isinstance(source, Table) and (stale := [unit for unit in stated if unit not in columns.units]):
        data = data._replace(source=(source := _relabelled(source, stale)))
    changes, data = columns.conversions, data.with_columns(columns)
    if not changes:
        return data
    changed = [unit for unit in columns.units if unit.column in changes]
    for given, used in dict.fromkeys(unit[1:] for unit in changed):
        names = listing((unit.column for unit in changed if unit[1:] == (given, used)), 4)
        logging.getLogger("jaxpost").info(
            "%s: converted %s from %s to %s.", source.source, names, given, used
        )
    if model is not None:
        _warn_of_new_units(source, [unit for unit in changed if unit.column in columns.forecasts], model)
    if data.awaited_obs is not None and columns.obs in changes:
        data = data._replace(awaited_obs=changes[columns.obs](data.awaited_obs))
    if not isinstance(source, Table):
        return data._replace(source=_relabelled(source, changed))
    # The values are checked first, as a code for a missing one would not be known afterwards.
    new = {name: change(values.numbers(source, name, columns.missing)) for name, change in changes.items()}
    return data._replace(source=_with_values(source, new))
