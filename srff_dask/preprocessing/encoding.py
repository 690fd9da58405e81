"""This module defines `Encoding`, whose fitted columns turn any block of an input into numbers."""

import json
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from srff_dask.errors import SrffError
from srff_dask.io.blocks import (
    BAD_VALUE_REMEDY,
    MISSING_READING,
    MISSING_REMEDY,
    WHOLE_INPUT,
    Origin,
    check_width,
    dtype_with_nan,
    feature_dtype,
    first_not_finite,
    is_instance,
    is_sparse,
    others_missing,
)
from srff_dask.io.cells import (
    NUMBER,
    VECTOR,
    Kind,
    as_wanted_numbers,
    cells,
    cut_columns,
    kinds_of,
    typed_cells,
)
from srff_dask.io.columns import Schema, is_numbering, listed, name_of, printable, quoted
from srff_dask.io.in_memory import raw_block
from srff_dask.preprocessing.column import CYCLE, FAR_OUT, Column, Place, scale_into
from srff_dask.preprocessing.kinds import column_from_json
from srff_dask.preprocessing.kinds.unprepared import MatrixColumns, as_matrix, unprepared_columns
from srff_dask.preprocessing.stated import without_values

# An encoded block has one of four forms. Without `prepare`, numbers stay AS_GIVEN. Prepared columns
# give numbers that are SCALED and clipped, UNSCALED numbers in their own units, or READINGS, which
# are what `Column.read` gives, with `MISSING_READING` in place of NaN.
AS_GIVEN, SCALED, UNSCALED, READINGS = "as given", "scaled", "unscaled", "readings"

# A printed table lists up to this many columns in full. Of more, it lists half this many.
_MOST_LINES = 40
# It cuts their names to this length.
_LONGEST_NAME = 28
# Readings become numbers in tiles of this size, which bounds the memory that a thread keeps.
_TILE_BYTES = 2**22


