"""One block of text as an array of float64, or an error that names the line and the column."""

import shlex
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from srff_dask.errors import BadRowError, SrffError
from srff_dask.inputs.columns import quoted
from srff_dask.inputs.formats.arrow.values import to_numpy
from srff_dask.inputs.formats.csv.layout import Layout
from srff_dask.inputs.formats.csv.numbers import (
    Notation,
    as_numbers,
    detect_notation,
    fault,
    tidied,
)
from srff_dask.inputs.formats.csv.records import SPACES, Records, find_records, split_cells

_MOST_DROPS_SUGGESTED = 12


@dataclass(frozen=True)
class Parser:
    """Reads the cells at `positions`. Without a `notation`, each block must prove its own."""

    source: str
    layout: Layout
    positions: tuple[int, ...]
    notation: Notation | None

    def parse(self, raw: bytes, line: int) -> tuple[np.ndarray, Notation | None]:
        """The rows of whole records that start on the given line, and the notation they have."""
        encoding, delimiter = self.layout.encoding, self.layout.delimiter
        records = find_records(encoding.outline(raw), delimiter, line, True, self.source)
        lines = records.lines[:-1][records.filled]
        if not len(lines):
            return np.empty((0, len(self.positions))), self.notation
        text = encoding.as_utf8(self._without_empty_rows(raw, records))
        text = _single_spaced(text) if delimiter == SPACES else text
        if (values := self._plain_values(text)) is not None:
            has_fractions = self.notation is None and (values != np.rint(values)).any()
            return values, Notation(".") if has_fractions else self.notation
        try:
            table = self._table(text, pa.string(), pa.string())
        except pa.ArrowInvalid as error:
            raise self._ragged(raw, records, error) from None
        cells = tidied(pa.concat_arrays([c for column in table.columns for c in column.chunks]))
        chosen = cells[: len(self.positions) * len(lines)]
        notation = self.notation or detect_notation(chosen, delimiter)
        values = as_numbers(chosen, notation).reshape(-1, len(lines)).T
        if not np.isfinite(values).all():
            row, column = divmod(int(np.argmin(np.isfinite(values))), values.shape[1])
            cell = chosen[column * len(lines) + row].as_py()
            raise self._bad_cell(cell, notation, values, lines, row, column)
        for number, cell in enumerate(cells[len(chosen) :].to_pylist()):
            if cell:
                raise SrffError(
                    f"{self.source}, line {lines[number % len(lines)]} has {quoted(cell)} outside "
                    "the columns of the rows above it; mend the row"
                )
        return np.ascontiguousarray(values), notation

    def _without_empty_rows(self, raw: bytes, records: Records) -> bytes:
        if records.filled.all():
            return raw
        sizes = np.diff(records.edges) * self.layout.encoding.unit.itemsize
        return np.frombuffer(raw, np.uint8, sizes.sum())[np.repeat(records.filled, sizes)].tobytes()

    def _plain_values(self, text: bytes) -> np.ndarray | None:
        """The fast way, for a block in which every chosen cell is a bare, finite number."""
        if self.notation is None and self.layout.delimiter == ";" and b"." in text:
            return None
        try:
            table = self._table(text, pa.float64(), pa.null())
        except pa.ArrowInvalid:
            return None
        columns = table.columns[: len(self.positions)]
        if any(column.null_count for column in columns):
            return None
        values = np.array([to_numpy(column, np.float64) for column in columns]).T.copy()
        return values if np.isfinite(values).all() else None

    def _table(self, text: bytes, chosen_type: Any, margin_type: Any) -> pa.Table:
        """The chosen columns, then those of the margin."""
        table = self.layout.table
        margin = [*range(table.used.start), *range(table.used.stop, table.width)]
        types = {str(i): chosen_type for i in self.positions}
        types |= {str(i): margin_type for i in margin}
        return pyarrow.csv.read_csv(
            pa.BufferReader(text),
            pyarrow.csv.ReadOptions(
                column_names=list(map(str, range(table.width))),
                use_threads=False,
                block_size=len(text) + 1,
            ),
            pyarrow.csv.ParseOptions(delimiter=self.layout.delimiter, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                null_values=[""],
                decimal_point=self.notation.decimal if self.notation else ".",
            ),
        )

    def _ragged(self, raw: bytes, records: Records, error: Exception) -> SrffError:
        encoding, table = self.layout.encoding, self.layout.table
        edges = records.edges * encoding.unit.itemsize
        for i in np.flatnonzero(records.filled):
            record = encoding.decode(raw[edges[i] : edges[i + 1]])
            if (count := len(split_cells(record, self.layout.delimiter))) != table.width:
                model = "the header has" if table.names else "the other rows have"
                return SrffError(
                    f"{self.source}, line {records.lines[i]} has {count:,} "
                    f"cell{'s' * (count != 1)} where {model} {table.width:,}: "
                    f"{quoted(record.strip())}; mend or remove the row, or give --delimiter if "
                    f"{self.layout.delimiter!r} is not the delimiter"
                )
        return SrffError(f"cannot read {self.source} from line {records.lines[0]} on: {error}")

    def _bad_cell(
        self,
        cell: str,
        notation: Notation | None,
        values: np.ndarray,
        lines: np.ndarray,
        row: int,
        column: int,
    ) -> SrffError:
        what, remedy = fault(cell, notation)
        no_numbers = np.isnan(values).all(axis=0)
        is_heading = lines[row] == self.layout.line and np.isnan(values[row]).all()
        if is_heading and self.layout.table.names and not no_numbers.all():
            remedy = (
                f"if this line is the header, give --skip-rows {lines[row] - 1}; if it holds "
                f"units, give --skip-rows {lines[row]} --no-header; else mend or remove it"
            )
        elif remedy is None and no_numbers[column]:
            unwanted = np.flatnonzero(no_numbers)[:_MOST_DROPS_SUGGESTED]
            drop = shlex.quote(",".join(map(self.label, unwanted)))
            remedy = f"leave it out with --drop {drop}, or choose columns with --columns"
        elif remedy is None:
            remedy = "mend the cell, or remove the row or the column"
        name = quoted(self.label(column)) if self.layout.table.names else self.label(column)
        return BadRowError(f"{self.source}, line {lines[row]}, column {name} {what}; {remedy}")

    def label(self, column: int) -> str:
        """What --drop calls a column of the result."""
        table = self.layout.table
        position = self.positions[column] - table.used.start
        return table.names[position] if table.names else str(position)


def _single_spaced(text: bytes) -> bytes:
    """One space between cells, and none at either end of a line."""
    codes = np.frombuffer(b"\n" + text.replace(b"\t", b" ") + b"\n", np.uint8)
    for neighbour in (1, -1):
        is_space = codes == ord(" ")
        is_gap = is_space | (codes == ord("\n")) | (codes == ord("\r"))
        codes = codes[~(is_space & np.roll(is_gap, neighbour))]
    return codes.tobytes()
