"""This module gives the widths, nodes and weights of every named method and baseline.

A spherical-radial (sr) method puts directions on shells, whose radii come from `radial_rule`. The
end of its name says which directions: independent ones (mc), orthogonal ones (omc), orthogonal
ones with their negatives (somc), or those of Hadamard transforms (sorf). With okq, they are
weighted by kernel quadrature, and not equally. Each node gives two features, a cosine and a sine.
"""

from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from srff_dask.errors import (
    BASELINES,
    METHODS,
    MOST_FEATURES,
    PAPER_METHODS,
    SrffError,
    one_of,
    positive_number,
    whole_number,
)
from srff_dask.theory.quadrature.hadamard import HadamardNodes, hadamard_rule
from srff_dask.theory.quadrature.spherical_radial import (
    FEWEST_LINE_NODES,
    MAX_RADIAL_NODES,
    haar_bases,
    halton_points,
    harmonic_frame,
    kernel_quadrature_weights,
    line_rule,
    orthogonal_directions,
    radial_rule,
    symmetric_directions,
    uniform_directions,
)

Quadrature = tuple[np.ndarray, np.ndarray]
Nodes = tuple[np.ndarray | HadamardNodes, np.ndarray]

# Dense nodes may have this many entries. They take 34 GB, and every worker would hold a copy.
_MOST_NODE_VALUES = 2**32
# Kernel quadrature solves a dense system with one unknown for each direction: 512 MB here.
_MOST_WEIGHTED_DIRECTIONS = 8192
# More shells than this have weights that vanish in float32.
_MOST_DEFAULT_SHELLS = 32


def rff(rng: np.random.Generator, dim: int, count: int) -> Quadrature:
    """Return random Fourier features: independent normal nodes with equal weights."""
    return rng.standard_normal((count, dim)), np.full(count, 1 / count)


def orf(rng: np.random.Generator, dim: int, count: int) -> Quadrature:
    """Return orthogonal random features: orthogonal directions with radii drawn from χ_d."""
    directions = orthogonal_directions(rng, dim, count)
    return directions * np.sqrt(rng.chisquare(dim, (count, 1))), np.full(count, 1 / count)


def qmc(rng: np.random.Generator, dim: int, count: int) -> Quadrature:
    """Return quasi-Monte Carlo nodes: Halton's points mapped to the normal distribution."""
    from scipy.special import ndtri

    return ndtri(halton_points(rng, dim, count)), np.full(count, 1 / count)


def ssr(rng: np.random.Generator, dim: int, count: int) -> Quadrature:
    """Return rotated regular simplices, each with a radius ρ ~ χ_{d+2}, and a node at zero."""
    n_simplices = (count - 1) // (dim + 1)
    simplex = harmonic_frame(rng, dim, dim + 1)
    directions = (simplex @ haar_bases(rng, dim, n_simplices, dim)).reshape(-1, dim)
    squared_radii = np.repeat(rng.chisquare(dim + 2, n_simplices), dim + 1)
    weights = dim / ((dim + 1) * squared_radii * n_simplices)
    nodes = np.vstack([directions * np.sqrt(squared_radii)[:, None], np.zeros(dim)])
    return nodes, np.append(weights, 1 - weights.sum())


_BASELINE_RULES = {rule.__name__: rule for rule in (rff, orf, qmc, ssr)}


def default_radial_nodes(dim: int, n_nodes: int) -> int:
    """Return the paper's advice: two shells up to d = 8 if each holds a basis, else one.

    On a line the directions are exact, so nodes can only help as shells.
    """
    if dim == 1:
        return min(n_nodes, _MOST_DEFAULT_SHELLS)
    return 2 if dim <= 8 and n_nodes >= 2 * dim else 1


class Spectrum(Protocol):
    """A `Spectrum` is a kernel that places its own nodes, at any width."""

    name: ClassVar[str]
    methods: ClassVar[tuple[str, ...]]

    def quadrature(self, method: str, rng: np.random.Generator, dim: int, count: int) -> Nodes: ...


