"""This module parts rows into windows, and sums the rows of each in one pass.

A window is the rows that share a value of one column, or a stretch of time, or else all rows.
"""

import datetime
import operator
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from srff_dask.dataset.encoding import fit_columns
from srff_dask.dataset.rows import Dataset, Extra
from srff_dask.dataset.sample import sample_cells
from srff_dask.drift.binning import ABOUT_FEATURES, Binning, Summary, stated_of
from srff_dask.drift.columns import Tally
from srff_dask.drift.kernel import feature_sums
from srff_dask.drift.predictions import ModelBinning, model_extra
from srff_dask.errors import SrffError, muted, tell
from srff_dask.execution.graph import Graph
from srff_dask.execution.progress import progress_meter
from srff_dask.execution.reduction import merged_in_a_tree, reduce_rows
from srff_dask.execution.running import run
from srff_dask.io.blocks import MISSING_READING, Block, Origin, as_block, check_finite
from srff_dask.io.cells import NUMBER, cells, is_missing_cell, is_missing_word
from srff_dask.io.columns import listed, numeral, quoted
from srff_dask.models.streaming import target_extra
from srff_dask.preprocessing.encoding import READINGS, Encoding
from srff_dask.preprocessing.kinds.left_out import LeftOut
from srff_dask.preprocessing.kinds.times import Times
from srff_dask.preprocessing.spellings import DAY, distinct_cells, has_leading_zeros, utc_offsets
from srff_dask.preprocessing.stated import Stated
from srff_dask.rules.rule import Rule, encoding_of

# Each window holds its own sums, of some tens of kilobytes.
_MOST_WINDOWS = 5000
# How a column writes its times is inferred from this many rows.
_SAMPLE_ROWS = 4096
_WEEK = 7 * DAY
_SECONDS = {"s": 1, "min": 60, "h": 3600, "H": 3600, "d": DAY, "D": DAY, "w": _WEEK, "W": _WEEK}
_MONTHS = {"M": 1, "MS": 1, "Q": 3, "QS": 3, "Y": 12, "YS": 12}
# 1970 began on a Thursday, and weeks begin on Mondays.
_EPOCH, _FIRST_MONDAY = datetime.datetime(1970, 1, 1), 4 * DAY
# Python's dates end here, so a window that starts outside is named by the nearest.
_FIRST_SECOND, _LAST_SECOND = -62135596800, 253402300799


