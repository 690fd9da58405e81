"""This module checks the options of `fit_rule` before any row is read."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from srff_dask.errors import (
    EFFORTS,
    FIT_METHODS,
    METHODS,
    MOST_FEATURES,
    SrffError,
    one_of,
    positive_number,
    truth_value,
    whole_number,
)
from srff_dask.rules.construction import bandwidth
from srff_dask.theory.kernels import Kernel, find_kernel
from srff_dask.theory.quadrature.methods import Method

_DEFAULT_WIDTH = 1024
# Format 1 of a saved rule did not have these options.
_NEWER_OPTIONS = "kernel", "nu", "missing", "categorical", "prepare"
# A compact rule has this many columns by default.
_DEFAULT_COMPACT = 128
# It comes from decomposing the Gram matrix of a rule several times as wide, so its width is
# limited: in a search for a target error, and when it is asked for.
_MOST_SEARCHED_COMPACT, _MOST_COMPACT = 1024, 4096
# The search for a target stops before the nodes pass 1 GB.
_MOST_SEARCHED_VALUES = 2**27


@dataclass(frozen=True)
class FitRequest:
    """A `FitRequest` holds the options that were asked for. A fitted rule keeps them."""

    n_features: int | None
    sigma: float | str | None
    gamma: float | str | None = None
    standardize: bool = False
    method: str = "auto"
    seed: int = 0
    target_error: float | None = None
    max_features: int = 16384
    radial_nodes: int | None = None
    effort: str = "normal"
    kernel: str = "gaussian"
    nu: float | None = None
    missing: str | None = None
    categorical: Any = None
    prepare: bool = False

    def __post_init__(self) -> None:
        if self.n_features is not None and self.target_error is not None:
            raise SrffError("n_features and target_error both set the width; give only one")
        if not isinstance(self.standardize, bool | np.bool_):
            raise SrffError(
                f"standardize must be True or False; got {self.standardize!r}; "
                "pass a scale for each column as length_scale"
            )
        formula = find_kernel(self.kernel, self.nu)
        plain: dict[str, Any] = {
            "kernel": formula.name,
            "nu": formula.nu,
            "sigma": _number_or_word("sigma", self.sigma, "median"),
            "gamma": _number_or_word("gamma", self.gamma, "scale"),
            "standardize": bool(self.standardize),
            "prepare": truth_value("prepare", self.prepare),
            "method": one_of("method", self.method, FIT_METHODS),
            "seed": whole_number("seed", self.seed, least=0),
            "max_features": whole_number("max_features", self.max_features, least=2),
            "effort": one_of("effort", self.effort, EFFORTS),
        }
        for name in ("n_features", "radial_nodes"):
            if getattr(self, name) is not None:
                plain[name] = whole_number(name, getattr(self, name), most=MOST_FEATURES)
        if self.target_error is not None:
            plain["target_error"] = positive_number("target_error", self.target_error)
        if isinstance(self.categorical, Iterable) and not isinstance(self.categorical, str):
            plain["categorical"] = list(self.categorical)
        vars(self).update(plain)
        # A word counts as 1 here, so that only a clash or a number out of range is refused.
        sigma, gamma = (1 if isinstance(v, str) else v for v in (self.sigma, self.gamma))
        bandwidth(sigma, gamma, formula)
        _ = self.recipe
        if self.method == "pca" and self.n_features:
            check_compact_width(self.n_features)

    @property
    def formula(self) -> Kernel:
        return find_kernel(self.kernel, self.nu)

    @property
    def settings(self) -> dict[str, Any]:
        """Return the options as JSON values. Those newer than format 1 are left out at defaults."""
        settings = {
            option.name: getattr(self, option.name)
            for option in fields(self)
            if option.name not in _NEWER_OPTIONS or getattr(self, option.name) != option.default
        }
        if (labels := self.categorical) is not None:
            settings["categorical"] = [*map(str, labels)] if type(labels) is list else str(labels)
        return settings

    @property
    def recipe(self) -> Method:
        """Return the method that decides which widths are valid."""
        name = self.method if self.method in METHODS else None
        return self.formula.method(name, self.radial_nodes)

    def width(self, dim: int) -> int:
        """Return the number of output columns, or the most that a search for a target may try."""
        width = self.n_features
        if self.method == "pca":
            searched = min(self.max_features, _MOST_SEARCHED_COMPACT)
            return searched if self.target_error else width or _DEFAULT_COMPACT
        if self.target_error is not None:
            most = min(self.max_features, MOST_FEATURES, max(2, 2 * _MOST_SEARCHED_VALUES // dim))
            width = self.recipe.nearest_widths(dim, most)[0]
            if width > self.max_features:
                raise SrffError(
                    f"max_features is {self.max_features}, but {self.recipe.name} needs at least "
                    f"{width} columns in {dim} dimensions; raise it"
                )
        elif width is None:
            width = self.recipe.nearest_width(dim, _DEFAULT_WIDTH)
        self.recipe.check_width(dim, width)
        return width


def check_compact_width(width: int) -> None:
    if width > _MOST_COMPACT:
        raise SrffError(
            f"a compact rule comes from a wider one, so the method pca keeps at most "
            f"{_MOST_COMPACT:,} columns, not {width:,}; ask for fewer, or for a tuned rule"
        )


def _number_or_word(name: str, value: Any, word: str) -> float | str | None:
    if not isinstance(value, str):
        return None if value is None else positive_number(name, value)
    if value != word:
        raise SrffError(f"{name} must be a positive number or {word!r}; got {value!r}")
    return word


def checked_length_scale(length_scale: Any, dim: int, standardize: bool) -> np.ndarray | None:
    if length_scale is None:
        return None
    if standardize:
        raise SrffError("standardize and length_scale both scale the columns; give only one")
    try:
        scale = np.array(length_scale, dtype=np.float64)
    except (TypeError, ValueError):
        raise SrffError(f"length_scale must hold numbers; got {length_scale!r}") from None
    if scale.shape not in ((), (dim,)):
        raise SrffError(
            f"length_scale must hold one number for each of the {dim} columns; "
            f"got shape {scale.shape}"
        )
    if not np.all((scale > 0) & np.isfinite(scale)):
        raise SrffError("every length_scale must be a positive, finite number")
    return np.broadcast_to(scale, dim).copy()
