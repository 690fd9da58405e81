"""The Gauss rule for the length of a standard normal vector."""

import numpy as np

# Beyond this the outer weights underflow, and no width could fill so many shells anyway.
MAX_RADIAL_NODES = 64


def radial_rule(dim: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Radii r_i = √(2ξ_i) and weights a_i of generalised Gauss–Laguerre, α = d/2 − 1.

    Exact for polynomials in r² up to degree 2·count − 1. The weights come from the Jacobi
    matrix's eigenvectors, because formulas with Γ(α + 1) overflow from about d = 344.
    """
    if count == 1:
        return np.array([np.sqrt(dim)]), np.ones(1)
    from scipy.linalg import eigh_tridiagonal

    alpha = dim / 2 - 1
    n = np.arange(count)
    roots, vectors = eigh_tridiagonal(2 * n + 1 + alpha, np.sqrt(n[1:] * (n[1:] + alpha)))
    weights = vectors[0] ** 2
    return np.sqrt(2 * roots), weights / weights.sum()
