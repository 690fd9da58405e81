"""Rules for the length of a standard normal vector."""

import numpy as np

# Beyond this the outer weights underflow, and no width could fill so many shells anyway.
MAX_RADIAL_NODES = 64
# With fewer nodes, Gauss's rule is as long of reach as `line_rule`, and more accurate within it.
FEWEST_LINE_NODES = 16
# The normal law holds 1e-15 beyond the first. The nodes are evenly spaced up to about the second.
_LINE_END, _LINE_BEND = 8.0, 0.7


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


def line_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Radii and weights for one dimension: the midpoint rule in u, where r = b·sinh u.

    It is good to 1e-4 up to a distance of about count/2, where Gauss's rule reaches 2√count.
    Beyond that, evenly spaced nodes would bring the kernel back whole. These fall out of step,
    and err like random ones.
    """
    steps = (np.arange(count) + 0.5) * (np.arcsinh(_LINE_END / _LINE_BEND) / count)
    radii = _LINE_BEND * np.sinh(steps)
    weights = np.exp(-radii * radii / 2) * np.cosh(steps)
    weights /= weights.sum()
    return radii / np.sqrt(weights @ radii**2), weights
