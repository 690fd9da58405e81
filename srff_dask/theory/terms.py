"""The parts of the paper's error: the radial bias, and the spherical terms and their bound."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import xlogy

from srff_dask.errors import SrffError, one_of, whole_number
from srff_dask.kernels import find_kernel
from srff_dask.quadrature import harmonics
from srff_dask.quadrature.bessel import scaled_sphere_mean
from srff_dask.quadrature.radial import MAX_RADIAL_NODES, radial_rule
from srff_dask.theory.arguments import check_gaussian, layout, lengths


def radial_bias(
    distances: ArrayLike,
    dim: int,
    radial_nodes: int,
    *,
    kernel: str = "gaussian",
    nu: float | None = None,
) -> np.ndarray:
    """B(z) = E κ̂ − κ = Σ a_i ₀F₁(; d/2; −r_i²z²/4) − exp(−z²/2).

    This is the error that no number of directions removes.

    >>> print(f"{radial_bias(1.0, dim=4, radial_nodes=2):.2e}")
    -1.93e-04
    """
    check_gaussian("radial_bias", find_kernel(kernel, nu))
    dim = whole_number("dim", dim)
    shells = whole_number("radial_nodes", radial_nodes, most=MAX_RADIAL_NODES)
    z = lengths("distances", distances)
    return harmonics.bias(dim, shells, z.ravel()).reshape(z.shape)[()]


def gegenbauer_coefficient(t: ArrayLike, dim: int, degree: int) -> np.ndarray:
    """λ_k(t) in cos(t·u) = Σ_k N(d,k) λ_k(t) P_k(u), where t = r·z and P_k(1) = 1.

    λ_k(t) = (−1)^{k/2} Γ(d/2) (2/t)^{d/2−1} J_{k+d/2−1}(t) for even k, and 0 for odd k.
    N(d,k) is the dimension of the spherical harmonics of degree k.

    >>> print(f"{gegenbauer_coefficient(1.0, dim=2, degree=2):.4f}")  # −J₂(1)
    -0.1149
    """
    dim, degree = whole_number("dim", dim), whole_number("degree", degree, least=0)
    t = lengths("t", t)
    if degree % 2:
        return np.zeros(t.shape)[()]
    # λ_k(t) = ±(t/2)^k Ω_{d+2k}(t) / (d/2)_k, whose factors can each leave the range of floats.
    factor, exponent = scaled_sphere_mean(dim + 2 * degree, t.ravel())
    exponent += xlogy(degree, t.ravel() / 2) - np.log(dim / 2 + np.arange(degree)).sum()
    return ((-1) ** (degree // 2) * factor * np.exp(exponent)).reshape(t.shape)[()]


def spherical_bound(
    distances: ArrayLike,
    dim: int,
    n_features: int,
    *,
    method: str = "sr-omc",
    radial_nodes: int | None = None,
    kernel: str = "gaussian",
    nu: float | None = None,
) -> np.ndarray:
    """The paper's closed-form upper bound on Var κ̂, which is `mean_squared_error` less B².

    With x_i = r_i²z²/(d − 1), it is Σ a_i x_i² e^{x_i} / 2M_S for sr-mc and
    Σ a_i x_i⁴ e^{x_i} / 16M_S for sr-omc with whole bases. It is loose beyond z = 1, and
    infinite once it overflows.
    """
    check_gaussian("spherical_bound", find_kernel(kernel, nu))
    one_of("method", method, ("sr-mc", "sr-omc"))
    dim = whole_number("dim", dim, least=2)
    shells, n_directions = layout(dim, n_features, method, radial_nodes)
    step = 2 * shells * (dim if method == "sr-omc" else 1)
    if n_features % step:
        raise SrffError(
            f"the paper bounds {method} only where n_features is a multiple of {step}, not at "
            f"{n_features}; use such a width, or mean_squared_error"
        )
    radii, weights = radial_rule(dim, shells)
    x = np.multiply.outer(lengths("distances", distances), radii) ** 2 / (dim - 1)
    with np.errstate(over="ignore", divide="ignore"):
        factors = x**2 / 2 if method == "sr-mc" else x**4 / 16
        return (factors * np.exp(x + np.log(weights))).sum(axis=-1) / n_directions
