"""How the description of the format declares a kind of record."""

from typing import NamedTuple


class RecordType(NamedTuple):
    package: str
    """The public package that has a class for it."""
    fields: tuple[str, ...]


def parts(package: str, **records: str) -> dict[str, RecordType]:
    return {name: RecordType(package, tuple(fields.split())) for name, fields in records.items()}


def model(name: str, fields: str) -> dict[str, RecordType]:
    return parts(name.split(".")[0], **{name: fields})
