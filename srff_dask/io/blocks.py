"""This module checks and converts blocks of rows in memory, which may be dense or sparse."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from srff_dask.errors import BadRowError, SrffError

# A block is a 2-D NumPy array or a SciPy CSR array.
Block: TypeAlias = Any

# A reading is a cell's value before it is scaled. Rows must be finite wherever they go, so a
# reading that must stay missing becomes this number, which no table holds.
MISSING_READING = -(2.0**127)
# From here on, a float64 no longer holds every whole number.
LARGEST_EXACT = 2**53
# A refusal names up to this many columns.
MOST_FAULTS = 100
BAD_VALUE_REMEDY = "drop or impute it, then run again"
MISSING_REMEDY = (
    f'{BAD_VALUE_REMEDY}, or fit the rule with missing="mean" (--missing mean) '
    "or prepare=True (--prepare)"
)


def is_instance(value: Any, module: str, name: str) -> bool:
    """Return `isinstance`, without importing a library that the caller has not imported."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def is_sparse(value: Any) -> bool:
    """Return whether this is a SciPy sparse matrix, without the slow import of scipy.sparse."""
    return any(is_instance(value, "scipy.sparse", name) for name in ("sparray", "spmatrix"))


def number_dtype(dtype: np.dtype) -> np.dtype | None:
    """Return NumPy's own dtype for these numbers (float32 for bfloat16), or None for others."""
    if dtype.type.__module__ == "ml_dtypes":
        return np.dtype(np.float32) if np.can_cast(dtype, np.float32) else None
    return dtype.newbyteorder("=") if dtype.kind in "biuf" else None


def check_numeric(dtype: np.dtype) -> None:
    if dtype.kind == "c":
        raise SrffError(
            "the input is complex; pass its real and imaginary parts as separate columns"
        )
    if number_dtype(dtype) is None:
        kind = {"U": "text", "S": "text", "T": "text", "M": "dates", "m": "durations"}
        raise SrffError(
            f"the input holds {kind.get(dtype.kind, 'objects')} (dtype {dtype}), not numbers; "
            "convert it to a numeric dtype"
        )


def check_two_dimensional(shape: Sequence[Any]) -> None:
    if len(shape) != 2:
        raise SrffError(
            f"the input must be 2-D with one sample a row; got shape {tuple(shape)}; "
            "reshape it, for instance with reshape(-1, 1) or reshape(len(X), -1)"
        )


def check_width(n_columns: int, dim: int, n_inputs: int | None = None) -> None:
    """Refuse an input whose number of columns is not `dim`.

    `n_inputs` is only for the message: it is the rule's width before encoding, if that differs.
    """
    if n_columns != dim:
        wanted = dim if n_inputs in (None, dim) else f"{n_inputs}, which it makes into {dim}"
        raise SrffError(
            f"the input has {n_columns} columns, but the rule is for {wanted}; "
            "pass the columns that the rule was made for, or make a rule for this input"
        )


def as_array(values: Any) -> Any:
    """Return a NumPy array that keeps any mask, or a CSR matrix, in the values' own dtype."""
    if is_instance(values, "sparse", "SparseArray"):
        # SciPy's absent entries are zeros, so an array with another fill value must become dense.
        is_matrix = values.ndim == 2 and values.fill_value == 0
        values = values.asformat("coo").tocsr() if is_matrix else values.todense()
    if is_sparse(values):
        return values.tocsr() if values.ndim == 2 else values
    is_list = isinstance(values, list | tuple)
    try:
        if is_list and any(isinstance(row, np.ma.MaskedArray) for row in values):
            return np.ma.stack(values)
        array = np.asanyarray(values)
    except ValueError as error:
        raise SrffError(f"the input's rows must all have one length ({error})") from None
    if is_list and array.dtype.kind in "US":  # one text would turn every number into text
        return np.array(values, object)
    return array if isinstance(array, np.ma.MaskedArray) else np.asarray(array)


def dtype_with_nan(dtype: np.dtype) -> np.dtype:
    return np.promote_types(dtype, np.float32)


def unmasked(block: Any) -> Any:
    """Return the block with NaN where it was masked."""
    if not isinstance(block, np.ma.MaskedArray):
        return block
    if block.mask is np.ma.nomask:
        return np.asarray(block)
    return np.ma.filled(block.astype(dtype_with_nan(block.dtype)), np.nan)


def with_none(values: np.ndarray, is_missing: np.ndarray) -> np.ndarray:
    """Return the values as objects, with None where they are missing."""
    objects = values.astype(object)
    objects[is_missing] = None
    return objects