@dataclass(frozen=True)
class Method:
    """A `Method` is the name of a way to place nodes, with its options, all checked.

    Attributes:
        radial_nodes: the number of shells, or None to let `shells` choose.
        folded: in a somc method, each direction also stands for its negative, which gets no node.
        okq_bandwidth, okq_ridge: the settings of `kernel_quadrature_weights`.
        spectrum: the kernel that places the nodes, or None for the Gaussian.
    """

    name: str
    radial_nodes: int | None = None
    folded: bool = False
    okq_bandwidth: float = 1.0
    okq_ridge: float = 1e-5
    spectrum: Spectrum | None = None

    def __post_init__(self) -> None:
        one_of("method", self.name, METHODS)
        if (kernel := self.spectrum) and self.name not in kernel.methods:
            raise SrffError(
                f"{self.name} has no meaning for the spectrum of the {kernel.name} kernel; "
                f"leave method out, or use one of {', '.join(kernel.methods)}"
            )
        if kernel and self.radial_nodes is not None:
            raise SrffError(
                f"radial_nodes counts the shells of the Gaussian's radial rule, and has no meaning "
                f"for the {kernel.name} kernel; leave it out"
            )
        positive_number("okq_bandwidth", self.okq_bandwidth)
        positive_number("okq_ridge", self.okq_ridge)
        if self.radial_nodes is not None:
            whole_number("radial_nodes", self.radial_nodes, most=MAX_RADIAL_NODES)
            if self.name in BASELINES:
                raise SrffError(f"{self.name} has no radial rule; leave radial_nodes out")
        if self.folded and not self.name.endswith("somc"):
            raise SrffError(f"only sr-somc and sr-okq-somc can be folded; got {self.name}")

    def is_line(self, dim: int, n_nodes: int) -> bool:
        """Return whether `line_rule` replaces the shells and directions."""
        is_advised = self.name in PAPER_METHODS and self.radial_nodes is None and not self.spectrum
        return is_advised and dim == 1 and n_nodes >= FEWEST_LINE_NODES

    def shells(self, dim: int, n_nodes: int) -> int:
        """Return the number of shells, which is `radial_nodes` if that was given."""
        if self.radial_nodes is not None:
            return int(self.radial_nodes)
        if self.name in BASELINES or self.spectrum:
            return 1
        if self.is_line(dim, n_nodes):
            return n_nodes
        advised = default_radial_nodes(dim, max(1, n_nodes // 2) if self._paired else n_nodes)
        return 1 if self.name == "sr-sorf" and n_nodes % advised else advised

    def takes(self, dim: int, n_nodes: int) -> bool:
        """Return whether the method can build a rule of exactly this many nodes."""
        shells = self.shells(dim, n_nodes)
        if self.name == "ssr":
            return n_nodes > 1 and (n_nodes - 1) % (dim + 1) == 0
        if self.name.endswith("somc") and not self.is_line(dim, n_nodes):
            return n_nodes % (shells * dim * (2 if self._paired else 1)) == 0
        if self.name == "sr-sorf":
            return n_nodes % shells == 0
        return n_nodes >= shells

    def nearest_widths(self, dim: int, n_features: int) -> list[int]:
        """Return the valid width at or below `n_features`, if any, and the next one above."""
        below, above = n_features // 2, n_features // 2 + 1
        while below and not self.takes(dim, below):
            below -= 1
        while not self.takes(dim, above):
            above += 1
        return [2 * count for count in (below, above) if count]

    def nearest_width(self, dim: int, n_features: int) -> int:
        return min(self.nearest_widths(dim, n_features), key=lambda width: abs(width - n_features))

    def check_width(self, dim: int, n_features: int) -> None:
        """Refuse an `n_features` that the method cannot give exactly, or that is too large."""
        whole_number("n_features", n_features, most=MOST_FEATURES)
        if self.name != "sr-sorf" and n_features // 2 * dim > _MOST_NODE_VALUES:
            raise SrffError(
                f"the nodes of {n_features:,} features of {dim:,} columns would take "
                f"{4e-9 * n_features * dim:,.0f} GB; lower n_features, or use the method sr-sorf"
            )
        self.check_fill(dim, n_features)

    def check_fill(self, dim: int, n_features: int) -> None:
        """Check a width as `check_width` does, but without its limits on the size of the nodes."""
        whole_number("n_features", n_features)
        if n_features % 2 or not self.takes(dim, n_features // 2):
            cause = (
                "columns come in cosine and sine pairs"
                if n_features % 2
                else f"{self.name} cannot fill that width in {dim} dimensions"
            )
            widths = " or ".join(map(str, self.nearest_widths(dim, n_features)))
            raise SrffError(f"n_features is {n_features}, but {cause}; use {widths}")
        n_directions = n_features // 2 // self.shells(dim, n_features // 2)
        if "okq" in self.name and n_directions > _MOST_WEIGHTED_DIRECTIONS:
            raise SrffError(
                f"{self.name} can weigh at most {_MOST_WEIGHTED_DIRECTIONS:,} directions, not "
                f"{n_directions:,}; lower n_features, raise radial_nodes or use sr-omc"
            )

    def build(self, dim: int, n_nodes: int, seed: int) -> Nodes:
        """Return nodes of shape (n_nodes, dim) and their weights. `takes` must allow the count."""
        if self.spectrum:
            return self.spectrum.quadrature(self.name, np.random.default_rng(seed), dim, n_nodes)
        if self.name in BASELINES:
            return _BASELINE_RULES[self.name](np.random.default_rng(seed), dim, n_nodes)
        if self.is_line(dim, n_nodes):
            radii, shares = line_rule(n_nodes)
            return radii[:, None], shares
        shells = self.shells(dim, n_nodes)
        if self.name == "sr-sorf":
            return hadamard_rule(np.random.default_rng(seed), dim, n_nodes, shells)
        # Where the nodes do not divide evenly, the inner shells get one direction more.
        counts = [n_nodes // shells + (shell < n_nodes % shells) for shell in range(shells)]
        spheres = {count: self._sphere(dim, count, seed) for count in set(counts)}
        radii, shell_weights = radial_rule(dim, shells)
        nodes = [r * spheres[count][0] for r, count in zip(radii, counts, strict=True)]
        weights = [a * spheres[count][1] for a, count in zip(shell_weights, counts, strict=True)]
        return np.vstack(nodes), np.concatenate(weights)

    @property
    def _paired(self) -> bool:
        """Return whether each direction comes with its negative."""
        return self.name.endswith("somc") and not self.folded

    def _sphere(self, dim: int, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Return `count` directions on the unit sphere, and their weights."""
        rng = np.random.default_rng(seed)
        if self._paired:
            directions = symmetric_directions(rng, dim, count)
        elif self.name.endswith("omc"):
            directions = orthogonal_directions(rng, dim, count)
        else:
            directions = uniform_directions(rng, dim, count)
        if "okq" not in self.name:
            return directions, np.full(count, 1 / count)
        return directions, kernel_quadrature_weights(
            directions, self.okq_bandwidth, self.okq_ridge, self.folded
        )
