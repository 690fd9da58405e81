"""This module defines `Column`, the interface of every kind of column, and their shared scaling.

Cells become numbers in two steps. `read` gives readings, which keep the column's own units and its
missing values. `write` turns those into the scaled, complete columns that a kernel can compare. A
learned rule takes the readings, since it learns a scale of its own.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from srff_dask.errors import BadRowError
from srff_dask.io.blocks import Origin
from srff_dask.io.cells import Columns, Kind, is_missing_word
from srff_dask.preprocessing.spellings import spellings

# A reading is a position on a line, a fraction of a turn, or a label with no order.
LINE, CYCLE, LABEL = "line", "cycle", "label"
# This ends the name of a missing-value indicator.
MISSING_MARK = " is missing"

# Scaled values approach this bound smoothly, so that one outlier cannot dominate a distance.
CLIP = 3.0
# A value this many spreads from the centre may be a sentinel: a code, such as -9999, for missing.
FAR_OUT = 50.0
# This share of the values at each end is winsorised, that is, clipped to the next value.
_WINSORISED = 0.02
_FEWEST_TO_WINSORISE = 10
# A reader of format 3 knows only these kinds, so this list never grows.
_KINDS_OF_FORMAT_3 = frozenset(
    {"numbers", "vectors", "categories", "many categories", "times", "durations", "left out"}
)


class Quantity(NamedTuple):
    """A `Quantity` describes one reading: the suffix of its name, and LINE, CYCLE or LABEL."""

    suffix: str
    shape: str


@dataclass(frozen=True)
class Place:
    """A `Place` says where some cells lie, so that a message can name them.

    Attributes:
        label, name: the column as a message shows it, and as an option names it.
        origin: where the block's rows come from, if that is known.
        is_checked: true if the caller warns of unseen categories itself, so `read` need not.
        na_values: the column's stated missing values. Cells that are spelt so are missing already,
            but only parsing shows that `-200,0` or `31/12/9999` is one of them.
        decimal: the decimal mark of the cells' file, if it was given or its numbers showed it.
    """

    label: str
    origin: Origin | None = None
    name: str = "NAME"
    is_checked: bool = False
    na_values: tuple[str, ...] = ()
    decimal: str | None = None

    def in_block(self, block: Any) -> "Place":
        """Return this place with the block's decimal mark, if the block is from a text file."""
        return replace(self, decimal=block.decimal) if isinstance(block, Columns) else self

    def bad_row(self, row: int, fault: str) -> BadRowError:
        if self.origin is None:
            return BadRowError(f"in some row, column {self.label} {fault}")
        return self.origin.bad_row(row, f"column {self.label} {fault}")


@dataclass(frozen=True, eq=False)
class Sampled:
    """`Sampled` holds some of a column's `n_rows` cells, and what the user stated about it.

    Attributes:
        declared: the type that the input gives the column.
        stated_type: one of `stated.TYPES`, a format of times, or None to guess.
        cells: the sampled cells, in which the stated `na_values` are already missing.
        fills_with_mean: a number's missing values are imputed with the mean, not the median.
        has_na_values: `na_values` names this column, or is empty, so no sentinels are looked for.
        shares_na_values: `na_values` covers this column, perhaps as one list for all columns. A
            number that looks like a sentinel is then not read as missing.
        decimal: the decimal mark, if one was given for its file.
    """

    name: str
    place: Place
    cells: np.ndarray
    declared: Kind
    n_rows: int
    stated_type: str | None = None
    fills_with_mean: bool = False
    has_na_values: bool = False
    shares_na_values: bool = False
    timezone: str | None = None
    decimal: str | None = None

    @property
    def holds_objects(self) -> bool:
        return self.cells.dtype.kind in "OUST"

    @cached_property
    def counts(self) -> dict[str | None, int]:
        """Return how often each spelling occurs, in the order of their first rows.

        The key None counts missing and blank cells.
        """
        found, owners = spellings(self.cells)
        counts: dict[str | None, int] = {}
        for owner, count in Counter(owners.tolist()).items():
            text = found[owner]
            key = text if text and not text.isspace() else None
            counts[key] = counts.get(key, 0) + count
        return counts

    @cached_property
    def words(self) -> dict[str, int]:
        """Return the `counts` without missing cells and words such as NA that may stand for one."""
        return {text: n for text, n in self.counts.items() if text and not is_missing_word(text)}


