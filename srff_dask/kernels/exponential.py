"""The exponential that several kernels share."""

import numpy as np

# Below these exponents, products of the values are subnormal, and so very slow.
LOWEST_EXPONENT = {4: -40.0, 8: -150.0}


def decayed(values: np.ndarray, rate: float) -> np.ndarray:
    """exp(−rate · values), in a new array of the same dtype."""
    exponents = values * -rate
    np.clip(exponents, LOWEST_EXPONENT[exponents.itemsize], 0.0, out=exponents)
    return np.exp(exponents, out=exponents)
