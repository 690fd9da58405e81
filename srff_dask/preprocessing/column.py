"""This module defines `Column`, the interface of every kind of column, and their shared scaling.

Cells become numbers in two steps. `read` gives readings, which keep the column's own units and its
missing values. `write` turns those into the scaled, complete columns that a kernel can compare. A
learned rule takes the readings, since it learns a scale of its own.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from srff_dask.errors import BadRowError
from srff_dask.io.blocks import Origin
from srff_dask.io.cells import Kind, is_missing_word
from srff_dask.preprocessing.spellings import spellings

# A reading is a position on a line, a fraction of a turn, or a label with no order.
LINE, CYCLE, LABEL = "line", "cycle", "label"
MISSING_MARK = " is missing"

# Scaled values approach this bound smoothly, so that one wild cell cannot make its row unlike all.
CLIP = 3.0
# A value this many spreads from the centre is checked for being a code for a missing value.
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
        is_checked: whoever takes the readings checks them for unseen categories, and warns.
    """

    label: str
    origin: Origin | None = None
    name: str = "NAME"
    is_checked: bool = False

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
        has_na_values: its own missing values were stated, and are masked, so no others are guessed.
        shares_na_values: those of all columns were stated, and are masked.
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
        """Return how often each spelling occurs, in row order.

        None counts missing and blank cells.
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
    """A `Column` is one fitted column of the input.

    Each kind is a frozen dataclass, whose fields are all that is saved. In those that have it, the
    field `gap_share` is the share of missing values, under the name that saved rules use.
    """

    # This names the kind in saved rules and in the printed table.
    kind: ClassVar[str]
    # A file's cells are passed on as they are spelt, without a guess at their type.
    reads_text: ClassVar[bool] = False
    # These are the stated types that it serves. Any format of times counts as "time".
    stated_as: ClassVar[tuple[str, ...]] = ()
    # Format 3 lacks these fields. They are saved only where they differ from their defaults.
    newer_fields: ClassVar[tuple[str, ...]] = ()
    is_used: ClassVar[bool] = True
    is_time: ClassVar[bool] = False
    is_text: ClassVar[bool] = False
    # Its one reading is a measurement.
    is_number: ClassVar[bool] = False
    # Its last two numbers are a hash, by which a rule looks up the phases of a category.
    has_vocabulary: ClassVar[bool] = False

    # `Encoding` shows these under the same names, for the kinds that have any.
    categories: Any = ()
    vector_length: Any = 0
    fills: Any = ()

    @classmethod
    def fit(cls, sample: Sampled) -> "Column | None":
        """Return the column fitted to these cells, or None if they are not of this kind."""
        raise NotImplementedError

    @property
    def readings(self) -> tuple[Quantity, ...]:
        """Return the suffix and shape of each column that `read` gives.

        By default it is a label.
        """
        return (Quantity("", LABEL),)

    def read(self, cells: np.ndarray, place: Place) -> np.ndarray:
        """Return shape (rows, readings), with NaN for missing values.

        No transcendental function may be used here, since a store digests these numbers.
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
        """Return the column as a rule for a kernel takes it, given the cells it was fitted on.

        Cells that share a number in `runs` were sampled as neighbours.
        """
        return self

    def without_cycles(self) -> "Column":
        """Return the column with no reading on a cycle."""
        return self

    @property
    def scaling(self) -> tuple[float, float, bool] | None:
        """Return a plain number's centre and factor, and whether it needs more; or else None.

        A matrix whose columns all have these is scaled in one pass.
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
    """Return the median and the winsorised deviation of finite values; 0 for a constant."""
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
    unit = max(abs(ordered[0]), abs(ordered[-1]))
    return centre, float(np.std(ordered / unit - centre / unit) * unit)


def inverse(spread: float) -> float:
    """Return 1 / spread, or 0 for a constant, which then has no effect whatever comes later."""
    return 1 / spread if spread > 1e-300 else 0.0


def write_measured(
    out: np.ndarray, values: np.ndarray, centres: Any, spread: float, is_scaled: bool
) -> None:
    """Write 2-D values without NaN into `out`, scaled and clipped if that is asked for."""
    if not is_scaled:
        out[...] = values if spread else centres
        return
    width = values.shape[1]
    target = out if out.flags.f_contiguous else np.empty(out.shape)
    scale_into(target, values, np.full(width, centres, float), np.full(width, inverse(spread)))
    if target is not out:
        out[...] = target


def imputed(values: np.ndarray, fills: Any, marks: np.ndarray) -> np.ndarray:
    """Return 2-D values with `fills` in place of NaN. The rows that had any get a 1 in `marks`."""
    is_missing = np.isnan(values)
    if marks.size:
        marks[:, 0] = is_missing[:, 0] if values.shape[1] == 1 else is_missing.any(axis=1)
    return np.where(is_missing, fills, values) if is_missing.any() else values


def scale_into(
    out: np.ndarray, values: np.ndarray, centres: np.ndarray, factors: np.ndarray
) -> np.ndarray:
    """Write the values scaled and clipped, and return how far out each column went before that.

    That is infinity for a column with a value that is not finite.
    """
    from srff_dask.compute.scaling import write_scaled  # numba is slow to import.

    return write_scaled(out, values, centres, factors, CLIP)