class Column:
    """A `Column` is one fitted column of the input. Each subclass is one kind of column.

    A new kind is a frozen dataclass that is listed in `kinds.KINDS`. It must define:

    - `kind`, its name;
    - `fit`, which recognises a sample of cells and fits the column to it;
    - `read`, which turns cells into readings;
    - `write`, which turns readings into finite numbers, and `suffixes`, which names those numbers;
    - `describe`, for the printed table.

    It must also override `readings` unless `read` gives a single label, and `n_scaled` if some of
    its numbers are measurements. `types=` can choose it only if it sets `stated_as`. The other
    defaults may stay.

    Only the dataclass fields are saved, as JSON. If a kind has the fields `gap_share` (the share of
    missing values) or `spread`, `has_missing` and `is_constant` read them.
    """

    # This names the kind in saved rules and in the printed table.
    kind: ClassVar[str]
    # If true, a file's reader passes the cells on as they are spelt, without guessing their type.
    reads_text: ClassVar[bool] = False
    # These values of `types=` choose this kind. Any format of times counts as "time".
    stated_as: ClassVar[tuple[str, ...]] = ()
    # Format 3 lacks these fields. They are saved only where they differ from their defaults.
    newer_fields: ClassVar[tuple[str, ...]] = ()
    # This is false for a column that is left out, and so gives no numbers.
    is_used: ClassVar[bool] = True
    is_time: ClassVar[bool] = False
    is_text: ClassVar[bool] = False
    # If true, the column has a single reading, which is a measurement.
    is_number: ClassVar[bool] = False
    # If true, its last two numbers are a hash, by which a rule looks up the phases of a category.
    has_vocabulary: ClassVar[bool] = False

    # `Encoding` collects these from the kinds that set them: the one-hot categories, the length of
    # an unprepared vector, and the value that an unprepared column imputes for each number.
    categories: Any = ()
    vector_length: Any = 0
    fills: Any = ()

    @classmethod
    def fit(cls, sample: Sampled) -> "Column | None":
        """Return the column fitted to these cells, or None if they are not of this kind."""
        raise NotImplementedError

    @property
    def readings(self) -> tuple[Quantity, ...]:
        """Return a `Quantity` for each column that `read` gives; by default one label."""
        return (Quantity("", LABEL),)

    def read(self, cells: np.ndarray, place: Place) -> np.ndarray:
        """Return the cells' readings in shape (rows, readings), with NaN for missing values.

        A store checksums these numbers, so they must be the same on every machine. That rules out
        functions such as sin and log, whose last bit depends on the maths library.
        """
        raise NotImplementedError

    @property
    def suffixes(self) -> tuple[str, ...]:
        """Return what follows the column's name in the name of each of its numbers."""
        raise NotImplementedError

    @property
    def n_scaled(self) -> int:
        """Return how many of its first numbers are measurements. The rest need no scaling."""
        return 0

    def write(self, out: np.ndarray, readings: np.ndarray, is_scaled: bool) -> None:
        """Write finite numbers for these readings into `out`, of shape (rows, suffixes).

        Unless `is_scaled`, measurements keep their units.
        """
        raise NotImplementedError

    def for_kernel(self, cells: np.ndarray, runs: np.ndarray) -> "Column":
        """Return the variant of this column that a rule for a kernel uses; by default itself.

        `cells` are those that it was fitted on. `runs` gives each of them a number, which is equal
        for cells that were sampled as one run of consecutive rows.
        """
        return self

    def without_cycles(self) -> "Column":
        """Return the column with no reading on a cycle."""
        return self

    @property
    def scaling(self) -> tuple[float, float, bool] | None:
        """Return (centre, factor, needs_own_pass) for a column of plain numbers, or else None.

        If no column returns None, a matrix is scaled in one pass: (x − centre) · factor is softly
        clipped. `needs_own_pass` says that `read` and `write` must then still run for this column,
        for example to impute its missing values.
        """
        return None

    @property
    def is_label(self) -> bool:
        """Return whether the cells are categories, which have no order."""
        return self.is_used and self.readings[0].shape == LABEL

    @property
    def has_missing(self) -> bool:
        """Return whether some of the cells that it was fitted on were missing."""
        return bool(getattr(self, "gap_share", 0))

    @property
    def is_constant(self) -> bool:
        """Return whether all the cells that it was fitted on were equal, so it has no effect."""
        return getattr(self, "spread", None) == 0

    @property
    def format_version(self) -> Any:
        """Return the oldest format that holds the column. A kind that no release knows has 4."""
        is_newer = self.kind not in _KINDS_OF_FORMAT_3 or any(map(self._is_set, self.newer_fields))
        return 4 if is_newer else 3

    def _is_set(self, name: str) -> bool:
        """Return whether this field differs from its default."""
        return bool(getattr(self, name) != getattr(type(self), name))

    def describe(self) -> str:
        """Return a few words on what is done to the cells, for the printed table."""
        raise NotImplementedError

    def to_json(self) -> dict[str, Any]:
        saved = {"kind": self.kind, **asdict(self)}  # type: ignore[call-overload]
        return {k: v for k, v in saved.items() if k not in self.newer_fields or self._is_set(k)}

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "Column":
        fields = {name: value for name, value in saved.items() if name != "kind"}
        return cls(**{k: tuple(v) if isinstance(v, list) else v for k, v in fields.items()})


