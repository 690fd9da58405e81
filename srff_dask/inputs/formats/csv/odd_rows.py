"""Rows at either end of a table that may be no samples: units, totals and notes."""

import re
from contextlib import suppress
from itertools import compress

import numpy as np

from srff_dask.errors import tell
from srff_dask.inputs.columns import quoted
from srff_dask.inputs.formats.csv.cells import Cutter
from srff_dask.inputs.formats.csv.numbers import USUAL_GAPS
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


def rows_of_units(cutter: Cutter, raw: bytes, records: Records, top: Top, may_skip: bool) -> int:
    """How many records to skip at the top. Dashes for units would be filled like any gaps."""
    is_number = np.array([kind.what == NUMBER for kind in top.kinds])
    is_gap = np.isnan(top.values[is_number])
    if not (len(is_gap) > 1 and is_gap[:, 0].all()):
        return 0
    first = int(np.argmax(records.filled))
    cells = _used(cutter, _cells(cutter, raw, records, first))
    units = [cell for cell in compress(cells, is_number) if cell not in USUAL_GAPS]
    is_alone = not is_gap[:, 1:].all(axis=0).any()
    # Cells that are all gaps, or all amounts, are more likely a sample.
    words = [cell for cell in units if re.match(r"[^\d$€£¥+-]|.$", cell) and cell not in "?.-"]
    if may_skip and is_gap.shape[1] > 1 and 2 * len(units) >= len(is_gap) and (words or is_alone):
        tell(
            f"{cutter.source}, line {records.lines[first]} has {quoted((words or units)[0])} and "
            "no number, like a row of units, and is left out"
        )
        return first + 1
    if is_alone:
        tell(
            f"{cutter.source} has no number in its first row, like a row of units; "
            "it is read as a sample unless you remove it"
        )
    return 0


def start_of_totals(
    cutter: Cutter, raw: bytes, records: Records, top: Top, n_rows: int, may_skip: bool
) -> int | None:
    """The record of the file's last block from which on to skip. A doubtful row is only named."""
    last_rows = np.flatnonzero(records.filled)[-_ROWS_AT_THE_FOOT:].tolist()
    rows = [_cells(cutter, raw, records, i) for i in last_rows]
    row, why, is_sure = last_rows[-1], None, False
    for i, cells in zip(last_rows, rows, strict=True):
        if not why and (label := next(filter(TOTAL.fullmatch, cells), None)):
            # "Average" may be a rating like any other, and "Sum" a surname.
            above = cutter.layout.encoding.decode(raw[: records.edges[i] * _unit(cutter)])
            # A subtotal has its label and its group's name, and no more words.
            if label in above and sum(map(is_name, cells)) > 2:
                continue
            row, why = i, f"is labelled {quoted(label)}, like a row of totals"
            is_sure = label not in above and _is_foot(rows[last_rows.index(i) + 1 :])
    cells = _used(cutter, rows[-1])
    if not why and len(cells) == len(top.kinds):
        values, is_whole = _values(cells, cutter.layout.delimiter), top.values.shape[1] == n_rows
        if len(cells) > 2 and is_name(cells[0]) and not any(cells[1:]):
            why = f"has only {quoted(cells[0])}, like a note under the table"
            is_sure = top.kinds[0].what == NUMBER or " " in cells[0]
        elif _is_sum(values, top, is_whole):
            why, is_sure = "looks like a row of totals", np.isfinite(values).sum() > 1
    is_skipped = may_skip and is_sure and n_rows > _ROWS_AT_THE_FOOT
    if why:
        fate = (
            ", and is left out" if is_skipped else "; it is read as a sample unless you remove it"
        )
        more = " with all below it" if is_skipped and row != last_rows[-1] else ""
        tell(f"{cutter.source}, line {records.lines[row]} {why}{fate}{more}")
    return row if is_skipped else None


def _is_foot(rows: list[list[str]]) -> bool:
    """Whether these are all more totals, or notes."""
    return all(any(map(TOTAL.fullmatch, cells)) or not any(cells[1:]) for cells in rows)


def _unit(cutter: Cutter) -> int:
    return cutter.layout.encoding.unit.itemsize


def _cells(cutter: Cutter, raw: bytes, records: Records, row: int) -> list[str]:
    start, stop = records.edges[row : row + 2] * _unit(cutter)
    text = cutter.layout.encoding.decode(raw[start:stop])
    return [unquoted(cell) for cell in split_cells(text, cutter.layout.delimiter)]


def _used(cutter: Cutter, cells: list[str]) -> list[str]:
    return cells[cutter.layout.table.used.start : cutter.layout.table.used.stop]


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
