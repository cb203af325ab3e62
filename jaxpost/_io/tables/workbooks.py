"""The cells of a workbook's sheets, row by row, so that a stray cell far away costs no memory."""

import bisect
import contextlib
import datetime
import io
import re
import struct
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

from jaxpost._io import limits
from jaxpost._io.extras import require
from jaxpost._io.source import InputError

ERRORS = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!", 42: "#N/A"}
"""By their codes in .xls."""
UNCOMPUTED = "formula with no saved value: open and save the workbook"

_STRICT_NAMESPACES = {
    b"purl.oclc.org/ooxml/spreadsheetml/main": b"schemas.openxmlformats.org/spreadsheetml/2006/main",
    b"purl.oclc.org/ooxml/officeDocument/relationships": (
        b"schemas.openxmlformats.org/officeDocument/2006/relationships"
    ),
}
_FORMULA = re.compile(rb"<c ([^>]*)><f\b(?:[^>]*/>|[^<]*</f>)(?:<v>([^<]*)</v>)?")
_XLS_SHEET = re.compile(rb"\x09\x08\x10\x00\x00\x06[\x10\x20\x40]\x00")
_XLS_ERROR = re.compile(  # a BOOLERR record, or a FORMULA record whose result is an error
    rb"\x05\x02\x08\x00(...\x00)..(.)\x01|\x06\x00..(...\x00)..\x02\x00(.)\x00\x00\x00\xff\xff", re.DOTALL
)

Faults = dict[int, dict[int, str]]
"""By row and column, from 0, what stands in the cells that the library gives as empty or as 0."""


class Sheet(NamedTuple):
    rows: Callable[[], Iterator[Sequence[Any]]]
    """From the first row and column on."""
    faults: Callable[[], Faults]


def _from_strict(archive: zipfile.ZipFile) -> IO[bytes]:
    """Excel's "Strict Open XML" differs, for our purpose, only in its namespaces."""
    with zipfile.ZipFile(usual := io.BytesIO(), "w") as copy:
        for name in archive.namelist():
            content = archive.read(name)
            for strict, plain in _STRICT_NAMESPACES.items():
                content = content.replace(strict, plain)
            copy.writestr(name, content)
    return usual


def _uncomputed(archive: zipfile.ZipFile, part: str) -> Faults:
    """A program that writes formulas does not work them out. It saves no value, or 0 for all of them."""
    from openpyxl.utils import coordinate_to_tuple  # type: ignore[import-untyped]

    formulas = _FORMULA.findall(archive.read(part))
    are_placeholders = all(value in (b"", b"0") for _, value in formulas) and (
        b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
    )
    faults: Faults = {}
    for attributes, value in formulas:
        is_uncomputed = are_placeholders if value else b't="str"' not in attributes
        if is_uncomputed and (place := re.search(rb'\br="(\w+)"', attributes)):
            row, column = coordinate_to_tuple(place[1].decode())
            faults.setdefault(row - 1, {})[column - 1] = UNCOMPUTED
    return faults


@contextlib.contextmanager
def _xlsx(path: Path) -> Iterator[dict[str, Sheet]]:
    with zipfile.ZipFile(path) as archive, path.open("rb") as file, warnings.catch_warnings():
        if "xl/workbook.xml" not in archive.namelist():
            is_binary = "xl/workbook.bin" in archive.namelist()
            kind = "a binary workbook (.xlsb)" if is_binary else "a zip file, but no Excel workbook"
            raise InputError(f"{path}: this is {kind}. Unpack it, or save it as .xlsx or CSV.")
        limits.WORKBOOK.check(path, sum(entry.file_size for entry in archive.infolist()))
        require("excel", path, "openpyxl")
        import openpyxl  # type: ignore[import-untyped]

        warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which are not read
        is_strict = next(iter(_STRICT_NAMESPACES)) in archive.read("xl/workbook.xml")
        content = _from_strict(archive) if is_strict else file
        book = openpyxl.load_workbook(content, read_only=True, data_only=True, keep_links=False)

        def sheet(each: Any) -> Sheet:
            each.reset_dimensions()  # or every row is as long as the longest
            return Sheet(
                lambda: each.iter_rows(values_only=True), lambda: _uncomputed(archive, each._worksheet_path)
            )

        with contextlib.closing(book):
            yield {each.title: sheet(each) for each in book.worksheets}


def _xls_errors(content: bytes, sheet: int) -> Faults:
    """calamine gives an error as an empty cell, so look for the records that hold one."""
    starts = [match.start() for match in _XLS_SHEET.finditer(content) if match[0][6] != 0x20]
    faults: Faults = {}
    for match in _XLS_ERROR.finditer(content):
        place, code = match[1] or match[3], (match[2] or match[4])[0]
        if bisect.bisect(starts, match.start()) == sheet + 1 and code in ERRORS:
            row, column = struct.unpack("<HH", place)
            faults.setdefault(row, {})[column] = ERRORS[code]
    return faults


@contextlib.contextmanager
def _xls(path: Path) -> Iterator[dict[str, Sheet]]:
    limits.WORKBOOK.check(path, path.stat().st_size)
    content = path.read_bytes()
    if "EncryptedPackage".encode("utf-16-le") in content:
        raise InputError(f"{path}: this workbook has a password. Save a copy without one.")
    require("excel", path, "python_calamine")
    import python_calamine

    book = python_calamine.load_workbook(io.BytesIO(content))
    names = [
        each.name for each in book.sheets_metadata if each.typ != python_calamine.SheetTypeEnum.ChartSheet
    ]

    def sheet(number: int, name: str) -> Sheet:
        return Sheet(
            lambda: iter(book.get_sheet_by_name(name).to_python(skip_empty_area=False)),
            lambda: _xls_errors(content, number),
        )

    yield {name: sheet(number, name) for number, name in enumerate(names)}


def open_workbook(path: Path, zipped: bool) -> contextlib.AbstractContextManager[dict[str, Sheet]]:
    return _xlsx(path) if zipped else _xls(path)


def _plain(cell: Any) -> Any:
    kind = type(cell)
    if kind is float:
        return int(cell) if cell.is_integer() and abs(cell) < 2**53 else cell
    if kind is str:
        return cell if cell.strip() else None
    return datetime.datetime.combine(cell, datetime.time()) if kind is datetime.date else cell


def filled_rows(sheet: Sheet, faults: Faults) -> Iterator[tuple[int, dict[int, Any]]]:
    """The number of each row that holds more than spaces, from 1, and those of its cells by position."""
    for index, row in enumerate(sheet.rows()):
        if row:
            cells = {
                position: value
                for position, cell in enumerate(row)
                if cell is not None and (value := _plain(cell)) is not None
            }
            if cells := cells | faults.get(index, {}):
                yield index + 1, cells
