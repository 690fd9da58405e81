"""A vector in each cell, such as an embedding. Its items share one scale, to keep its geometry."""

from dataclasses import dataclass

import numpy as np

from srff_dask.io.blocks import BAD_VALUE_REMEDY
from srff_dask.io.cells import VECTOR
from srff_dask.preprocessing.column import (
    GAP_MARK,
    LINE,
    Column,
    Place,
    Quantity,
    Sampled,
    centre_and_spread,
    gaps_described,
    imputed,
    write_measured,
)
from srff_dask.preprocessing.kinds.unprepared import as_numbers


@dataclass(frozen=True)
class Vectors(Column):
    """A vector of w items weighs as much as √w columns: more than one, and not all there is."""

    kind = "vectors"

    centres: tuple[float, ...]
    spread: float
    gap_share: float = 0.0

    @classmethod
    def fit(cls, sample: Sampled) -> Column | None:
        if sample.declared.what != VECTOR:
            return None
        width = sample.declared.width
        values = cls((0.0,) * width, 0.0).read(sample.cells, sample.place)
        present = (item[~np.isnan(item)] for item in values.T)
        centres, spreads = zip(
            *(centre_and_spread(item) if item.size else (0.0, 0.0) for item in present), strict=True
        )
        spread = float(np.linalg.norm(spreads) / width**0.25)
        return cls(centres, spread, float(np.isnan(values).any(axis=1).mean()))

    @property
    def readings(self) -> tuple[Quantity, ...]:
        return tuple(Quantity(f"[{item}]", LINE) for item in range(len(self.centres)))

    def read(self, cells: np.ndarray, place: Place) -> np.ndarray:
        values = as_numbers(cells, len(self.centres), place).astype(np.float64)
        if (is_infinite := np.isinf(values).any(axis=1)).any():
            raise place.bad_row(int(is_infinite.argmax()), f"is infinite; {BAD_VALUE_REMEDY}")
        return values

    @property
    def suffixes(self) -> tuple[str, ...]:
        items = tuple(reading.suffix for reading in self.readings)
        return (*items, GAP_MARK) if self.gap_share else items

    @property
    def n_scaled(self) -> int:
        return len(self.centres)

    def write(self, out: np.ndarray, readings: np.ndarray, is_scaled: bool) -> None:
        width = len(self.centres)
        values = imputed(readings, self.centres, marks=out[:, width:])
        write_measured(out[:, :width], values, self.centres, self.spread, is_scaled)

    def describe(self) -> str:
        return f"{len(self.centres):,} items on one scale" + gaps_described(self.gap_share)
