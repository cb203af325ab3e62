"""The unit in which a column counts lead times."""

from collections.abc import Hashable

from jaxpost._io import vocabulary
from jaxpost._io.source import Source


def unit_of_lead(source: Source, name: Hashable, remembered: float | None = None) -> float:
    """In minutes."""
    stated = source.attributes(name).get("units")
    if stated is None:
        return remembered or vocabulary.minutes_by_name(name) or 60
    unit = vocabulary.minutes_in(vocabulary.words(stated))
    return unit or source.fail(f"the units of {name!r} are {stated!r}. A lead needs hours, days or minutes.")
