"""The fitted columns of a table, which together turn any block of it into numbers."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from srff_dask.errors import SrffError
from srff_dask.io.blocks import GAP, GAP_REMEDY, Origin, is_sparse
from srff_dask.io.cells import typed_cells
from srff_dask.io.columns import Schema, listed
from srff_dask.preprocessing.column import Column, Place, inverse, scale_into
from srff_dask.preprocessing.encoding import Encoding
from srff_dask.preprocessing.kinds import column_from_json
from srff_dask.preprocessing.kinds.categories import Categories
from srff_dask.preprocessing.kinds.left_out import LeftOut
from srff_dask.preprocessing.kinds.numbers import FAR_OUT, Numbers
from srff_dask.preprocessing.matrices import as_matrix

# What a block becomes: numbers that are scaled and clipped, or in their own units, or readings.
SCALED, UNSCALED, READINGS = "scaled", "unscaled", "readings"


@dataclass(frozen=True, eq=False)
class Preparation:
    """Every column that was offered, with its name. Those left out need not be offered again."""

    offered: tuple[Column, ...]
    names: tuple[str, ...]
    form: str = SCALED
    refuses_gaps: bool = False

    @cached_property
    def used(self) -> tuple[int, ...]:
        return tuple(i for i, column in enumerate(self.offered) if not isinstance(column, LeftOut))

    @cached_property
    def columns(self) -> tuple[Column, ...]:
        return tuple(self.offered[position] for position in self.used)

    @property
    def n_offered(self) -> int:
        return len(self.offered)

    @cached_property
    def suffixes(self) -> tuple[tuple[str, ...], ...]:
        if self.form == READINGS:
            return tuple(tuple(r.suffix for r in column.readings) for column in self.columns)
        return tuple(column.suffixes for column in self.columns)

    @property
    def texts(self) -> frozenset[int]:
        return frozenset(i for i, column in enumerate(self.columns) if column.reads_text)

    @property
    def indicators(self) -> np.ndarray:
        pairs = zip(self.columns, self.suffixes, strict=True)
        return np.concatenate([np.arange(len(own)) >= column.n_scaled for column, own in pairs])

    @property
    def needs_doubles(self) -> bool:
        """Hashes and times have more digits than a float32."""
        return self.form != SCALED and any(column.reads_text for column in self.columns)

    @cached_property
    def _edges(self) -> list[int]:
        return np.cumsum([0, *map(len, self.suffixes)]).tolist()

    def encode(self, block: Any, encoding: Encoding, dtype: np.dtype, origin: Origin) -> np.ndarray:
        n_rows, edges = block.shape[0], self._edges
        block = block.toarray() if is_sparse(block) else block
        values, pending = self._at_one_go(block, dtype)
        if values is None:
            # Column after column in memory, so that each is written in one run.
            values = np.empty((edges[-1], n_rows), dtype).T
        for i in pending if n_rows else ():
            column = self.columns[i]
            found = column.read(typed_cells(block, i), place := Place(encoding.label(i), origin))
            if self.refuses_gaps and (gaps := np.isnan(found).any(axis=1)).any():
                raise place.bad_row(int(gaps.argmax()), f"is missing or NaN; {GAP_REMEDY}")
            if self.form == READINGS:
                found = np.where(np.isnan(found), GAP, found)
            else:
                found = column.numbers(found, self.form == SCALED)
            values[:, edges[i] : edges[i + 1]] = found
        return values

    @cached_property
    def _scales(self) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """If all columns are numbers: their centres, their factors, and which need more."""
        numbers = [column for column in self.columns if type(column) is Numbers]
        if len(numbers) < len(self.columns):
            return None
        return (
            np.array([column.centre for column in numbers]),
            np.array([inverse(column.spread) for column in numbers]),
            np.array([bool(c.sentinels or c.gap_share or not c.spread) for c in numbers]),
        )

    def _at_one_go(self, block: Any, dtype: np.dtype) -> tuple[np.ndarray | None, Sequence[int]]:
        """A matrix of numbers in one pass, and the columns that need a closer look."""
        matrix = None if self._scales is None else as_matrix(block)
        if self._scales is None or not isinstance(matrix, np.ndarray):
            return None, range(len(self.columns))
        centres, factors, is_special = self._scales
        scaled = np.empty(matrix.shape, dtype, "F" if matrix.flags.f_contiguous else "C")
        farthest = scale_into(scaled, matrix, centres, factors)
        if self.form != SCALED:
            scaled[...] = matrix
        pending = np.flatnonzero(is_special | (farthest > FAR_OUT)).tolist()
        if self._edges[-1] == len(self.columns):
            return scaled, pending
        values = np.empty((len(matrix), self._edges[-1]), dtype)
        values[:, self._edges[:-1]] = scaled
        return values, pending

    @cached_property
    def shapes(self) -> tuple[str, ...]:
        """Of each reading."""
        return tuple(reading.shape for column in self.columns for reading in column.readings)

    @cached_property
    def owners(self) -> np.ndarray:
        """The position among those offered of the column behind each reading."""
        return np.repeat(self.used, [len(column.readings) for column in self.columns])

    def numbers(self, readings: np.ndarray) -> np.ndarray:
        """What `encode` gives, from what it gives in the form of readings."""
        is_whole = self._scales is not None and not self._scales[2].any()
        if self.form == READINGS or (self.form == UNSCALED and is_whole and GAP not in readings):
            return readings
        marked = np.where(readings == GAP, np.nan, readings)
        parts = np.split(marked, np.flatnonzero(np.diff(self.owners)) + 1, axis=1)
        pairs = zip(self.columns, parts, strict=True)
        return np.hstack([c.numbers(part, self.form == SCALED) for c, part in pairs], dtype=float)

    def table(self) -> list[tuple[str, str, str]]:
        """The name, the kind and the treatment of each column."""
        pairs = zip(self.names, self.offered, strict=True)
        return [(name, column.kind, column.describe()) for name, column in pairs]

    def to_json(self) -> dict[str, Any]:
        columns = [column.to_json() for column in self.offered]
        form = {"form": self.form, "refuses_gaps": self.refuses_gaps}
        return {"columns": columns, "names": list(self.names), **form}

    def __reduce__(self) -> tuple[Any, ...]:
        # As text, so that no pickle names a kind's class.
        return _unpickled, (json.dumps(self.to_json()),)


def preparation_from_json(saved: Mapping[str, Any]) -> Preparation:
    columns = tuple(map(column_from_json, saved["columns"]))
    return Preparation(columns, tuple(saved["names"]), saved["form"], saved["refuses_gaps"])


def encoding_from_json(saved: Mapping[str, Any], columns: Any, fills: Any = None) -> Encoding:
    if "preparation" not in saved:
        return Encoding.from_json(saved, columns, fills)
    preparation = preparation_from_json(saved["preparation"])
    used = columns and [preparation.names[position] for position in preparation.used]
    return Encoding.from_json(saved, used, fills, preparation)


def _unpickled(text: str) -> Preparation:
    return preparation_from_json(json.loads(text))


def prepared_encoding(preparation: Preparation, header: Schema) -> Encoding:
    """The encoding of the columns in use, out of those that the header offers."""
    if not preparation.used:
        reasons = sorted({column.describe() for column in preparation.offered})
        raise SrffError(
            f"no column is left to work with: {listed(preparation.names)} would be left out "
            f"({'; '.join(reasons)}); add columns that describe the rows"
        )
    names = tuple(preparation.names[position] for position in preparation.used)
    columns, has_names = preparation.columns, header.taking(preparation.used).names is not None
    return Encoding(
        len(columns),
        names if has_names else None,
        {i: column.values for i, column in enumerate(columns) if isinstance(column, Categories)},
        filled=tuple(names[i] if has_names else i for i, c in enumerate(columns) if c.has_gaps),
        is_numbered=header.is_numbered and not has_names,
        preparation=preparation,
    )
