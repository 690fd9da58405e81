"""This module defines the package's errors, its options' allowed values, and argument checks.

The command line's help imports this module, so it loads no NumPy.
"""

import math
import numbers
import sys
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType
from typing import Any

# `theory.quadrature.methods` explains these names.
PAPER_METHODS = ("sr-mc", "sr-omc", "sr-somc", "sr-okq-mc", "sr-okq-omc", "sr-okq-somc")
BASELINES = ("rff", "orf", "qmc", "ssr")
METHODS = (*PAPER_METHODS, "sr-sorf", *BASELINES)
FIT_METHODS = ("auto", *METHODS, "pca", "dense")
# Each has a module in `theory/kernels/`.
KERNELS = ("gaussian", "matern", "rational-quadratic", "laplacian")
KERNEL_ALIASES = {"rbf": "gaussian"}
# At this width, a single row of float64 features fills a chunk of about 8 MB.
MOST_FEATURES = 2**20
COMPARED_METHODS = ("tuned", *METHODS, "pca")
LEARNING = ("auto", "scales", "nodes")
TASKS = ("regression", "classification", "counts")
EFFORTS = ("none", "quick", "normal", "thorough")
# `tell` skips the stack frames of modules whose names start with one of these.
_OWN_FRAMES = "srff_dask.", "contextlib"


class SrffError(ValueError):
    """This error is a fault that the user can mend. Its message names the cause and the remedy."""


class SrffWarning(UserWarning):
    """This warning says that the work goes on, but its result may not be what the user wants."""


class BadRowError(SrffError):
    """This error means that a row of the input holds a value that has no features."""

    # This is the row's number in the whole input, where that is known.
    row: int | None = None


def tell(note: str) -> None:
    """Issue an `SrffWarning`, attributed to the user's line that called this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_OWN_FRAMES):
        frame, level = frame.f_back, level + 1
    warnings.warn(note, SrffWarning, stacklevel=level)


@contextmanager
def muted(pattern: str) -> Iterator[None]:
    """Hide each `SrffWarning` whose message starts with this regular expression."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", pattern, SrffWarning)
        yield


@contextmanager
def prefixed(where: str) -> Iterator[None]:
    """Start the message of any `SrffError` with these words, which say where the fault lies."""
    try:
        yield
    except SrffError as error:
        raise type(error)(f"{where}: {error}") from None


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or raise an error that names the extra to install.

    `purpose` starts that message, and says what needs the module, such as "--plot".
    """
    try:
        return import_module(module)
    except ImportError as error:
        raise SrffError(
            f"{purpose} needs {module.partition('.')[0]}, which is not installed; "
            f"install srff-dask with its '{extra}' extra (in a clone: pip install '.[{extra}]')"
        ) from error


def whole_number(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    """Return the argument called `name` as an int. Both bounds are inclusive; a bool is refused."""
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not is_whole or value < least or (most is not None and value > most):
        allowed = f"of at least {least}" if most is None else f"from {least} to {most:,}"
        raise SrffError(f"{name} must be a whole number {allowed}; got {value!r}")
    return int(value)


def positive_number(name: str, value: Any) -> float:
    """Return the argument called `name` as a positive, finite float. It may be a 0-D array."""
    if getattr(value, "shape", None) == () and hasattr(value, "item"):
        value = value.item()
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_real or not 0 < value < math.inf:
        raise SrffError(f"{name} must be a positive, finite number; got {value!r}")
    return float(value)


def truth_value(name: str, value: Any) -> bool:
    """Return the argument called `name` as a bool. It must be one of Python's or of NumPy's."""
    if type(value).__name__ not in ("bool", "bool_"):  # By name, to avoid importing NumPy.
        raise SrffError(f"{name} must be True or False; got {value!r}")
    return bool(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise SrffError(f"{name} must be one of {', '.join(choices)}; got {value!r}")
    return value


def check_format_version(what: str, found: Any, known: int) -> None:
    """Refuse a saved `what` whose format version is newer than `known`, or is no integer."""
    if not isinstance(found, int) or found > known:
        raise SrffError(
            f"{what} has format version {found!r}, newer than the {known} that this release "
            "reads; upgrade srff-dask"
        )
