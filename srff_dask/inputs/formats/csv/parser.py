"""One block of text as numbers, gaps and words, or an error that names the line and the column."""

import shlex
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from srff_dask.errors import BadRowError
from srff_dask.inputs.columns import quoted
from srff_dask.inputs.formats.csv.cells import Cutter
from srff_dask.inputs.formats.csv.numbers import (
    USUAL_GAPS,
    Notation,
    are_gaps,
    as_numbers,
    detect_notation,
    fault,
    matches,
    plain_values,
    tidied,
)
from srff_dask.inputs.formats.csv.odd_rows import TOTAL
from srff_dask.inputs.formats.csv.records import unquoted
from srff_dask.inputs.formats.csv.survey import Survey
from srff_dask.tables.arrow import to_numpy
from srff_dask.tables.cells import Columns, GapWord


@dataclass(frozen=True)
class Parser:
    """Reads the cells at `positions` in the file, and keeps those in `as_text` as written.

    Without a `notation`, each block must prove its own. With `is_raw`, a column of numbers
    that holds a word is passed on as objects, and words such as NA are not taken for gaps.
    """

    cutter: Cutter
    survey: Survey
    positions: tuple[int, ...]
    as_text: frozenset[int]
    notation: Notation | None
    is_raw: bool = False

    @property
    def numeric(self) -> list[int]:
        return [i for i in dict.fromkeys(self.positions) if i not in self.as_text]

    def parse(self, raw: bytes, line: int, has_empty_rows: bool) -> tuple[Any, Notation | None]:
        """The rows of whole records that start on the given line, and the notation they have."""
        records = self.cutter.records(raw, line) if has_empty_rows else None
        numeric, texts, notation = self.numeric, sorted(self.as_text), self.notation
        columns = self._plain_columns(self.cutter.text(raw, records), numeric, texts)
        values = None if columns is None else plain_values(columns[: len(numeric)])
        mixed: dict[int, np.ndarray] = {}
        if columns is None or values is None:
            records = records or self.cutter.records(raw, line)
            columns = self.cutter.strings(raw, records, [*numeric, *texts])
            values, notation, mixed = self._values(columns[: len(numeric)], records.filled_lines)
        elif notation is None and (values % 1 > 0).any():
            notation = Notation(".")
        if numeric == list(self.positions) and not mixed:
            return values.T, notation
        arrays = dict(zip(numeric, values, strict=True)) | mixed
        for position, column in zip(texts, columns[len(numeric) :], strict=True):
            arrays[position] = _words(column, self._gap_words(position))
        return Columns([arrays[position] for position in self.positions]), notation

    def _gap_words(self, position: int) -> set[str]:
        """Among codes of two letters, NA is Namibia."""
        words = set() if self.is_raw else set(USUAL_GAPS)
        return words - {"NA"} if position in self.survey.with_codes else words

    def _plain_columns(self, text: bytes, numeric: list[int], texts: list[int]) -> list[Any] | None:
        """The fast way, for a block in which every chosen number is bare."""
        if self.notation is None and self.cutter.layout.delimiter == ";" and b"." in text:
            return None
        types = {i: pa.bool_() if i in self.survey.booleans else pa.float64() for i in numeric}
        types |= dict.fromkeys(texts, pa.string())
        return self.cutter.typed(text, types, self.notation.decimal if self.notation else ".")

    def _values(
        self, columns: list[pa.Array], lines: np.ndarray
    ) -> tuple[np.ndarray, Notation | None, dict[int, np.ndarray]]:
        """One row for each column, the notation, and the columns that hold words too."""
        if not columns:
            return np.empty((0, len(lines))), self.notation, {}
        cells = tidied(pa.concat_arrays(columns))
        notation = self.notation or detect_notation(cells, self.cutter.layout.delimiter)
        values = as_numbers(cells, notation).reshape(-1, len(lines))
        is_bad = ~np.isfinite(values)
        if is_bad.any() and (is_bad := is_bad & ~are_gaps(cells).reshape(values.shape)).any():
            # Where the comma may be a decimal mark, a number that fails is a fault of notation.
            has_commas = self.cutter.layout.delimiter == ";" or (
                notation and notation.decimal != "."
            )
            is_numeral = matches(cells, r"^[-+]?\d[\d.,]*$").reshape(values.shape)
            if self.is_raw and not (has_commas and (is_bad & is_numeral).any()):
                return values, notation, self._mixed(cells, values, is_bad)
            is_bad &= is_numeral | (not self.is_raw)
            row, column = divmod(int(np.argmax(is_bad.T)), len(columns))
            cell = cells[column * len(lines) + row].as_py()
            is_heading = lines[row] == self.cutter.layout.line and np.isnan(values[:, row]).all()
            raise self._bad_cell(cell, notation, int(lines[row]), self.numeric[column], is_heading)
        return values, notation, {}

    def _mixed(self, cells: pa.Array, values: np.ndarray, is_bad: np.ndarray) -> dict[int, Any]:
        mixed, n_rows = {}, values.shape[1]
        for column in np.flatnonzero(is_bad.any(axis=1)).tolist():
            written = np.array(cells.slice(column * n_rows, n_rows).to_pylist(), object)
            mixed[self.numeric[column]] = np.where(is_bad[column], written, values[column])
        return mixed

    def _bad_cell(
        self, cell: str, notation: Notation | None, line: int, position: int, is_heading: bool
    ) -> BadRowError:
        table = self.cutter.layout.table
        what, remedy = fault(cell, notation)
        label = table.label(position)
        if is_heading and table.names:
            remedy = (
                f"if this line is the header, give --skip-rows {line - 1}; if it holds "
                f"units, give --skip-rows {line} --no-header; else mend or remove it"
            )
        elif TOTAL.fullmatch(cell):
            remedy = "remove this row of totals"
        elif remedy is None:
            remedy = (
                "mend the cell, or remove the row or the column; if the column holds categories, "
                f"give --categorical {shlex.quote(label)}"
            )
        name = quoted(label) if table.names else label
        return BadRowError(f"{self.cutter.source}, line {line}, column {name} {what}; {remedy}")


def _words(column: pa.Array, gaps: set[str]) -> np.ndarray:
    """Objects, with None for empty cells."""
    coded = column.dictionary_encode()
    # pyarrow leaves the quotes of a cell that is padded.
    words = (unquoted(w) if w[:1] == " " else w.strip() for w in coded.dictionary.to_pylist())
    distinct = [(GapWord(word) if word in gaps else word) if word else None for word in words]
    return np.fromiter(distinct, object, len(distinct))[to_numpy(coded.indices, np.int32)]
