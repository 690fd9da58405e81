"""Whole records of text, cut into cells by pyarrow."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from srff_dask.errors import BadRowError, SrffError
from srff_dask.inputs.columns import quoted
from srff_dask.inputs.formats.csv.layout import Layout
from srff_dask.inputs.formats.csv.numbers import USUAL_GAPS
from srff_dask.inputs.formats.csv.records import SPACES, Records, find_records, split_cells


@dataclass(frozen=True)
class Cutter:
    source: str
    layout: Layout

    def records(self, raw: bytes, line: int) -> Records:
        outline = self.layout.encoding.outline(raw)
        return find_records(outline, self.layout.delimiter, line, True, self.source)

    def text(self, raw: bytes, records: Records | None) -> bytes:
        """As pyarrow wants it. `records` may be None where no row is empty."""
        encoding = self.layout.encoding
        if records is not None and not records.filled.all():
            sizes = np.diff(records.edges) * encoding.unit.itemsize
            kept = np.repeat(records.filled, sizes)
            raw = np.frombuffer(raw, np.uint8, sizes.sum())[kept].tobytes()
        text = encoding.as_utf8(raw)
        return _single_spaced(text) if self.layout.delimiter == SPACES else text

    def typed(self, text: bytes, types: Mapping[int, Any], decimal: str) -> list[Any] | None:
        """The columns at these positions, or None unless every cell plainly has its type."""
        try:
            return self._columns(text, types, pa.null(), decimal)[: len(types)]
        except pa.ArrowInvalid:
            return None

    def strings(self, raw: bytes, records: Records, positions: Sequence[int]) -> list[pa.Array]:
        """The columns as written, or an error for a row that does not fit the table."""
        types = dict.fromkeys(positions, pa.string())
        try:
            columns = self._columns(self.text(raw, records), types, pa.string(), ".")
        except pa.ArrowInvalid as error:
            raise self._ragged(raw, records, error) from None
        for margin in columns[len(types) :]:
            for line, cell in zip(records.filled_lines, margin.to_pylist(), strict=True):
                if cell.strip(' \t"\xa0\x1a'):
                    raise BadRowError(
                        f"{self.source}, line {line} has {quoted(cell.strip())} outside the "
                        "columns of the rows above it; mend the row"
                    )
        return columns[: len(types)]

    def _columns(
        self, text: bytes, types: Mapping[int, Any], margin_type: Any, decimal: str
    ) -> list[pa.Array]:
        """The chosen columns, then those of the margin."""
        table = self.layout.table
        margin = [*range(table.used.start), *range(table.used.stop, table.width)]
        named = {str(i): kind for i, kind in types.items()} | {str(i): margin_type for i in margin}
        read = pyarrow.csv.read_csv(
            pa.BufferReader(text),
            pyarrow.csv.ReadOptions(
                column_names=list(map(str, range(table.width))),
                use_threads=False,
                block_size=len(text) + 1,
            ),
            pyarrow.csv.ParseOptions(delimiter=self.layout.delimiter, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(
                column_types=named,
                include_columns=list(named),
                null_values=[""] if margin else list(USUAL_GAPS),
                decimal_point=decimal,
            ),
        )
        return [
            c.chunk(0) if c.num_chunks == 1 else pa.concat_arrays(c.chunks) for c in read.columns
        ]

    def _ragged(self, raw: bytes, records: Records, error: Exception) -> SrffError:
        encoding, table = self.layout.encoding, self.layout.table
        edges = records.edges * encoding.unit.itemsize
        for i in np.flatnonzero(records.filled):
            record = encoding.decode(raw[edges[i] : edges[i + 1]])
            if (count := len(split_cells(record, self.layout.delimiter))) != table.width:
                model = "the header has" if table.names else "the other rows have"
                return BadRowError(
                    f"{self.source}, line {records.lines[i]} has {count:,} "
                    f"cell{'s' * (count != 1)} where {model} {table.width:,}: "
                    f"{quoted(record.strip())}; mend or remove the row, or give --delimiter if "
                    f"{self.layout.delimiter!r} is not the delimiter"
                )
        return SrffError(f"cannot read {self.source} from line {records.lines[0]} on: {error}")


def _single_spaced(text: bytes) -> bytes:
    """One space between cells, and none at either end of a line."""
    codes = np.frombuffer(b"\n" + text.replace(b"\t", b" ") + b"\n", np.uint8)
    for neighbour in (1, -1):
        is_space = codes == ord(" ")
        is_gap = is_space | (codes == ord("\n")) | (codes == ord("\r"))
        codes = codes[~(is_space & np.roll(is_gap, neighbour))]
    return codes.tobytes()
