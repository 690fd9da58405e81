"""The type of a text file's column: numbers where every cell is one and nothing is lost."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from srff_dask.kept.copies import STRING

_WHOLE = r"^(0|-?[1-9]\d{0,18})$"
# Leading zeros make a code, and more digits than these would be rounded.
_NUMBER = r"^(-?((0|[1-9]\d{0,14})(%s\d+)?|%s\d+|[1-9]\d{15}%s\d)(([eE][-+]|e)[0-2]?\d?\d)?|-?inf)$"
_GAP = r"^(NA|N/A|n/a|#N/A|<NA>|NaN|nan|NULL|null|\\N)$"
_COMMA = "float64 with a decimal comma"
# In the order of preference.
_PATTERNS = {
    "int64": _WHOLE,
    "float64": _NUMBER % ((r"\.",) * 3),
    _COMMA: _NUMBER % ((r",",) * 3),
    "bool": r"^(?i:true|false)$",
}
# A comma before three digits may group thousands, so it alone proves nothing.
_GROUPED = r"^-?\d+(,\d{3})?$"
# 250.1 and 250.10 are two codes. Amounts have no spare zero, or else all as many decimals.
_UNPADDED = r"^[^.,]*([.,](0|\d*[1-9])([eE].*)?)?$"
_UNPROVEN, _EMPTY, _STYLE = "grouped", "empty", "style: "


def types_that_fit(cells: np.ndarray) -> set[str]:
    """Intersect these over all blocks, and pass the result to `best_type`."""
    present = _present(cells).drop_null()
    patterns = _PATTERNS | {_UNPROVEN: _GROUPED, _EMPTY: "^$", _STYLE: _UNPADDED}
    found = {name for name, pattern in patterns.items() if _all_match(present, pattern)}
    if found & {"float64", _COMMA}:
        marked = present.filter(pc.match_substring_regex(present, "[.,]"))
        decimals = pc.replace_substring_regex(marked, r"^[^.,]*[.,](\d*).*$", r"\1")
        lengths = set(pc.unique(pc.utf8_length(decimals)).to_pylist())
        found |= {f"{_STYLE}{count}" for count in range(1, 32) if lengths <= {count}}
    try:
        if "int64" in found:
            present.cast(pa.int64())
    except pa.ArrowInvalid:
        found.remove("int64")
    return found


def best_type(fitting: set[str]) -> str:
    fitting = fitting - {_COMMA} if _UNPROVEN in fitting else fitting
    if not any(name.startswith(_STYLE) for name in fitting):
        return STRING
    best = next((name for name in _PATTERNS if name in fitting), STRING)
    return STRING if _EMPTY in fitting else "float64" if best == _COMMA else best


def parsed(cells: np.ndarray, dtype: str) -> pa.Array:
    """Raises ValueError, with the first cell that is not of the type."""
    present = _present(cells)
    allowed = _PATTERNS.get(dtype, _PATTERNS["float64"])
    if dtype == "float64":
        allowed += f"|{_PATTERNS[_COMMA]}"
    is_bad = pc.invert(pc.match_substring_regex(present, allowed))
    if pc.any(is_bad).as_py():
        raise ValueError(repr(present.filter(is_bad)[0].as_py()))
    return pc.replace_substring(present, ",", ".").cast(pa.from_numpy_dtype(np.dtype(dtype)))


def _present(cells: np.ndarray) -> pa.Array:
    array = pa.array(cells, pa.string())
    return pc.if_else(pc.match_substring_regex(array, _GAP), None, array)


def _all_match(cells: pa.Array, pattern: str) -> bool:
    return pc.all(pc.match_substring_regex(cells, pattern)).as_py() is not False
