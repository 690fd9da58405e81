"""This module makes rules from their arguments alone, without a look at any data."""

from typing import Any

import numpy as np

from srff_dask.compute.threads import one_blas_thread
from srff_dask.errors import (
    BASELINES,
    FIT_METHODS,
    METHODS,
    SrffError,
    positive_number,
    whole_number,
)
from srff_dask.rules.rule import Rule
from srff_dask.theory.kernels import GAUSSIAN, Kernel, find_kernel

# Squares of σ and of its inverse must stay finite.
_SIGMA_RANGE = 1e-150, 1e150


class _DefaultSigma(float):
    """This type tells the default of 1.0 from a 1.0 that the caller gave beside gamma."""


_DEFAULT_SIGMA = _DefaultSigma(1.0)


def make_rule(
    dim: int,
    n_features: int,
    sigma: float | None = _DEFAULT_SIGMA,
    method: str | None = None,
    radial_nodes: int | None = None,
    seed: int = 0,
    *,
    gamma: float | None = None,
    okq_bandwidth: float = 1.0,
    okq_ridge: float = 1e-5,
    folded: bool = False,
    kernel: str = "gaussian",
    nu: float | None = None,
) -> Rule:
    """Return a quadrature rule, by default for exp(−‖x − y‖² / 2σ²). It needs no data.

    Equal arguments give equal rules.

    Args:
        dim: the number of input columns.
        n_features: the number of output columns, twice the number of nodes.
        sigma: the bandwidth. Or give `gamma` = 1 / 2σ², which is 1 / σ for the Laplacian.
        method: sr-mc, sr-omc, sr-somc, sr-okq-mc, sr-okq-omc, sr-okq-somc or sr-sorf, or the
            baselines rff, orf, qmc and ssr. By default sr-omc for the Gaussian, and the best that
            needs no data for another kernel.
        radial_nodes: the number of shells M_R; by default as the paper advises.
        okq_bandwidth, okq_ridge: σ_S and the ridge of the sr-okq methods.
        folded: keep one of each pair ±θ of a symmetric method: the same kernel at half the width.
        kernel: gaussian (or rbf), matern, rational-quadratic or laplacian.
        nu: the shape of matern (1.5 by default) and of rational-quadratic (1).

    >>> make_rule(3, 64, sigma=2.0).transform(np.zeros((5, 3))).shape
    (5, 64)
    """
    dim, seed = whole_number("dim", dim), whole_number("seed", seed, least=0)
    formula = find_kernel(kernel, nu)
    sigma = bandwidth(None if sigma is _DEFAULT_SIGMA else sigma, gamma, formula)
    if method in FIT_METHODS and method not in METHODS:
        raise _needs_data(method)
    method = formula.default_method(dim) if method is None else method
    recipe = formula.method(
        method, radial_nodes, folded=folded, okq_bandwidth=okq_bandwidth, okq_ridge=okq_ridge
    )
    recipe.check_width(dim, n_features)
    n_nodes = int(n_features) // 2
    settings: dict[str, Any] = {"method": method, "seed": seed}
    if method not in BASELINES and not recipe.spectrum and not recipe.is_line(dim, n_nodes):
        settings["radial_nodes"] = recipe.shells(dim, n_nodes)
    if "okq" in method:
        settings |= {"okq_bandwidth": float(okq_bandwidth), "okq_ridge": float(okq_ridge)}
    if folded:
        settings["folded"] = True
    # LAPACK's last digits depend on its thread count, and a store resumes only with an equal rule.
    with one_blas_thread():
        nodes, weights = recipe.build(dim, n_nodes, seed)
    parts = nodes, weights, sigma, np.ones(dim), method, settings
    return Rule(*parts, kernel=formula.name, nu=formula.nu)


def bandwidth(sigma: Any, gamma: Any, kernel: Kernel = GAUSSIAN) -> float:
    """Return σ from whichever of `sigma` and `gamma` is not None, or 1 if neither is given."""
    if sigma is not None and gamma is not None:
        raise SrffError("sigma and gamma both set the bandwidth; give only one")
    if any(isinstance(v, str) and v in ("median", "scale") for v in (sigma, gamma)):
        raise _needs_data(sigma or gamma)
    if gamma is not None:
        sigma = kernel.sigma(positive_number("gamma", gamma))
    sigma = positive_number("sigma", 1.0 if sigma is None else sigma)
    if not _SIGMA_RANGE[0] <= sigma <= _SIGMA_RANGE[1]:
        raise SrffError(f"sigma must lie between 1e-150 and 1e150; got {sigma:g}; rescale the data")
    return sigma


def _needs_data(choice: str) -> SrffError:
    return SrffError(f"{choice!r} depends on the data; call fit_rule with it and pass its rule on")
