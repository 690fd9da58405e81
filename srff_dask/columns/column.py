"""What every kind of column offers.

Cells become numbers in two steps. `read` gives readings, which keep the column's own units and
its gaps. `numbers` turns those into the scaled, complete columns that a kernel can compare. A
learned rule takes the readings, since it learns a scale of its own.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from srff_dask.columns.words import is_gap_word
from srff_dask.errors import BadRowError
from srff_dask.tables.categories import spellings
from srff_dask.tables.kinds import Kind
from srff_dask.tables.origin import Origin

# A reading is a position on a line, a fraction of a turn, or a label with no order.
LINE, CYCLE, LABEL = "line", "cycle", "label"
GAP_MARK = " is missing"


class Reading(NamedTuple):
    suffix: str
    shape: str


@dataclass(frozen=True)
class Place:
    """Where some cells lie, for messages. A sample has no origin."""

    label: str
    origin: Origin | None

    def bad_row(self, row: int, fault: str) -> BadRowError:
        if self.origin is None:
            return BadRowError(f"in some row, column {self.label} {fault}")
        return self.origin.bad_row(row, f"column {self.label} {fault}")


@dataclass(frozen=True, eq=False)
class Sampled:
    """Some cells of one column, out of `n_rows`, and what the user asked for it."""

    name: str
    place: Place
    cells: np.ndarray
    declared: Kind
    n_rows: int
    is_categorical: bool = False
    fills_with_mean: bool = False

    @property
    def holds_objects(self) -> bool:
        return self.cells.dtype.kind in "OUST"

    @cached_property
    def counts(self) -> dict[str | None, int]:
        """How often each spelling occurs. None stands for gaps and blanks."""
        found, owners = spellings(self.cells)
        counts: dict[str | None, int] = {}
        for text, count in zip(found, np.bincount(owners).tolist(), strict=True):
            key = text if text and not text.isspace() else None
            counts[key] = counts.get(key, 0) + count
        return counts

    @cached_property
    def words(self) -> dict[str, int]:
        """The same, without gaps and without words such as NA that may stand for one."""
        return {text: n for text, n in self.counts.items() if text and not is_gap_word(text)}


@dataclass(frozen=True)
class Column:
    """A fitted column. Its fields are plain data, and all that is saved of it."""

    kind: ClassVar[str]
    # A file's cells are then passed on as they are spelt, without a guess at their type.
    reads_text: ClassVar[bool] = False

    @classmethod
    def fit(cls, sample: Sampled) -> "Column | None":
        """None if the cells are not of this kind."""
        raise NotImplementedError

    @property
    def readings(self) -> tuple[Reading, ...]:
        raise NotImplementedError

    def read(self, cells: np.ndarray, place: Place) -> np.ndarray:
        """Shape (rows, readings), in float64, with NaN for gaps."""
        raise NotImplementedError

    @property
    def suffixes(self) -> tuple[str, ...]:
        """What follows the column's name in the name of each of its numbers."""
        raise NotImplementedError

    @property
    def n_scaled(self) -> int:
        """How many of its first numbers are measurements. The rest have a scale of their own."""
        return 0

    def numbers(self, readings: np.ndarray, is_scaled: bool = True) -> np.ndarray:
        """Shape (rows, suffixes), all finite. Unless `is_scaled`, measurements keep their units."""
        raise NotImplementedError

    @property
    def has_gaps(self) -> bool:
        return bool(getattr(self, "gap_share", 0))

    def describe(self) -> str:
        raise NotImplementedError

    def to_json(self) -> dict[str, Any]:
        return {"kind": self.kind, **asdict(self)}

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "Column":
        fields = {name: value for name, value in saved.items() if name != "kind"}
        return cls(**{k: tuple(v) if isinstance(v, list) else v for k, v in fields.items()})


def with_gap_mark(numbers: np.ndarray, readings: np.ndarray, gap_share: float) -> np.ndarray:
    """One more column that is 1 for a gap, if there were gaps to learn from."""
    return np.column_stack([numbers, np.isnan(readings[:, 0])]) if gap_share else numbers


def gaps_described(gap_share: float, treatment: str = "filled and marked") -> str:
    if not gap_share:
        return ""
    return f"; {f'{gap_share:.0%}' if gap_share >= 0.01 else 'under 1%'} gaps, {treatment}"