@dataclass(frozen=True, eq=False, repr=False)
class Encoding:
    """An `Encoding` turns blocks into numbers, with one fitted column for each one offered.

    The offered columns are all those of the table that it was fitted on. Some may be left out, and
    later inputs need not have those. So positions count the columns in use, unless a docstring says
    otherwise. `Encoding(width, names)` takes a matrix as it is.

    Attributes:
        n_offered: the number of columns that were offered.
        labels: what each offered column is called, or None.
        is_numbered: the columns were a frame's 0, 1, 2, …, which count as labels, not as names.
        offered: the fitted columns, with those that are left out.
        form: which numbers `encode` gives.
        has_names: false if the labels are only positions, by which no column can be found.
        filled: the columns that had missing values when they were fitted.
        refuses_missing: a missing value in a prepared column is an error.
        na_values: the spellings that were stated to be missing, by position among those offered.
    """

    n_offered: int
    labels: tuple[str, ...] | None = None
    is_numbered: bool = False
    offered: Sequence[Column] = ()
    form: str = AS_GIVEN
    has_names: bool = True
    filled: tuple[str | int, ...] = ()
    refuses_missing: bool = False
    na_values: Mapping[int, tuple[str, ...]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not self.offered:
            vars(self)["offered"] = MatrixColumns(self.n_offered)
        vars(self)["na_values"] = {i: own for i, own in self.na_values.items() if own}
        if self.na_values:
            vars(self)["offered"] = tuple(self.offered)  # A matrix then goes column by column.
        if not self.is_prepared:
            return
        if not self.used:
            reasons = sorted({column.describe() for column in self.offered})
            raise SrffError(
                f"no column is left to work with: {listed(self.labels or ())} would be left out "
                f"({'; '.join(reasons)}); add columns that describe the rows"
            )
        if self.is_numbered and self.used[-1] >= self.n_inputs:  # They are no longer 0, 1, 2, ….
            vars(self).update(is_numbered=False, has_names=True)
        names: Sequence[Any] = self.columns or range(self.n_inputs)
        pairs = zip(names, self.fitted, strict=True)
        vars(self)["filled"] = tuple(name for name, column in pairs if column.has_missing)

    @staticmethod
    def plain(schema: Schema) -> "Encoding":
        """Return the encoding that takes these columns as they are."""
        return Encoding(schema.width, schema.names, schema.is_numbered)

    def for_messages(self, schema: Schema) -> "Encoding":
        """Return this encoding, with nameless columns called by the places that the user knows."""
        if self.labels or not schema.places or is_numbering(schema.places):
            return self
        return replace(self, labels=labels_in(schema))

    def in_form(self, form: str) -> "Encoding":
        """Return the same prepared columns, giving their numbers in another form."""
        return replace(self, form=form)

    def with_columns(self, columns: Mapping[int, Column]) -> "Encoding":
        """Return the encoding with other columns at these positions among those offered."""
        return replace(self, offered=tuple(columns.get(i, c) for i, c in enumerate(self.offered)))

    # The columns that go in

    @property
    def is_prepared(self) -> bool:
        return self.form != AS_GIVEN

    @property
    def keeps_columns(self) -> bool:
        """Return whether each column is one number, so that a matrix keeps its shape."""
        return isinstance(self.offered, MatrixColumns)

    @property
    def is_plain(self) -> bool:
        """Return whether a matrix passes through unchanged."""
        return self.keeps_columns and self.fills is None

    @cached_property
    def used(self) -> Sequence[int]:
        """Return the positions, among those offered, of the columns that are not left out."""
        if not self.is_prepared:
            return range(self.n_offered)
        return tuple(i for i, column in enumerate(self.offered) if column.is_used)

    @cached_property
    def fitted(self) -> Sequence[Column]:
        """Return the fitted columns that are in use."""
        return tuple(self.offered[i] for i in self.used) if self.is_prepared else self.offered

    @property
    def n_inputs(self) -> int:
        return len(self.used)

    @cached_property
    def columns(self) -> tuple[str, ...] | None:
        """Return the names of the columns in use, or None if they have none."""
        if self.labels is None or not self.has_names:
            return None
        return tuple(self.labels[i] for i in self.used) if self.is_prepared else self.labels

    @property
    def schema(self) -> Schema:
        return Schema(self.n_inputs, self.columns, self.is_numbered)

    def positions_in(self, schema: Schema) -> list[int] | None:
        """Return where the columns in use lie in a table; None if they are all of it, in order."""
        positions = schema.match(self.schema)
        if positions is None and self.n_inputs < schema.width == self.n_offered:
            return list(self.used)
        return positions

    @property
    def _enumerated(self) -> Iterable[tuple[int, Column]]:
        """Return each column with its position, but none for a matrix, which may have millions."""
        return () if self.keeps_columns else enumerate(self.fitted)

    @cached_property
    def texts(self) -> frozenset[int]:
        """Return the positions of the columns that a file must pass on as they are spelt."""
        return frozenset(i for i, column in self._enumerated if column.reads_text)

    @cached_property
    def categories(self) -> dict[int, tuple[str, ...]]:
        """Return the values of each one-hot column, by its position."""
        return {i: column.categories for i, column in self._enumerated if column.categories}

    @cached_property
    def vectors(self) -> dict[int, int]:
        """Return the length of the vectors in each unprepared column of them, by its position."""
        return {i: column.vector_length for i, column in self._enumerated if column.vector_length}

    @cached_property
    def fills(self) -> np.ndarray | None:
        """Return what `missing="mean"` imputes in each encoded column, or None without it."""
        if isinstance(self.offered, MatrixColumns):
            return self.offered.fills
        if not all(column.fills for column in self.fitted):
            return None
        fills = np.concatenate([column.fills for column in self.fitted])
        fills.flags.writeable = False
        return fills

    def place(self, position: int, origin: Origin | None = None) -> Place:
        """Return how messages speak of a column's cells."""
        name = self.labels[self.used[position]] if self.labels else str(position)
        label = quoted(name) if self.columns else name
        na_values = self.na_values.get(self.used[position], ())
        return Place(label, origin, name, is_checked=self.form == READINGS, na_values=na_values)

    def label(self, position: int) -> str:
        return self.place(position).label

    def table(self) -> list[tuple[str, str, str]]:
        """Return the label, kind and treatment of each column offered, if they are prepared."""
        pairs = zip(self.labels or (), self.offered, strict=True) if self.is_prepared else ()
        return [(label, column.kind, column.describe()) for label, column in pairs]

    # The numbers that come out

    @cached_property
    def _suffixes(self) -> list[tuple[str, ...]]:
        if self.form == READINGS:
            return [tuple(reading.suffix for reading in column.readings) for column in self.fitted]
        return [column.suffixes for column in self.fitted]

    @cached_property
    def widths(self) -> np.ndarray:
        """Return how many numbers each column gives."""
        if self.keeps_columns:
            return np.ones(self.n_inputs, np.intp)
        return np.array(list(map(len, self._suffixes)), np.intp)

    @cached_property
    def _edges(self) -> list[int]:
        """Return the position of each column's first number, and then the total."""
        return np.cumsum([0, *self.widths]).tolist()

    @property
    def dim(self) -> int:
        """Return how many numbers a row becomes."""
        return self.n_offered if self.keeps_columns else self._edges[-1]

    @cached_property
    def names(self) -> tuple[str, ...] | None:
        """Return the names of the encoded numbers, such as "site=north" and "embedding[3]"."""
        if self.keeps_columns:
            return self.columns
        pairs = zip(self.columns or map(str, range(self.n_inputs)), self._suffixes, strict=True)
        return tuple(name + suffix for name, suffixes in pairs for suffix in suffixes)

    @property
    def origins(self) -> np.ndarray:
        """Return for each encoded number the position of the column that gives it."""
        return np.repeat(np.arange(self.n_inputs), self.widths)

    @property
    def indicators(self) -> np.ndarray:
        """Return a mask of the numbers that need no scaling, such as one-hot columns and sines."""
        if self.keeps_columns:
            return np.zeros(self.dim, bool)
        pairs = zip(self.fitted, self.widths, strict=True)
        return np.concatenate([np.arange(width) >= column.n_scaled for column, width in pairs])

    @cached_property
    def shapes(self) -> tuple[str, ...]:
        """Return LINE, CYCLE or LABEL for each reading of the prepared columns."""
        return tuple(reading.shape for column in self.fitted for reading in column.readings)

    @cached_property
    def owners(self) -> np.ndarray:
        """Return for each reading the position, among those offered, of its prepared column."""
        return np.repeat(self.used, [len(column.readings) for column in self.fitted])

    @property
    def has_cycles(self) -> bool:
        """Return whether some numbers are sines, whose last bit depends on the maths library."""
        return self.form in (SCALED, UNSCALED) and CYCLE in self.shapes

    def dtype_for(self, kinds: tuple[Kind, ...]) -> np.dtype:
        """Return the dtype of the numbers that columns of these declared kinds become."""
        if self.is_prepared:
            # Hashes and times have more digits than a float32. A CSV cannot tell whole numbers
            # from others, so both must give the same dtype.
            is_single = (self.form == SCALED or not self.texts) and all(
                kind.what in (NUMBER, VECTOR) and np.can_cast(kind.read_as, np.float32)
                for kind in _distinct(kinds)
            )
            return np.dtype(np.float32 if is_single else np.float64)
        if self.texts:
            kinds = tuple(kind for i, kind in enumerate(kinds) if i not in self.texts)
        dtype = np.result_type(bool, *{kind.read_as for kind in _distinct(kinds)})
        return dtype if self.fills is None and not self.na_values else dtype_with_nan(dtype)

    def store_dtype(self, kinds: tuple[Kind, ...]) -> np.dtype:
        """Return the default dtype of a new store's features, for columns of these declared kinds.

        It follows the precision of the input's own numbers, whatever text or times lie beside them.
        """
        others = (kind for i, kind in enumerate(kinds) if i not in self.texts)
        dtypes = {kind.dtype for kind in others if kind.what in (NUMBER, VECTOR)}
        sizes = [dtype.itemsize for dtype in dtypes if dtype.kind == "f"]
        is_single = self.is_prepared and 0 < max(sizes, default=0) <= 4
        return np.dtype(np.float32) if is_single else feature_dtype(self.dtype_for(kinds))

    # From a block to numbers

    def encode(
        self, block: Any, dtype: np.dtype, origin: Origin = WHOLE_INPUT, keep_missing: bool = False
    ) -> Any:
        """Return a block of the columns in use as an array or a CSR matrix, of `dtype` or wider.

        What the block really holds is converted, whatever type its columns declare. A missing
        value that is not imputed becomes NaN, for later code to refuse. But in a block from a file,
        NaN and infinity are refused here, while their line is known, unless `keep_missing` is set.
        """
        if isinstance(self.offered, MatrixColumns) and (matrix := as_matrix(block)) is not None:
            values = self.offered.encode(matrix, dtype)
        else:
            values = self._by_column(block, dtype, origin)
        is_checked = self.is_prepared or keep_missing or origin.locate is None
        if not is_checked and (bad := first_not_finite(values)):
            row, column, is_nan = bad
            name = quoted(self.names[column]) if self.names else column
            fault = (
                f"missing or NaN; {MISSING_REMEDY}" if is_nan else f"infinite; {BAD_VALUE_REMEDY}"
            )
            others = others_missing(values, column, self.names)
            raise origin.bad_row(row, f"column {name} is {fault}{others}")
        return values

    def _by_column(self, block: Any, dtype: np.dtype, origin: Origin) -> np.ndarray:
        """Return the numbers, column by column. Unprepared ones may widen `dtype`."""
        n_rows = block.shape[0]
        block = block.toarray() if is_sparse(block) and self.is_prepared else block
        values, pending = self._scaled_matrix(block, dtype)
        found: Iterable[tuple[int, np.ndarray]]
        found = ((i, self._read(block, i, origin)) for i in pending)
        if not self.is_prepared:
            found = list(found)
            dtype = np.result_type(dtype, *{readings.dtype for _, readings in found})
        if values is None:
            # The columns lie one after another in memory, so that each is written in one run.
            values = np.empty((self.dim, n_rows), dtype).T
        for i, readings in found if n_rows else ():
            self._write(values, i, readings)
        return values

    def _read(self, block: Any, position: int, origin: Origin) -> np.ndarray:
        """Return the readings of one column of the block, with its stated `na_values` missing."""
        place = self.place(position, origin).in_block(block)
        own = (typed_cells if self.is_prepared else cells)(block, position)
        own = without_values(own, place.na_values)
        readings = self.fitted[position].read(own, place)
        if self.refuses_missing and (is_missing := np.isnan(readings).any(axis=1)).any():
            raise place.bad_row(int(is_missing.argmax()), f"is missing or NaN; {MISSING_REMEDY}")
        return readings

    def _write(self, values: np.ndarray, position: int, readings: np.ndarray) -> None:
        """Write what one column makes of its readings into its own part of `values`."""
        out = values[:, self._edges[position] : self._edges[position + 1]]
        if self.form == READINGS:
            out[...] = readings
            if (is_missing := np.isnan(readings)).any():
                out[is_missing] = MISSING_READING
        else:
            self.fitted[position].write(out, readings, self.form == SCALED)

    @cached_property
    def _scalings(self) -> tuple[np.ndarray, ...] | None:
        """Return the three parts of `Column.scaling` as arrays, or None if some column has none."""
        if not self.is_prepared or self.na_values:
            return None
        found = [column.scaling for column in self.fitted]
        return None if None in found else tuple(map(np.array, zip(*found, strict=True)))

    def _scaled_matrix(
        self, block: Any, dtype: np.dtype
    ) -> tuple[np.ndarray | None, Sequence[int]]:
        """Encode a dense matrix of numbers in one pass, as far as that is possible.

        Return the numbers in shape (rows, dim), and the positions of the columns that the caller
        must still encode one by one: those that ask for it, and those with a value that is missing
        or beyond `FAR_OUT`. If there is no such pass for this block, return None and all positions.
        """
        matrix = None if self._scalings is None else as_matrix(block)
        if self._scalings is None or not isinstance(matrix, np.ndarray):
            return None, range(self.n_inputs)
        centres, factors, needs_own_pass = self._scalings
        order: Any = "F" if matrix.strides[0] < matrix.strides[1] else "C"
        scaled = np.empty(matrix.shape, dtype, order)
        farthest = scale_into(scaled, matrix, centres, factors)
        if self.form != SCALED:
            scaled[...] = matrix
        pending = np.flatnonzero(needs_own_pass | (farthest > FAR_OUT)).tolist()
        if self.dim == self.n_inputs:
            return scaled, pending
        values = np.empty((len(matrix), self.dim), dtype, order)
        values[:, self._edges[:-1]] = scaled
        return values, pending

    def numbers(self, readings: np.ndarray, dtype: Any = np.float64) -> np.ndarray:
        """Turn rows in the form READINGS into this encoding's own form, in C order."""
        from srff_dask.compute.jit import workspace  # numba is slow to import.

        if self.form == READINGS:
            return readings.astype(dtype, copy=False)
        n_rows, (values, pending) = len(readings), self._scaled_matrix(readings, dtype)
        if values is not None:
            self._write_readings(values, readings, pending)
            return np.ascontiguousarray(values)
        values = np.empty((n_rows, self.dim), dtype)
        step = max(1, min(n_rows, _TILE_BYTES // (self.dim * values.itemsize)))
        # Each column of a tile is written in one run, and the tile is then transposed. Columns that
        # start a power of two apart would share their cache sets, which makes that far slower.
        # So a column's length is padded to an odd multiple of 16.
        with workspace(values.dtype, (self.dim, step // 32 * 32 + 48)) as (columns,):
            for top in range(0, n_rows, step):
                tile = np.asfortranarray(readings[top : top + step])
                self._write_readings(columns[:, : len(tile)].T, tile, pending)
                values[top : top + step] = columns[:, : len(tile)].T
        return values

    def _write_readings(self, values: np.ndarray, readings: np.ndarray, positions: Any) -> None:
        """Write into `values` the numbers of the columns at `positions`, from rows of readings."""
        for i in positions if len(readings) else ():
            own = readings[:, self._reading_edges[i] : self._reading_edges[i + 1]]
            own, is_missing = own.astype(np.float64, copy=False), own == MISSING_READING
            self._write(values, i, np.where(is_missing, np.nan, own) if is_missing.any() else own)

    @cached_property
    def _reading_edges(self) -> list[int]:
        """Return the position of each column's first reading, and then the total."""
        return np.cumsum([0, *(len(column.readings) for column in self.fitted)]).tolist()

    # The saved form

    @property
    def format_version(self) -> int:
        """Return the oldest format of a rule, model or reference that can hold this encoding."""
        if self.na_values:
            return 4
        if self.keeps_columns:
            return 1 if self.is_plain else 2
        return max(column.format_version for column in self.offered)

    def to_json(self) -> dict[str, Any]:
        """Return all but the names and the fills, which a record holds in places of their own."""
        saved = {
            "n_inputs": self.n_inputs,
            "categories": {str(i): list(values) for i, values in self.categories.items()},
            "vectors": {str(i): length for i, length in self.vectors.items()},
            "has_fills": self.fills is not None,
            "filled": list(self.filled),
            "is_numbered": self.is_numbered,
        }
        if self.na_values:
            saved["na_values"] = {str(i): list(own) for i, own in sorted(self.na_values.items())}
        if self.is_prepared:
            saved["preparation"] = {
                "columns": [column.to_json() for column in self.offered],
                "names": list(self.labels or ()),
                "form": self.form,
                "refuses_gaps": self.refuses_missing,
            }
        return saved

    @staticmethod
    def from_json(
        saved: Mapping[str, Any], columns: Sequence[str] | None, fills: Any = None
    ) -> "Encoding":
        """Return the encoding of which `to_json` gave `saved`."""
        na_values = {int(i): tuple(own) for i, own in saved.get("na_values", {}).items()}
        shared: Any = {"is_numbered": bool(saved["is_numbered"]), "na_values": na_values}
        if prepared := saved.get("preparation"):
            json.dumps(prepared, allow_nan=False)  # This raises unless all its numbers are finite.
            fitted = tuple(map(column_from_json, prepared["columns"]))
            shared |= {"form": prepared["form"], "refuses_missing": prepared["refuses_gaps"]}
            labels = tuple(prepared["names"])
            return Encoding(len(fitted), labels, offered=fitted, has_names=bool(columns), **shared)
        width, names = int(saved["n_inputs"]), None if columns is None else tuple(columns)
        categories = {int(i): tuple(map(str, own)) for i, own in dict(saved["categories"]).items()}
        vectors = {int(i): int(length) for i, length in dict(saved["vectors"]).items()}
        offered = unprepared_columns(width, categories, vectors, fills)
        return Encoding(width, names, offered=offered, filled=tuple(saved["filled"]), **shared)

    @cached_property
    def identity(self) -> bytes:
        """Return bytes that hold all that decides the numbers, for a rule's fingerprint."""
        saved = self.to_json()
        text = json.dumps([self.n_inputs, self.columns, saved["categories"], saved["vectors"]])
        text += json.dumps(saved["preparation"], sort_keys=True) if self.is_prepared else ""
        text += json.dumps(saved["na_values"]) if self.na_values else ""
        return text.encode() + (b"" if self.fills is None else self.fills.astype("<f8").tobytes())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Encoding) and self.identity == other.identity

    def __hash__(self) -> int:
        return hash(self.identity)

    def __reduce__(self) -> tuple[Any, ...]:
        # It is pickled as plain data, so that no pickle names the class of a kind of column.
        return Encoding.from_json, (self.to_json(), self.columns, self.fills)

    def __repr__(self) -> str:
        shown = "n_inputs", "columns", "categories", "vectors", "filled"
        return f"Encoding({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"


def _distinct(kinds: tuple[Kind, ...]) -> tuple[Kind, ...]:
    """Return just one kind if all are equal, as for an array's millions of columns; else all."""
    return kinds[:1] if kinds[:1] * len(kinds) == kinds else kinds


def prepared_encoding(schema: Schema, columns: Sequence[Column], na_values: Any) -> Encoding:
    """Return the encoding that has these prepared columns for those that the schema offers."""
    fields = schema.width, labels_in(schema), schema.is_numbered, tuple(columns)
    return Encoding(*fields, form=SCALED, has_names=schema.names is not None, na_values=na_values)


def labels_in(schema: Schema) -> tuple[str, ...]:
    """Return the columns' names, or else the positions by which the user knows them."""
    return schema.names or tuple(map(str, schema.places or range(schema.width)))


def fitted_to(encoding: Encoding | None, schema: Schema, kinds: tuple[Kind, ...]) -> Encoding:
    """Return an encoding for a table with this schema and these declared kinds.

    The table's columns must already be in the order of the given `encoding`, which is returned if
    it is prepared, or has categories or vectors and a column for each. Otherwise the result takes
    the table's numbers and vectors as they are: they count as already encoded, and only the stated
    missing values and the values to impute are carried over.
    """
    if encoding is not None and encoding.is_prepared:
        if schema.width != encoding.n_inputs:
            raise SrffError(
                f"the input has {schema.width} columns, but the rule is for "
                f"{encoding.n_offered}; pass the columns that it was fitted on"
            )
        return encoding
    if encoding is not None and not encoding.keeps_columns and schema.width == encoding.n_inputs:
        schema.check_readable(as_wanted_numbers(kinds), encoding.categories)
        return encoding
    width, vectors = schema.width, {}
    if any(kind.what != NUMBER for kind in _distinct(kinds)):
        schema.check_readable(kinds if encoding is None else as_wanted_numbers(kinds))
        vectors = {i: kind.width for i, kind in enumerate(kinds) if kind.what == VECTOR}
    if encoding is None:
        offered = unprepared_columns(width, {}, vectors)
        return Encoding(width, schema.names, schema.is_numbered, offered)
    check_width(width - len(vectors) + sum(vectors.values()), encoding.dim, encoding.n_inputs)
    names = schema.names or (encoding.columns if encoding.n_inputs == width else None)
    offered = unprepared_columns(width, {}, vectors, encoding.fills)
    regrouped = Encoding(width, names, schema.is_numbered, offered, filled=encoding.filled)
    if not encoding.na_values:
        return regrouped
    return replace(regrouped, na_values=_regrouped_na_values(encoding, regrouped))


def _regrouped_na_values(fitted: Encoding, regrouped: Encoding) -> dict[int, tuple[str, ...]]:
    """Return the stated missing values by position, for the same numbers in other columns.

    A vector may come as a column for each item, or the other way round. One-hot numbers get none,
    since those stated for their column were spellings of categories.
    """
    found: dict[int, tuple[str, ...]] = {}
    for old, new in zip(fitted.origins.tolist(), regrouped.origins.tolist(), strict=True):
        own = () if old in fitted.categories else fitted.na_values.get(old, ())
        if found.setdefault(new, own) != own:
            raise SrffError(
                f"column {regrouped.label(new)} joins columns for which the rule has different "
                "na_values; pass the columns that it was fitted on"
            )
    return found


def row_as_table(X: Any, encoding: Encoding) -> Any:
    """Return a pandas Series that is one row of the input as a frame; anything else as it is."""
    if not is_instance(X, "pandas", "Series"):
        return X
    is_named = encoding.columns and {*encoding.columns} <= {*map(name_of, X.index)}
    return X.to_frame().T.infer_objects() if is_named or 1 < encoding.n_offered == len(X) else X


def read_whole(X: Any, encoding: Encoding) -> tuple[Any, Encoding]:
    """Return the numbers of rows in memory, and the encoding that `fitted_to` chose for them."""
    block = raw_block(row_as_table(X, encoding))
    is_plain = type(block) is np.ndarray and block.dtype.kind == "f" and encoding.is_plain
    if is_plain and block.shape[1] == encoding.dim:
        return block, encoding  # For a single row, what follows costs as much as the features.
    schema = Schema.of(block)
    if (positions := encoding.positions_in(schema)) is not None:
        block, schema = cut_columns(block, positions), schema.taking(positions)
    kinds = kinds_of(block)
    encoding = fitted_to(encoding, schema, kinds)
    return encoding.encode(block, encoding.dtype_for(kinds)), encoding


def describe_encoding(encoding: Encoding) -> list[str]:
    """Return the table of prepared columns, or a line on what was imputed or one-hot encoded."""
    if encoding.is_prepared:
        return ["Input:", *column_table(encoding)]
    done = []
    if encoding.filled:
        done.append(f"imputed the missing values in {listed([*map(str, encoding.filled)])}")
    if encoding.categories:
        names = [encoding.columns[i] if encoding.columns else str(i) for i in encoding.categories]
        count = sum(map(len, encoding.categories.values()))
        done.append(f"encoded {listed(names)} as {count:,} columns, one for each value")
    return [f"Input: {'; '.join(done)}"] if done else []


def column_table(encoding: Encoding) -> list[str]:
    """Return lines that describe the prepared columns. Of very many, the unusual are shown."""
    if not (rows := encoding.table()):
        return []
    counts = Counter(kind for _, kind, _ in rows)
    # Rare kinds come first, and within a kind the columns with a remark, which follows a ";".
    by_rarity = sorted(range(len(rows)), key=lambda i: (counts[rows[i][1]], ";" not in rows[i][2]))
    n_shown = len(rows) if len(rows) <= _MOST_LINES else _MOST_LINES // 2
    shown = [("column", "kind", "details")]
    shown += [(_short(rows[i][0]), *rows[i][1:]) for i in sorted(by_rarity[:n_shown])]
    name_width, kind_width = (max(len(row[i]) for row in shown) for i in (0, 1))
    lines = [f"  {name:{name_width}}  {kind:{kind_width}}  {done}" for name, kind, done in shown]
    if rest := Counter(rows[i][1] for i in by_rarity[n_shown:]):
        kinds = ", ".join(f"{kind} ({count:,})" for kind, count in rest.items())
        lines.append(f"  and {rest.total():,} more: {kinds}")
    return lines


def _short(name: str) -> str:
    name = printable(name)
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 3] + "..."
