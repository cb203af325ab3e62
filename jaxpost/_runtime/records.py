"""Which class stands for each kind of record in a model file.

`_io.models.description` lists the records and their fields. A class marks itself here, so that the file
format needs to know no private module.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

_Class = TypeVar("_Class", bound=type)


class Record(NamedTuple):
    name: str
    kind: type
    attributes: dict[str, str]
    """For the fields of the file whose attribute has another name."""


BY_NAME: dict[str, Record] = {}
BY_CLASS: dict[type, Record] = {}


def saved_as(name: str, /, **attributes: str) -> Callable[[_Class], _Class]:
    """Each field of the record is the attribute of that name, with or without a leading underscore.

    To rename an attribute and keep the format, pass `field="attribute"`.
    """

    def mark(kind: _Class) -> _Class:
        BY_NAME[name] = BY_CLASS[kind] = Record(name, kind, attributes)
        return kind

    return mark
