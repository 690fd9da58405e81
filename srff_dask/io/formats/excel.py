"""This module turns a sheet of a workbook into delimited text, which is then read as a CSV."""

import io
import posixpath
import re
import zipfile
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress
from typing import IO, Any
from xml.etree import ElementTree

from srff_dask.errors import SrffError, import_extra, tell
from srff_dask.io.cells import is_missing_word
from srff_dask.io.columns import listed, quoted
from srff_dask.io.formats.csv import open_csv
from srff_dask.io.formats.csv.text import is_number
from srff_dask.io.source import Partition, ReadRequest
from srff_dask.io.stored_file import InnerFile, StoredFile, zip_member, zip_members

Sheet = list[list[Any]]
# This matches numbers whose comma can only be a decimal mark, such as 1,5 or 1.234,567.
_DECIMAL_COMMA = re.compile(r"\s*[-+−]?(\d+,(\d\d?|\d{4,})|0,\d+|\d{1,3}([. \xa0]\d{3})+,\d+)\s*")
# Two points or more can only group thousands.
_GROUPED_BY_POINTS = re.compile(r"\s*[-+−]?\d{1,3}(\.\d{3}){2,}\s*")
# This matches numbers whose point can only be a decimal mark, since the digits after it are not
# three.
_DECIMAL_POINT = re.compile(r"\s*[-+−]?[\d,]*\.(\d\d?|\d{4,})\s*")
# The point in 1.234 may be a decimal mark, or may group thousands.
_EITHER_POINT = re.compile(r"\s*[-+−]?[1-9]\d{0,2}\.\d{3}\s*")
_WORD = re.compile(r"\s*[^\W\d]")
# This many rows decide whether a column is mostly numbers.
_ROWS_SEEN = 4096
_FORMULA_WITHOUT_VALUE = re.compile(rb"</f>(<v ?/>|<v>0?</v>|</c>)")
_ERROR_CELL = re.compile(rb'<(?:\w+:)?c [^>]*\bt="e"[^>]*>')
_ROW_OF_CELL = re.compile(rb'\br="[A-Z]+(\d+)"')
# This much of each XML file is searched for formulas that were never calculated.
_XML_BYTES_SEEN = 2**20
# A sheet with this many numbers counts as a table. A cover sheet has only a date or a version.
_FEWEST_TABLE_NUMBERS = 4


def open_excel(file: StoredFile, request: ReadRequest) -> Partition:
    """Return the sheet that was named, or else the only one with a table."""
    options = request.options
    with file.unchanged(), file.open() as stream, _workbook(stream, str(file)) as book:
        name = _chosen(book, options.sheet, str(file))
        decimal = options.decimal or _decimal_of_text(_rows(book, name), str(file))
    _tell_of_uncalculated(file)
    text = InnerFile.inside(file, _AsText(name, decimal or "."), label=f", sheet {quoted(name)}")
    options = replace(options, delimiter="\t", decimal=decimal, encoding="utf-8")
    return open_csv(text, replace(request, options=options))


def _workbook(stream: IO[bytes], source: str) -> Any:
    calamine = import_extra("python_calamine", "excel", f"reading the Excel workbook {source}")
    try:
        return calamine.CalamineWorkbook.from_filelike(stream)
    except calamine.CalamineError as error:
        raise SrffError(
            f"{source} cannot be opened as a workbook ({error}); if it has a password, "
            "save it without one"
        ) from None


def _rows(book: Any, name: str) -> Sheet:
    """Return every row from the first, without the columns that are empty throughout."""
    rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
    filled = [any(cell != "" for cell in column) for column in zip(*rows, strict=True)]
    return rows if all(filled) else [list(compress(row, filled)) for row in rows]


def _tell_of_uncalculated(file: StoredFile) -> None:
    """Warn of formulas that a library has saved with no value or with 0, and flagged as such."""
    members = zip_members(file) if file.head(2) == b"PK" else {}
    heads = (
        zip_member(file, info).head(_XML_BYTES_SEEN)
        for path, info in members.items()
        if path.startswith("xl/worksheets/sheet")
    )
    book = members.get("xl/workbook.xml")
    is_flagged = book and b'fullCalcOnLoad="1"' in zip_member(file, book).head(_XML_BYTES_SEEN)
    if is_flagged and any(map(_FORMULA_WITHOUT_VALUE.search, heads)):
        tell(
            f"{file} has formulas that were never calculated, which read as missing or as 0; "
            "open it in a spreadsheet program and save it"
        )


