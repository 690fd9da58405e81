"""The one way from a block of any input to numbers.

A column's declared type is never applied to a block. What the block really holds is converted,
into the declared dtype or a wider one, and anything that is no number is named by its row.
"""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from srff_dask.errors import SrffError
from srff_dask.io.blocks import (
    BAD_VALUE_REMEDY,
    GAP_REMEDY,
    WHOLE_INPUT,
    Block,
    Origin,
    as_array,
    as_block,
    check_width,
    dtype_with_nan,
    first_not_finite,
    is_sparse,
    number_dtype,
    other_gaps,
    unmasked,
)
from srff_dask.io.cells import (
    NUMBER,
    VECTOR,
    Kind,
    as_wanted_numbers,
    cells,
    cut_columns,
    is_gap,
    is_matrix,
    is_number,
    is_pandas,
    is_vector,
    kinds_of,
    vector_of,
)
from srff_dask.io.columns import Schema, quoted
from srff_dask.io.in_memory import raw_block
from srff_dask.preprocessing.encoding import Encoding
from srff_dask.preprocessing.spellings import look_up, tell_if_foreign


def numbers(X: Any, encoding: Encoding) -> Block:
    """Rows in memory as the encoding reads them, in float32 or float64."""
    return as_block(read_whole(X, encoding)[0])


def read_whole(X: Any, encoding: Encoding) -> tuple[Any, Encoding]:
    """The same in the dtype that they have, and the encoding as it was fitted to them."""
    block = raw_block(X)
    is_plain = type(block) is np.ndarray and block.dtype.kind == "f" and encoding.is_plain
    if is_plain and block.shape[1] == encoding.dim:
        return block, encoding  # for a single row, what follows costs as much as the features
    header = Schema.of(block)
    if (positions := encoding.positions_in(header)) is not None:
        block, header = cut_columns(block, positions), header.taking(positions)
    kinds = kinds_of(block)
    encoding = fitted_to(encoding, header, kinds)
    return encode(block, encoding, common_dtype(kinds, encoding)), encoding


def fitted_to(encoding: Encoding | None, header: Schema, kinds: tuple[Kind, ...]) -> Encoding:
    """The encoding that reads these columns, which are matched to the given one if there is one.

    Vectors need no option, and numbers that are already encoded are taken as they are.
    """
    if encoding is not None and encoding.preparation is not None:
        if header.width != encoding.n_inputs:
            raise SrffError(
                f"the input has {header.width} columns, but the rule is for "
                f"{encoding.preparation.n_offered}; pass the columns that it was fitted on"
            )
        return encoding
    if encoding is not None and not encoding.keeps_columns and header.width == encoding.n_inputs:
        header.check_readable(as_wanted_numbers(kinds), encoding.categories)
        return encoding
    vectors = {}
    if any(kind.what != NUMBER for kind in _distinct(kinds)):
        header.check_readable(kinds if encoding is None else as_wanted_numbers(kinds))
        vectors = {i: kind.width for i, kind in enumerate(kinds) if kind.what == VECTOR}
    own = Encoding(header.width, header.names, vectors=vectors, is_numbered=header.is_numbered)
    if encoding is None:
        return own
    check_width(own.dim, encoding.dim, encoding.n_inputs)
    names = header.names or (encoding.columns if encoding.n_inputs == header.width else None)
    return replace(own, columns=names, fills=encoding.fills, filled=encoding.filled)


def common_dtype(kinds: tuple[Kind, ...], encoding: Encoding) -> np.dtype:
    if encoding.preparation is not None:
        # A CSV cannot tell whole numbers from others, so they must give the same dtype.
        is_single = not encoding.preparation.needs_doubles and all(
            kind.what in (NUMBER, VECTOR) and np.can_cast(kind.read_as, np.float32)
            for kind in _distinct(kinds)
        )
        return np.dtype(np.float32 if is_single else np.float64)
    if encoding.categories:
        kinds = tuple(kind for i, kind in enumerate(kinds) if i not in encoding.categories)
    dtype = np.result_type(bool, *{kind.read_as for kind in _distinct(kinds)})
    return dtype if encoding.fills is None else dtype_with_nan(dtype)


def _distinct(kinds: tuple[Kind, ...]) -> tuple[Kind, ...]:
    """An array's columns, of which there may be millions, share one kind."""
    return kinds[:1] if kinds[:1] * len(kinds) == kinds else kinds


