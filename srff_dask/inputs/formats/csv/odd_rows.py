"""Rows at either end of a table that may be no samples: units, totals and notes."""

import re
from contextlib import suppress

import numpy as np

from srff_dask.errors import tell
from srff_dask.inputs.columns import quoted
from srff_dask.inputs.formats.csv.cells import Cutter
from srff_dask.inputs.formats.csv.records import Records, split_cells, unquoted
from srff_dask.inputs.formats.csv.row import is_name
from srff_dask.inputs.formats.csv.survey import Top
from srff_dask.tables.kinds import NUMBER

TOTAL = re.compile(
    r"(grand |sub-?|column )?totals?( général| general| geral)?:?|sum(me|ma)?:?|totaal|totale"
    r"|(ins)?gesamt(ergebnis|summe)?|average|mean|итого|合计|合計",
    re.IGNORECASE,
)
_ROWS_AT_THE_FOOT = 3
# Fewer rows than this add up to the last by chance.
_FEWEST_SUMMED = 3
# Totals are often of rounded cells.
_ROUNDING = 1e-3
# Where only the top of the file is at hand: how far beyond all its values a total lies.
_FAR_BEYOND = 10


def tell_of_units(cutter: Cutter, top: Top) -> None:
    """Dashes under the header, as for units, would be filled like any gaps."""
    is_gap = np.isnan(top.values[[kind.what == NUMBER for kind in top.kinds]])
    if len(is_gap) > 1 and is_gap[:, 0].all() and not is_gap[:, 1:].all(axis=0).any():
        tell(
            f"{cutter.source} has no number in its first row, like a row of units; "
            "it is read as a sample unless you remove it"
        )


def tell_of_totals(cutter: Cutter, raw: bytes, records: Records, top: Top, n_rows: int) -> None:
    """Look at the last rows of the file's last block. They are read in any case."""
    layout, unit = cutter.layout, cutter.layout.encoding.unit.itemsize
    last_rows = np.flatnonzero(records.filled)[-_ROWS_AT_THE_FOOT:].tolist()
    texts = [raw[records.edges[i] * unit : records.edges[i + 1] * unit] for i in last_rows]
    rows = [
        [unquoted(cell) for cell in split_cells(layout.encoding.decode(text), layout.delimiter)]
        for text in texts
    ]
    line, why = int(records.lines[last_rows[-1]]), None
    for i, cells in zip(last_rows, rows, strict=True):
        if not why and (label := next(filter(TOTAL.fullmatch, cells), None)):
            line, why = int(records.lines[i]), f"is labelled {quoted(label)}, like a row of totals"
    cells = rows[-1][layout.table.used.start : layout.table.used.stop]
    if not why and len(cells) == len(top.kinds):
        if len(cells) > 2 and is_name(cells[0]) and not any(cells[1:]):
            why = f"has only {quoted(cells[0])}, like a note under the table"
        elif _is_sum(_values(cells, layout.delimiter), top, top.values.shape[1] == n_rows):
            why = "looks like a row of totals"
    if why:
        tell(f"{cutter.source}, line {line} {why}; it is read as a sample unless you remove it")


def _values(cells: list[str], delimiter: str) -> np.ndarray:
    if delimiter != ",":
        cells = [cell.replace(",", ".") for cell in cells]
    values = np.full(len(cells), np.nan)
    for i, cell in enumerate(cells):
        with suppress(ValueError):
            values[i] = float(cell)
    return values


def _is_sum(last: np.ndarray, top: Top, is_whole: bool) -> bool:
    """Whether the last row is the total of most columns. With `is_whole`, `top` ends with it."""
    above = top.values[:, :-1] if is_whole else top.values
    judged = np.isfinite(last) & (np.nan_to_num(above) != 0).any(axis=1)
    if above.shape[1] < _FEWEST_SUMMED or not judged.any():
        return False
    last, above = last[judged], np.nan_to_num(above[judged])
    with np.errstate(over="ignore", invalid="ignore"):
        largest = abs(above).max(axis=1)
        if is_whole:
            fits = abs(above.sum(axis=1) - last) <= _ROUNDING * abs(last)
            fits &= (above != 0).sum(axis=1) >= _FEWEST_SUMMED
        else:
            fits = abs(last) > _FAR_BEYOND * largest
    return bool(2 * fits.sum() > len(fits))
