"""Rules made from their arguments alone, without a look at any data."""

import math
from typing import Any

import numpy as np

from srff_dask.compute.threads import one_blas_thread
from srff_dask.errors import SrffError, positive_number, whole_number
from srff_dask.names import BASELINES
from srff_dask.quadrature.methods import Method
from srff_dask.rule import Rule

# Squares of σ and of its inverse must stay finite.
_SIGMA_RANGE = 1e-150, 1e150


class _Unset(float):
    """A default of 1.0 that can be told from a 1.0 that the caller gave beside gamma."""


_DEFAULT_SIGMA = _Unset(1.0)


def make_rule(
    dim: int,
    n_features: int,
    sigma: float | None = _DEFAULT_SIGMA,
    method: str = "sr-omc",
    radial_nodes: int | None = None,
    seed: int = 0,
    *,
    gamma: float | None = None,
    okq_bandwidth: float = 1.0,
    okq_ridge: float = 1e-5,
    folded: bool = False,
) -> Rule:
    """A quadrature rule for κ(x, y) = exp(−‖x − y‖² / 2σ²). Equal arguments give equal rules.

    Args:
        dim: the number of input columns.
        n_features: the number of output columns, twice the number of nodes.
        sigma: the bandwidth. Or give `gamma` = 1 / 2σ².
        method: sr-mc, sr-omc, sr-somc, sr-okq-mc, sr-okq-omc, sr-okq-somc or sr-sorf, or the
            baselines rff, orf, qmc and ssr.
        radial_nodes: the number of shells M_R; by default as the paper advises.
        okq_bandwidth, okq_ridge: σ_S and the ridge of the sr-okq methods.
        folded: keep one of each pair ±θ of a symmetric method: the same kernel at half the width.

    >>> make_rule(3, 64, sigma=2.0).transform(np.zeros((5, 3))).shape
    (5, 64)
    """
    dim, seed = whole_number("dim", dim), whole_number("seed", seed, least=0)
    sigma = bandwidth(None if sigma is _DEFAULT_SIGMA else sigma, gamma)
    recipe = Method(method, radial_nodes, folded, okq_bandwidth, okq_ridge)
    recipe.check_width(dim, n_features)
    n_nodes = int(n_features) // 2
    settings: dict[str, Any] = {"method": method, "seed": seed}
    if method not in BASELINES:
        settings["radial_nodes"] = recipe.shells(dim, n_nodes)
    if "okq" in method:
        settings |= {"okq_bandwidth": float(okq_bandwidth), "okq_ridge": float(okq_ridge)}
    if folded:
        settings["folded"] = True
    # LAPACK's last digits depend on its thread count, and a store resumes only with an equal rule.
    with one_blas_thread():
        nodes, weights = recipe.build(dim, n_nodes, seed)
    return Rule(nodes, weights, sigma, np.ones(dim), method, settings)


def bandwidth(sigma: Any, gamma: Any) -> float:
    """σ from whichever of sigma and gamma is not None; 1 if neither is given."""
    if sigma is not None and gamma is not None:
        raise SrffError("sigma and gamma both set the bandwidth (gamma = 1 / 2σ²); give only one")
    if any(isinstance(v, str) and v in ("median", "scale") for v in (sigma, gamma)):
        raise SrffError(
            f"{sigma or gamma!r} depends on the data; call fit_rule with it and pass its rule on"
        )
    if gamma is not None:
        sigma = math.sqrt(0.5 / positive_number("gamma", gamma))
    sigma = positive_number("sigma", 1.0 if sigma is None else sigma)
    if not _SIGMA_RANGE[0] <= sigma <= _SIGMA_RANGE[1]:
        raise SrffError(f"sigma must lie between 1e-150 and 1e150; got {sigma:g}; rescale the data")
    return sigma