def encode(
    block: Any,
    encoding: Encoding,
    dtype: np.dtype,
    origin: Origin = WHOLE_INPUT,
    keep_gaps: bool = False,
) -> Any:
    """The block's columns, which are the encoding's, as an array or a CSR matrix.

    A gap that is not filled becomes NaN, which those who use the rows refuse. Only a file's
    gaps are refused here, while their line is still known, unless `keep_gaps` is set.
    """
    if encoding.preparation is not None:
        return encoding.preparation.encode(block, encoding, dtype, origin)
    values = as_matrix(block) if encoding.keeps_columns else None
    if values is None:
        pieces = [_encoded(cells(block, i), i, encoding, origin) for i in range(encoding.n_inputs)]
        dtype = np.result_type(dtype, *{piece.dtype for piece in pieces})
        # Column after column in memory, so that each is written in one run.
        values = np.empty((encoding.dim, block.shape[0]), dtype).T
        np.concatenate(pieces, axis=1, out=values)
    values = values.astype(np.result_type(dtype, values.dtype), copy=False)
    if encoding.fills is not None:
        values = _filled(values, encoding.fills)
    if origin.locate is not None and not keep_gaps and (bad := first_not_finite(values)):
        row, column, is_nan = bad
        name = quoted(encoding.names[column]) if encoding.names else column
        fault = f"missing or NaN; {GAP_REMEDY}" if is_nan else f"infinite; {BAD_VALUE_REMEDY}"
        raise origin.bad_row(
            row, f"column {name} is {fault}{other_gaps(values, column, encoding.names)}"
        )
    return values


def as_matrix(block: Any) -> Any:
    """The block at one go, if it holds nothing but numbers."""
    if is_pandas(block):
        dtypes = set(block.dtypes)
        if not all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes):
            return None
        return block.to_numpy(np.result_type(bool, *dtypes))
    if not is_matrix(block) or (dtype := number_dtype(block.dtype)) is None:
        return None
    return unmasked(as_array(block).astype(dtype, copy=False))


def _encoded(values: np.ndarray, position: int, encoding: Encoding, origin: Origin) -> np.ndarray:
    label, width = encoding.label(position), int(encoding.widths[position])
    if position in encoding.categories:
        places, gaps = look_up(values, encoding.categories[position])
        if encoding.fills is None and gaps.any():
            raise origin.bad_row(int(gaps.argmax()), f"column {label} is missing; {GAP_REMEDY}")
        if (places < 0).all():
            tell_if_foreign(values[~gaps], label, encoding.categories[position])
        return places[:, None] == np.arange(width)
    return as_numbers(values, width, label, origin)


def as_numbers(values: np.ndarray, width: int, label: str, origin: Origin) -> np.ndarray:
    """Shape (rows, width), from cells that are numbers or vectors, with NaN for gaps."""
    dtype = number_dtype(values.dtype)
    if dtype is not None and values.size == len(values) * width:
        return unmasked(values.astype(dtype, copy=False)).reshape(len(values), width)
    rows = values.tolist() if values.dtype.kind in "OUST" else list(values)
    if width == 1 and all(cell is None or is_number(cell) for cell in _one_of_each_type(rows)):
        is_truth = all(isinstance(cell, bool | None) for cell in _one_of_each_type(rows))
        return np.array(rows, np.float32 if is_truth else np.float64).reshape(-1, 1)
    if (vectors := _even_vectors(rows, width)) is not None:
        return vectors
    converted = [_cell(cell, width, label, row, origin) for row, cell in enumerate(rows)]
    return np.array(converted).reshape(len(rows), width) if rows else np.empty((0, width), bool)


def _even_vectors(rows: list[Any], width: int) -> np.ndarray | None:
    """At one go, if every row holds as many plain numbers."""
    if set(map(type, rows)) <= {np.ndarray, list, tuple}:
        with suppress(ValueError):
            vectors = np.array(rows)
            dtype = number_dtype(vectors.dtype)
            if dtype is not None and vectors.size == len(rows) * width > 0:
                return vectors.astype(dtype, copy=False).reshape(len(rows), width)
    return None


def _one_of_each_type(rows: list[Any]) -> Any:
    return dict(zip(map(type, rows), rows, strict=True)).values()


def _cell(cell: Any, width: int, label: str, row: int, origin: Origin) -> np.ndarray:
    if is_gap(cell):
        return np.full(width, np.nan, np.float32)
    items = vector_of(cell if is_vector(cell) else [cell])
    if items.dtype.kind == "O" and all(is_gap(item) or is_number(item) for item in items):
        items = np.array([np.nan if is_gap(item) else float(item) for item in items])
    if (dtype := number_dtype(items.dtype)) is None:
        remedy = "mend it, drop the column, or fit the rule with it as categorical"
        raise origin.bad_row(
            row, f"column {label} holds {quoted(str(cell))}, not a number; {remedy}"
        )
    if items.size != width:
        remedy = "give every row's vector the same length"
        raise origin.bad_row(
            row, f"column {label} holds {items.size} numbers, not {width}; {remedy}"
        )
    return unmasked(items.astype(dtype, copy=False))


def _filled(values: Any, fills: np.ndarray) -> Any:
    gaps = np.isnan(values.data if is_sparse(values) else values)
    if not gaps.any():
        return values
    fills = fills.astype(values.dtype)
    if not is_sparse(values):
        return np.where(gaps, fills, values)
    values = values.copy()
    values.data[gaps] = fills[values.indices[gaps]]
    return values
