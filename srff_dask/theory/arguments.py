"""The checks that the functions of the theory share."""

import numpy as np
from numpy.typing import ArrayLike

from srff_dask.errors import SrffError
from srff_dask.kernels import GAUSSIAN, Kernel
from srff_dask.quadrature.methods import Method

# Beyond this a phase has few digits left, and the error has long stopped changing.
_FARTHEST = 1e9


def check_gaussian(what: str, kernel: Kernel) -> None:
    if kernel != GAUSSIAN:
        raise SrffError(
            f"{what} rests on the Gaussian's radial rule, and has no meaning for the {kernel.name} "
            "kernel; predict the error of method='rff', or measure a rule with kernel_error"
        )


def layout(dim: int, n_features: int, method: str, radial_nodes: int | None) -> tuple[int, int]:
    """M_R and M_S of the rule that `make_rule` builds from the same arguments."""
    recipe = Method(method, radial_nodes)
    recipe.check_fill(dim, n_features)
    n_nodes = int(n_features) // 2
    shells = recipe.shells(dim, n_nodes)
    return shells, n_nodes // shells


def lengths(name: str, values: ArrayLike, unit: float = 1.0) -> np.ndarray:
    try:
        array = np.asarray(values).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise SrffError(f"{name} must be a real number or an array of them: {error}") from error
    bad = ~np.isfinite(array) | (array < 0)
    if bad.any():
        raise SrffError(f"{name} must be finite and not negative; got {array[bad][0]}")
    with np.errstate(over="ignore"):
        return np.asarray(np.minimum(array / unit, _FARTHEST))
