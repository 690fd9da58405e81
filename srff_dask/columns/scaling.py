"""A centre and a spread that a few wild values cannot move, and values measured by them."""

from typing import Any

import numpy as np

# Scaled values approach this bound smoothly, so that one wild cell cannot make its row unlike all.
CLIP = 3.0
# This share of the values at each end counts only as far out as the next one.
_WINSORISED = 0.02
_FEWEST_TO_WINSORISE = 10


def centre_and_spread(values: np.ndarray) -> tuple[float, float]:
    """The median and the winsorised deviation of finite values. A constant has a spread of 0."""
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
    """A column that was constant gets no effect, whatever it holds later."""
    return 1 / spread if spread > 1e-300 else 0.0


def scaled(values: np.ndarray, centre: Any, spread: float, is_scaled: bool) -> np.ndarray:
    """2-D values, scaled and clipped if that is asked for."""
    if not is_scaled:
        return values if spread else np.full_like(values, centre)
    measured, ones = np.empty(values.shape), np.ones(values.shape[1])
    scale_into(measured, values, centre * ones, inverse(spread) * ones)
    return measured


def scale_into(
    out: np.ndarray, values: np.ndarray, centres: np.ndarray, factors: np.ndarray
) -> np.ndarray:
    """Returns how far out each column went before clipping; infinity where one is not finite."""
    from srff_dask.compute.scaling import write_scaled  # numba is slow to import

    return write_scaled(out, values, centres, factors, CLIP)