def as_block(values: Any) -> Block:
    """Return a checked 2-D array: of float32 if that holds the values exactly, else of float64."""
    values = as_array(values)
    check_numeric(values.dtype)
    check_two_dimensional(values.shape)
    if not is_sparse(values):
        return np.ascontiguousarray(unmasked(values), dtype=_float_type(values.dtype))
    import scipy.sparse

    block = scipy.sparse.csr_array(values, dtype=_float_type(values.dtype))
    if not block.has_canonical_format:
        block = block.copy()
        block.sum_duplicates()
    return block


def _float_type(dtype: np.dtype) -> type:
    return np.float32 if np.can_cast(dtype, np.float32) else np.float64


def stack(blocks: Sequence[Block]) -> Block:
    """Return the blocks one below the other, as a sparse block if any of them is sparse."""
    if len(blocks) == 1:
        return blocks[0]
    if any(map(is_sparse, blocks)):
        import scipy.sparse

        return scipy.sparse.vstack([scipy.sparse.csr_array(b) for b in blocks], format="csr")
    return np.concatenate(blocks)


def first_not_finite(block: Block) -> tuple[int, int, bool] | None:
    """Return the row and column of the first NaN or infinity, and whether it is a NaN."""
    values = block.data if is_sparse(block) else block
    finite = np.isfinite(values)
    if finite.all():
        return None
    first = int(np.argmin(finite))
    is_nan = bool(np.isnan(values.flat[first]))
    if not is_sparse(block):
        return first // block.shape[1], first % block.shape[1], is_nan
    row = int(np.searchsorted(block.indptr, first, side="right")) - 1
    return row, int(block.indices[first]), is_nan


def check_finite(
    block: Block, rows: int | np.ndarray = 0, columns: Sequence[str] | None = None
) -> None:
    """Refuse the first NaN or infinity. `rows` is the first row's number, or every row's."""
    if bad := first_not_finite(block):
        row, column, is_nan = bad
        raise BadRowError(
            f"row {rows[row] if isinstance(rows, np.ndarray) else rows + row}, "
            f"column {repr(columns[column]) if columns else column} is "
            + (f"NaN; {MISSING_REMEDY}" if is_nan else f"infinite; {BAD_VALUE_REMEDY}")
            + others_missing(block, column, columns)
        )


def others_missing(block: Block, named: int, columns: Sequence[str] | None) -> str:
    """Return the end of a message that lists all columns with NaN but the one at `named`."""
    found = (
        block.indices[np.isnan(block.data)] if is_sparse(block) else np.isnan(block).nonzero()[1]
    )
    others = [repr(columns[i]) if columns else str(i) for i in np.unique(found) if i != named]
    more = f" and {len(others) - MOST_FAULTS:,} more" if len(others) > MOST_FAULTS else ""
    return (
        f"; there are also missing values in {', '.join(others[:MOST_FAULTS])}{more}"
        if others
        else ""
    )


def feature_dtype(
    input_dtype: np.dtype, requested: Any = None, *, is_stored: bool = False
) -> np.dtype:
    """Return the dtype asked for, or else float64 for float64 input and float32 for the rest.

    Only stored features may be int8, since only a store holds the scale that turns them back.
    """
    if requested is None:
        is_double = input_dtype.kind == "f" and input_dtype.itemsize >= 8
        return np.dtype(np.float64 if is_double else np.float32)
    try:
        name = np.dtype(requested).name
    except (TypeError, ValueError, SyntaxError):  # NumPy parses text such as "f4,,".
        name = repr(requested)
    if name not in ("float16", "float32", "float64", *["int8"] * is_stored):
        raise SrffError(
            f"dtype must be float16, float32 or float64, or int8 for writing a store; got {name}"
        )
    return np.dtype(name)


@dataclass(frozen=True)
class Origin:
    """An `Origin` says where a block came from, so that an error can name one of its rows.

    `first_row` is its first row's number in the whole input, if known, and `block` is its index.
    `locate` names a row by its file and line. `skipped` rows were cut off the block's top.
    """

    first_row: int | None = 0
    block: int = 0
    locate: Callable[[int], str] | None = None
    skipped: int = 0

    def bad_row(self, row: int, fault: str) -> BadRowError:
        """Return the error for a row of this block, which names the row as the user knows it."""
        row += self.skipped
        number = None if self.first_row is None else self.first_row + row
        if self.locate is not None:
            place = self.locate(row)
        elif number is None:
            place = f"in block {self.block} of the input, row {row}"
        else:
            place = f"row {number}"
        error = BadRowError(f"{place}, {fault}")
        error.row = number
        return error


WHOLE_INPUT = Origin()