def _chosen(book: Any, asked_for: str | None, source: str) -> str:
    """Return the name of the sheet that was asked for, or else of the only one with a table."""
    sheets = [sheet for sheet in book.sheets_metadata if str(sheet.typ).endswith(".WorkSheet")]
    names = [sheet.name for sheet in sheets]
    if asked_for is not None:
        # Excel allows no two names that differ only in case.
        for name in (name for name in names if name.casefold() == asked_for.casefold()):
            return name
        raise SrffError(f"{source} has no sheet {quoted(asked_for)}; it has {listed(names)}")
    if len(names) == 1:
        return names[0]
    shown = [sheet.name for sheet in sheets if str(sheet.visible).endswith(".Visible")]
    contents = {name: _rows(book, name) for name in names}
    numbers = {name: sum(_is_numeric(c) for row in contents[name] for c in row) for name in shown}
    tables = [name for name, count in numbers.items() if count >= _FEWEST_TABLE_NUMBERS]
    tables = tables or [name for name, count in numbers.items() if count]
    if len(tables) != 1:
        what = (
            f"numbers on the sheets {listed(tables)}" if tables else f"the sheets {listed(names)}"
        )
        raise SrffError(f"{source} has {what}; choose one with --sheet")
    if others := [name for name in names if name != tables[0] and contents[name]]:
        tell(
            f"{source} has several sheets: {quoted(tables[0])} is read and {listed(others)} "
            "left out; choose with --sheet"
        )
    return tables[0]


def _is_numeric(cell: Any) -> bool:
    return is_number(cell.strip()) if isinstance(cell, str) else isinstance(cell, int | float)


def _decimal_of_text(rows: Sheet, source: str) -> str | None:
    """Return "," if the numbers that are stored as text show a decimal comma, and else None.

    If no text shows its mark, one such as 1.234 among numbers in the thousands is refused as
    ambiguous.
    """
    # A note that reads 1,5 among words has no say in how the numbers are written.
    columns = [column for column in zip(*rows, strict=True) if _is_mostly_numbers(column)]
    texts = {cell for column in columns for cell in column if isinstance(cell, str)}
    has_commas = any(_DECIMAL_COMMA.fullmatch(t) or _GROUPED_BY_POINTS.fullmatch(t) for t in texts)
    if has_commas or any(map(_DECIMAL_POINT.fullmatch, texts)):
        return None if any(map(_DECIMAL_POINT.fullmatch, texts)) else ","
    for column in columns:
        ambiguous = [c for c in column if isinstance(c, str) and _EITHER_POINT.fullmatch(c)]
        sizes = [abs(cell) for cell in column if isinstance(cell, int | float)]
        if ambiguous and sizes and 2 * sum(size >= 1000 for size in sizes) > len(sizes):
            raise SrffError(
                f"{source} has the text {quoted(ambiguous[0])} among numbers in the thousands, so "
                "its point may group thousands; give --decimal ',' if so, or else --decimal '.'"
            )
    return None


def _is_mostly_numbers(column: tuple[Any, ...]) -> bool:
    """Return whether at most half of the filled cells are words, not counting a heading."""
    cells = [cell for cell in column[:_ROWS_SEEN] if cell != ""]
    texts = (cell for cell in cells[1:] if isinstance(cell, str) and not is_missing_word(cell))
    words = sum(bool(_WORD.match(text)) for text in texts)
    return 2 * words <= len(cells)


def _rows_with_errors(stream: IO[bytes], sheet: str) -> set[int]:
    """Return the rows, from 0, with error cells such as #DIV/0!. Only .xlsx files are searched."""
    stream.seek(0)
    with (
        suppress(KeyError, zipfile.BadZipFile, ElementTree.ParseError),
        zipfile.ZipFile(stream) as book,
    ):
        # The workbook gives each sheet an id, and its links give the XML file for that id.
        sheets, links = (
            ElementTree.fromstring(book.read(path))
            for path in ("xl/workbook.xml", "xl/_rels/workbook.xml.rels")
        )
        own = {e.get("name"): e.attrib for e in sheets.iter() if e.tag.endswith("}sheet")}[sheet]
        target = {e.get("Id"): e.get("Target", "") for e in links}[
            next(value for name, value in own.items() if name.endswith("}id"))
        ]
        cells = _ERROR_CELL.findall(book.read(posixpath.join("/xl", target).lstrip("/")))
        return {int(found[1]) - 1 for cell in cells if (found := _ROW_OF_CELL.search(cell))}
    return set()


@dataclass(frozen=True)
class _AsText:
    """This callable turns the stream of a workbook into one sheet as tab-separated text."""

    name: str
    decimal: str

    def __call__(self, stream: IO[bytes]) -> IO[bytes]:
        with _workbook(stream, "the file") as book:
            rows = _rows(book, self.name)
        lines = ["\t".join(map(self._cell, row)) for row in rows]
        # The library gives error cells as empty, but a row of them is a row of missing values.
        if any(not line.strip() for line in lines):
            for row in _rows_with_errors(stream, self.name):
                if row < len(lines) and not lines[row].strip():
                    lines[row] = "\t".join(["#N/A"] * len(rows[row]))
        text = "".join(f"{line if line.strip() else ''}\n" for line in lines)
        return io.BytesIO(text.encode(errors="replace"))

    def _cell(self, cell: Any) -> str:
        if isinstance(cell, float):
            return repr(cell).removesuffix(".0").replace(".", self.decimal)
        if not isinstance(cell, str):
            return str(cell)
        text = re.sub(r"[\0\t\r\n]+", " ", cell).strip()
        # Quoted, a cell such as "# of rooms" cannot pass for a comment.
        return '"' + text.replace('"', '""') + '"' if text else ""