def missing_described(share: float, treatment: str = "imputed and marked") -> str:
    """Return the end of a column's description, which says what share is missing."""
    if not share:
        return ""
    return f"; {f'{share:.0%}' if share >= 0.01 else 'under 1%'} missing, {treatment}"


def centre_and_spread(values: np.ndarray) -> tuple[float, float]:
    """Return the median and the winsorised standard deviation of one or more finite values.

    The spread is 0 for a constant, and half their distance if there are only two distinct values.
    """
    ordered = np.sort(values)
    n, low, high = len(ordered), ordered[0], ordered[-1]
    centre = float(ordered[(n - 1) // 2] / 2 + ordered[n // 2] / 2)
    if low == high:
        return centre, 0.0
    if not ((ordered > low) & (ordered < high)).any():
        # However rare one of two values is, they lie about as far apart as two categories.
        return centre, float(high / 2 - low / 2)
    cut = max(1, int(_WINSORISED * n)) if n >= _FEWEST_TO_WINSORISE else 0
    if ordered[cut] < ordered[-1 - cut]:
        ordered = ordered.clip(ordered[cut], ordered[-1 - cut])
    # Dividing by the largest magnitude keeps the squares from overflowing.
    unit = max(abs(ordered[0]), abs(ordered[-1]))
    return centre, float(np.std(ordered / unit - centre / unit) * unit)


def inverse(spread: float) -> float:
    """Return 1 / spread, or 0 for a constant column, so that every later value scales to 0."""
    return 1 / spread if spread > 1e-300 else 0.0


def write_measured(
    out: np.ndarray, values: np.ndarray, centres: Any, spread: float, is_scaled: bool
) -> None:
    """Write (values − centres) / spread into `out`, softly clipped, for 2-D values without NaN.

    Unless `is_scaled`, the values are written as they are, or as `centres` if the spread is 0.
    """
    if not is_scaled:
        out[...] = values if spread else centres
        return
    width = values.shape[1]
    target = out if out.flags.f_contiguous else np.empty(out.shape)
    scale_into(target, values, np.full(width, centres, float), np.full(width, inverse(spread)))
    if target is not out:
        out[...] = target


def imputed(values: np.ndarray, fills: Any, marks: np.ndarray) -> np.ndarray:
    """Return 2-D values with `fills` in place of NaN, and write their missing-value indicator.

    `marks` has shape (rows, 1), and gets 1 where a row had a NaN and 0 elsewhere. It has shape
    (rows, 0) for a column without an indicator.
    """
    is_missing = np.isnan(values)
    if marks.size:
        marks[:, 0] = is_missing[:, 0] if values.shape[1] == 1 else is_missing.any(axis=1)
    return np.where(is_missing, fills, values) if is_missing.any() else values


def scale_into(
    out: np.ndarray, values: np.ndarray, centres: np.ndarray, factors: np.ndarray
) -> np.ndarray:
    """Write z = (values − centres) · factors into `out`, softly clipped to ±`CLIP`.

    Return each column's largest |z| before clipping, which is infinite if a value is not finite.
    """
    from srff_dask.compute.scaling import write_scaled  # numba is slow to import.

    return write_scaled(out, values, centres, factors, CLIP)