@dataclass(frozen=True)
class Length:
    """A `Length` is the length of a window, in seconds or in months."""

    size: int
    in_months: bool

    @staticmethod
    def parse(every: Any) -> "Length":
        """Return the length of a timedelta, or of a text such as "12h" or "1M"."""
        if isinstance(every, datetime.timedelta) and every.total_seconds() >= 1:
            return Length(int(every.total_seconds()), in_months=False)
        found = re.fullmatch(r"([1-9]\d*)? ?([A-Za-z]+)", every) if isinstance(every, str) else None
        if not found or found[2] not in _SECONDS | _MONTHS:
            raise SrffError(
                f"every must be a length such as 30min, 12h, 1D, 1W or 1M; got {every!r}"
            )
        return Length(int(found[1] or 1) * (_SECONDS | _MONTHS)[found[2]], found[2] in _MONTHS)

    def __str__(self) -> str:
        units = {"M": 1} if self.in_months else {"W": _WEEK, "D": DAY, "h": 3600, "min": 60, "s": 1}
        return next(f"{self.size // n}{unit}" for unit, n in units.items() if self.size % n == 0)

    def numbers(self, seconds: np.ndarray) -> np.ndarray:
        """Return the window of each time, counted from 1970, or NaN for a missing one."""
        if not self.in_months:
            return (seconds - _FIRST_MONDAY * (self.size % _WEEK == 0)) // self.size
        months = np.floor(np.nan_to_num(seconds)).astype("M8[s]").astype("M8[M]").astype(np.int64)
        return np.where(np.isnan(seconds), np.nan, months // self.size)

    def start(self, number: int) -> datetime.datetime:
        """Return the time on the clock at which the window with this number starts."""
        seconds = number * self.size + _FIRST_MONDAY * (self.size % _WEEK == 0)
        if self.in_months:
            seconds = int(np.datetime64(number * self.size, "M").astype("M8[s]").astype(np.int64))
        return _EPOCH + datetime.timedelta(seconds=min(max(seconds, _FIRST_SECOND), _LAST_SECOND))


class Windows:
    """`Windows` parts a dataset's rows by the column that has the role "by".

    Attributes:
        extra: gives, for each block, its distinct codes and the position among them of each row's.
            A code is a window's number in time, or else the column's value, and None for neither.
    """

    def __init__(self, data: Dataset, every: Any, stated: Stated) -> None:
        (self.name,), column = data.names("by"), data.columns("by").settled()
        self.length = None if every is None else Length.parse(every)
        self._is_numeric = column.kinds[0].what == NUMBER and bool(column.files)
        self._zone: datetime.tzinfo | None = None
        step: Any = _value_codes
        if self.length:
            times = _read_as_times(column, self.name, stated_of(stated, [self.name]))
            step = partial(_time_codes, times, self.length, stated.timezone)
            if stated.timezone or times.fitted[0].is_zoned:  # type: ignore[attr-defined]
                self._zone = ZoneInfo(stated.timezone) if stated.timezone else datetime.UTC
        self.extra = Extra(data.roles["by"], step, as_text=True)

    def named(self, sums: Mapping[Any, Any]) -> dict[Any, Any]:
        """Return the sums, which are given by code, under their windows' keys and in order.

        Rows in no window, and windows of under two rows, are left out with a warning.
        """
        codes = [code for code in sums if code is not None]
        if self._is_numeric:  # A text file's numbers come as text, so "NA" is still among them.
            codes = [c for c in codes if not (isinstance(c, str) and is_missing_word(c))]
        if lost := sum(sums[code].n_rows for code in sums.keys() - set(codes)):
            tell(f"{lost:,} rows have no {quoted(self.name)}, and are in no window")
        found: dict[Any, Any] = {}
        for code, key in zip(codes, self._keys(codes), strict=True):
            found[key] = found[key] + sums[code] if key in found else sums[code]
        keys = sorted(found, key=lambda key: (isinstance(key, str), key))
        if single := [str(key) for key in keys if found[key].n_rows < 2]:
            tell(f"window {listed(single)} has a single row, too few to test, and is left out")
        if self.length and keys and (empty := max(codes) - min(codes) + 1 - len(codes)):
            tell(f"{empty:,} windows between {keys[0]} and {keys[-1]} are empty, and are left out")
        if len(single) == len(keys):
            raise SrffError(
                f"no window of {quoted(self.name)} has two rows to test; choose larger windows"
            )
        return {key: found[key] for key in keys if found[key].n_rows > 1}

    def _keys(self, codes: list[Any]) -> list[Any]:
        """Return each code's key in the result: the start of its window, or else the value."""
        if self.length:
            return [self.length.start(code).replace(tzinfo=self._zone) for code in codes]
        if not (self._is_numeric and all(isinstance(code, str) for code in codes)):
            return codes
        # A text file's numbers come as text. They are turned back into numbers, unless that would
        # lose the leading zero of 01, or merge two codes such as 250.10 and 250.1.
        texts = [re.sub(r"^(-?\d+)\.0$", r"\1", code) for code in codes]
        values = [_number(text) for text in texts]
        is_safe = None not in values and len(set(values)) == len(set(texts))
        return values if is_safe and not has_leading_zeros(texts) else codes


def _number(text: str) -> bool | int | float | None:
    """Return the int, float or bool that the text spells, or None. A long id stays an exact int."""
    if (plain := numeral(text)) is None:
        return {"true": True, "false": False}.get(text.lower())
    return int(plain) if plain.lstrip("-").isdigit() else float(plain)


def _read_as_times(column: Any, name: str, stated: Stated) -> Encoding:
    """Return the encoding whose first reading is the column's time, in seconds since 1970."""
    found, n_rows = sample_cells(column, _SAMPLE_ROWS, 0, as_text=[0] if stated.types else ())

    def fit(sample: Any) -> Any:
        if not (sample.words and (times := Times.fit(sample))):
            raise SrffError(
                f"every needs dates or times, which {quoted(name)} does not hold; leave it out, or "
                "state how they are written with types= (--type)"
            )
        return times

    with muted(ABOUT_FEATURES):
        return fit_columns(column, found, n_rows, stated=stated, fit=fit).in_form(READINGS)


def _value_codes(block: Any, _: Origin) -> tuple[list[Any], np.ndarray]:
    """Return the distinct values of a block of one column, and each row's position among them."""
    distinct, owners = distinct_cells(cells(block, 0))
    return list(map(_plain_value, distinct)), owners


def _plain_value(cell: Any) -> Any:
    """Return the cell as a Python value, or None if it is missing."""
    if is_missing_cell(cell) or (isinstance(cell, str) and not cell.strip()):
        return None
    if isinstance(cell, np.generic):
        cell = (cell.astype("M8[us]") if isinstance(cell, np.datetime64) else cell).item()
    return int(cell) if isinstance(cell, float) and cell.is_integer() else cell


def _time_codes(
    times: Encoding, length: Length, zone: str | None, block: Any, origin: Origin
) -> tuple[list[Any], np.ndarray]:
    """Return a block's distinct window numbers, and each row's position among them."""
    seconds = times.encode(block, np.dtype(float), origin)[:, 0]
    seconds = np.where(seconds == MISSING_READING, np.nan, seconds)
    if zone:
        seconds += utc_offsets(seconds, zone)
    distinct, owners = np.unique(length.numbers(seconds), return_inverse=True)
    return [None if np.isnan(number) else int(number) for number in distinct], owners


def _check_count(count: int) -> None:
    """Refuse more windows than can be held."""
    if count > _MOST_WINDOWS:
        raise SrffError(
            f"there would be over {_MOST_WINDOWS:,} windows; choose a column with fewer values, or "
            "give every (--every) a longer time"
        )


@dataclass(frozen=True, eq=False)
class RowSums:
    """`RowSums` holds all that a drift test needs to know of some rows.

    Attributes:
        total: [Σ z, Σ ‖z‖²] of their features.
        summary: the histograms of their columns.
        predictions: the histograms of a model's outputs, if there is a model.
        scores: the sums behind its scores, or 0 if no row has a target.
    """

    total: np.ndarray
    summary: Summary
    predictions: Tally | None = None
    scores: Any = 0

    def __add__(self, other: "RowSums") -> "RowSums":
        ours, theirs = self.predictions, other.predictions
        both = ours + theirs if ours and theirs else None
        summary = self.summary + other.summary
        return RowSums(self.total + other.total, summary, both, self.scores + other.scores)

    @property
    def n_rows(self) -> int:
        return self.summary.n_rows


@dataclass(frozen=True, eq=False)
class Summing:
    """A `Summing` reduces rows to `RowSums`, by a binning, a rule and perhaps a model.

    Attributes:
        dropped: the positions, among the binning's offered columns, of those that are not read.
        left_out: the numbers of rows that are not summed.
    """

    binning: Binning
    rule: Rule
    model: ModelBinning | None = None
    dropped: tuple[int, ...] = ()
    left_out: np.ndarray = field(default_factory=lambda: np.zeros(0, int))

    @property
    def encoding(self) -> Encoding:
        """Return the encoding of the columns that are read, which leaves out the dropped ones."""
        whole = self.binning.encoding
        dropped = dict.fromkeys(self.dropped, LeftOut("dropped"))
        return whole.with_columns(dropped) if dropped else whole

    def over(self, data: Dataset, windows: Windows | None, progress: bool | None) -> dict[Any, Any]:
        """Return the `RowSums` of each window by its key, or of all rows under the key None."""
        extras = {"codes": windows and windows.extra}
        if self.model:
            extras["inputs"] = model_extra(data, self.model.model)
            extras["targets"] = target_extra(data, self.model.model)
        asked = {name: extra for name, extra in extras.items() if extra}
        rows, arrays = data.read(self.encoding, list(asked.values()))
        with progress_meter(progress, "Comparing", rows.n_rows, "rows") as advance:
            if not asked:
                return {
                    None: reduce_rows(_sum_block, operator.add, self, [rows.array], None, advance)
                }
            graph, edges = Graph(), rows.edges.tolist()
            shared, leaves = graph.constant((self, list(asked))), []
            for i, first_row in enumerate(edges[:-1]):
                blocks = (graph.block(array, i) for array in (rows.array, *arrays))
                leaves.append(graph.task(_sum_windows, shared, first_row, *blocks))
            total = merged_in_a_tree(graph, _merged, leaves)
            (sums,) = run(graph, [total], lambda *_: advance(rows.n_rows))
        return windows.named(sums) if windows else sums

    def of_rows(
        self,
        block: Block,
        first_row: int,
        rows: np.ndarray,
        inputs: Any = None,
        targets: Any = None,
    ) -> RowSums | None:
        """Return the sums of the block's rows at the positions `rows`, or None if all are left out.

        `inputs` and `targets` are the model's input and the targets, for the whole block.
        """
        if not (rows := rows[~np.isin(first_row + rows, self.left_out)]).size:
            return None
        binning, rule = self.binning, self.rule
        readings = block if len(rows) == block.shape[0] else block[rows]
        if self.dropped:
            read, readings = readings, np.full((len(rows), binning.encoding.dim), MISSING_READING)
            readings[:, ~np.isin(binning.encoding.owners, self.dropped)] = read
        summary = binning.summary(readings, first_row)
        numbers = binning.kernel_numbers(encoding_of(rule), readings)
        (total,) = feature_sums((rule, np.zeros(rule.n_features), None), first_row, None, numbers)
        if self.model is None:
            return RowSums(total, summary)
        targets = None if targets is None else targets[rows]
        return RowSums(total, summary, *self.model.sums(inputs[rows], targets, first_row))


def _sum_block(summing: Summing, first_row: int, _: Any, block: Block) -> RowSums | None:
    return summing.of_rows(block, first_row, np.arange(block.shape[0]))


def _sum_windows(job: Any, first_row: int, block: Any, *extras: Any) -> dict[Any, RowSums]:
    """Return the sums of each window that has rows in this block, by its code.

    `job` holds the `Summing` and the names of the `extras`, which are among "codes", "inputs" and
    "targets". Without "codes", all rows have the code None.
    """
    (summing, names), block = job, as_block(block)
    check_finite(block, first_row, summing.encoding.names)
    given, found = dict(zip(names, extras, strict=True)), dict[Any, RowSums]()
    codes, owners = given.pop("codes", ([None], np.zeros(block.shape[0], int)))
    _check_count(len(codes))
    members = np.split(np.argsort(owners, kind="stable"), np.bincount(owners).cumsum())
    for code, rows in zip(codes, members, strict=False):
        if sums := summing.of_rows(block, first_row, rows, **given):
            found[code] = found[code] + sums if code in found else sums
    return found


def _merged(a: dict[Any, RowSums], b: dict[Any, RowSums]) -> dict[Any, RowSums]:
    """Return the windows of both, with the sums added where both have a window."""
    _check_count(len(a.keys() | b.keys()))
    return a | b | {code: a[code] + b[code] for code in a.keys() & b.keys()}
