"""A kernel's value as polynomials in the separation, for formulas that are slow to evaluate.

Each doubling of the separation is cut into equal pieces, so the leading bits of a float64 name
its piece and the others its place within it. Such pieces shrink towards a cusp at zero.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

# 32 pieces to a doubling, of degree 5, are good to about 1e-13.
PLACE_BITS = 52 - 5
TERMS = 6
_EXPONENTS = np.arange(-1022, 1023)
# The table ends where the kernel is this close to 1, and to 0.
_FLAT_NEAR, _FLAT_FAR = 1e-14, 1e-18


@dataclass(frozen=True, eq=False)
class Table:
    """Row i of `coefficients` is piece `first` + i, in rising powers of a place in [−½, ½).

    The first row is 1 and serves all smaller separations. The last is 0, from `reach` on.
    """

    first: int
    coefficients: np.ndarray
    reach: float

    def value(self, separations: np.ndarray) -> np.ndarray:
        rows, places, _ = self._locate(separations)
        return _horner(self.coefficients.T, rows, places).astype(separations.dtype, copy=False)

    def slope(self, separations: np.ndarray) -> np.ndarray:
        rows, places, pieces = self._locate(separations)
        slopes = _horner((self.coefficients[:, 1:] * np.arange(1, TERMS)).T, rows, places)
        slopes /= _start(pieces + 1) - _start(pieces)
        return np.maximum(slopes, np.finfo(separations.dtype).min).astype(separations.dtype)

    def _locate(self, separations: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        bits = np.asarray(separations, dtype=np.float64).view(np.int64)
        pieces = np.clip(bits >> PLACE_BITS, self.first, self.first + len(self.coefficients) - 1)
        places = (bits & (2**PLACE_BITS - 1)) * 2.0**-PLACE_BITS - 0.5
        return pieces - self.first, places, pieces


def tabulate(formula: Callable[[np.ndarray], np.ndarray]) -> Table:
    """Interpolate at Chebyshev's points a formula that falls from 1 to 0."""
    corners = np.ldexp(1.0, _EXPONENTS)
    values = formula(corners)
    near = max(int(np.argmax(values < 1 - _FLAT_NEAR)) - 1, 0)
    far = int(np.clip(np.count_nonzero(values > _FLAT_FAR), near + 1, len(corners) - 1))
    pieces = np.arange(*(corners[[near, far]].view(np.int64) >> PLACE_BITS))
    places = np.cos(np.pi * (np.arange(TERMS) + 0.5) / TERMS) / 2
    starts, ends = _start(pieces)[:, None], _start(pieces + 1)[:, None]
    samples = formula(starts + (ends - starts) * (places + 0.5))
    coefficients = np.zeros((len(pieces) + 2, TERMS))
    coefficients[0, 0] = 1.0
    coefficients[1:-1] = np.linalg.solve(np.vander(places, increasing=True), samples.T).T
    return Table(int(pieces[0]) - 1, coefficients, float(corners[far]))


def _start(pieces: np.ndarray) -> np.ndarray:
    return (pieces << PLACE_BITS).view(np.float64)


def _horner(by_power: np.ndarray, rows: np.ndarray, places: np.ndarray) -> np.ndarray:
    total = by_power[-1].take(rows)
    for coefficients in by_power[-2::-1]:
        total *= places
        total += coefficients.take(rows)
    return total
