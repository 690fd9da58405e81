"""Each kernel has one module, with its value and its spectrum. No other file knows a formula.

To add one, write a module that ends in `KERNEL = YourClass`, and list it in `errors.KERNELS`.
"""

from importlib import import_module
from typing import Any

from srff_dask.errors import KERNEL_ALIASES, KERNELS, SrffError, one_of, positive_number
from srff_dask.theory.kernels.base import Kernel, RadialKernel

__all__ = ["GAUSSIAN", "Kernel", "RadialKernel", "find_kernel"]


def find_kernel(name: Any = "gaussian", nu: Any = None) -> Kernel:
    """Return the kernel that a user's `kernel` and `nu` name, with their canonical values."""
    name = one_of("kernel", name, (*KERNELS, *KERNEL_ALIASES))
    name = KERNEL_ALIASES.get(name, name)
    kind: type[Kernel] = _kind(name)
    if nu is None:
        return kind(kind.default_nu)
    if kind.default_nu is None:
        shaped = " or ".join(other for other in KERNELS if _kind(other).default_nu is not None)
        raise SrffError(f"the {name} kernel has no nu; leave it out, or set kernel to {shaped}")
    return kind(positive_number("nu", nu))


def _kind(name: str) -> Any:
    """Return the class of the kernel with this canonical name."""
    return import_module(f"{__name__}.{name.replace('-', '_')}").KERNEL


GAUSSIAN = find_kernel()
