"""Open new data by the columns that a model was fitted on, and say where the data depart from those."""

import dataclasses
import logging
import re
import warnings
from collections.abc import Hashable
from typing import Any

from jaxpost._io import statements, vocabulary
from jaxpost._io.columns import Columns, as_tuple
from jaxpost._io.inference import Needs
from jaxpost._io.inputs import Input, with_roles
from jaxpost._io.observations.joining import without_own_obs
from jaxpost._io.observations.matches import Awaited
from jaxpost._io.opening import Given, completed, with_single_rows
from jaxpost._io.source import Source, Table, fold, listing


def _warn(source: Source, doubt: str) -> None:
    warnings.warn(f"{source.source}: {doubt}", UserWarning, stacklevel=3)


def _unused(source: Any, columns: Columns) -> list[Hashable]:
    names = source.names if isinstance(source, Table) else list(source.dataset.data_vars)
    used = set(map(fold, [*columns.used, *columns.extra_columns]))
    return [name for name in names if fold(name) not in used]


def _with_present_members(source: Source, columns: Columns) -> Columns:
    """For members that have a column each."""
    members = as_tuple(columns.members)
    if len(members) < 2:
        return columns
    forms = {re.sub(r"\d+", "#", fold(name)) for name in members if re.search(r"\d", str(name))}
    if further := [name for name in _unused(source, columns) if re.sub(r"\d+", "#", fold(name)) in forms]:
        _warn(
            source,
            f"the model was not fitted on {listing(further)}, so these are not used. To use them, fit again.",
        )
    present = [name for name in members if source.find(name) is not None]
    if len(present) == len(members) or len(present) < 2:
        return columns  # the error then names the first that is absent
    absent = listing(name for name in members if name not in present)
    _warn(source, f"this lacks the members {absent}. The forecasts rest on the other {len(present)}.")
    return dataclasses.replace(columns, members=tuple(present))


def _with_renamed_obs(source: Source, columns: Columns) -> Columns:
    if source.find(columns.obs) is not None:
        return columns
    unused = _unused(source, columns)
    if len(found := vocabulary.named(vocabulary.OBS, unused)) == 1:
        logging.getLogger("jaxpost").info(
            "%s: %s is taken for the model's %s.", source.source, found[0], columns.obs
        )
        return dataclasses.replace(columns, obs=found[0])
    if similar := vocabulary.named(vocabulary.LIKE_OBS, unused):
        _warn(
            source,
            f"{listing(similar)} is not used. If it holds the obs, name it {columns.obs}, as in the model.",
        )
    return columns


def new_input(given: Given, awaited: Awaited) -> Input:
    """The columns that are `given` are the model's."""
    source, known = given.source, given.columns
    if given.why_no_obs:
        warnings.warn(f"{given.why_no_obs} This run goes on without those obs.", UserWarning, stacklevel=2)
    columns = _with_present_members(source, known)
    if given.observations is None or isinstance(source, Table):
        columns = _with_renamed_obs(source, columns)
    else:
        source, columns = (
            without_own_obs(source, given.observations.source),
            dataclasses.replace(columns, obs=None),
        )
    data = with_roles(source, columns, Needs(obs=False, guess=False))
    if further := data.columns.by[len(known.by) :] + data.columns.pool[len(known.pool) :]:
        source.fail(f"the model was not fitted by {listing(further)}. Select one value of it, or fit again.")
    about = statements.stated_by(source, data.columns.forecasts[0], data.columns.labels)
    statements.warn_if_they_differ(source.source, about, "the model's", known.about)
    if known.runs == () and given.observations is None:
        # A model of format 1 or 2 was fitted on values as they came, and its coefficients bridge their units.
        return with_single_rows(data)._replace(files=given.files)
    return completed(data, given, known, awaited)
