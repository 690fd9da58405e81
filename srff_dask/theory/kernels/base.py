"""This module defines a kernel of bandwidth 1, and the tables that replace slow formulas.

A kernel is a function of the separation s = Σ |δ_j|^power of two rows, δ = (x − y) / (σ · scale),
and it is the mean of cos⟨ω, δ⟩ over its spectrum.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np

from srff_dask.theory.quadrature.hadamard import HadamardNodes, hadamard_frames
from srff_dask.theory.quadrature.methods import Method, Nodes
from srff_dask.theory.quadrature.spherical_radial import (
    even_directions,
    orthogonal_directions,
    uniform_directions,
)

# Exponents are clipped from below to this, by the float's size in bytes. Products of smaller
# values would be subnormal, and so very slow.
LOWEST_EXPONENT = {4: -40.0, 8: -150.0}

# A table cuts each doubling of the separation into 2⁵ pieces, by the first 5 of a float64's 52
# mantissa bits. The remaining bits give the position within the piece.
PLACE_BITS = 52 - 5
# Each piece is a polynomial with this many coefficients, which is good to about 1e-13.
TERMS = 6
# A table may start and end at these powers of two, which span the normal float64 numbers.
_EXPONENTS = np.arange(-1022, 1023)
# A table starts where the kernel has fallen this far below 1.
_FLAT_NEAR = 1e-14
# It ends where the kernel has fallen to this value.
_FLAT_FAR = 1e-18

# Up to this dimension, evenly spread directions are more accurate than orthogonal ones.
_MOST_EVEN_DIM = 4
_DIRECTIONS = {"sr-mc": uniform_directions, "sr-omc": orthogonal_directions, "qmc": even_directions}
# The precision τ is capped at about this. Such a node tells apart only rows within 1e-6 σ.
_HIGHEST_PRECISION = 1e12
# `mixture` takes quantiles of τ between the normal scores ± this, which leaves 3e-5 in each tail.
_MOST_NORMAL_SCORE = 4.0
# The distribution of the radius is estimated from at least this many pairs of τ and χ².
_SORTED_RADII = 2**14
# The pairs' quantile levels form a lattice with this step, which covers the unit square evenly.
_GOLDEN = (5**0.5 - 1) / 2
# Strata are this many times as dense at the smallest radii as at the largest. A lower value would
# hurt narrow kernels.
_SPARSEST = 0.2
# `_OffsetKernel` reweights the distribution of τ in this many strata of equal probability.
_OFFSET_STRATA = 4096


def decayed(values: np.ndarray, rate: float) -> np.ndarray:
    """Return exp(−rate · values), in a new array of the same dtype."""
    exponents = values * -rate
    np.clip(exponents, LOWEST_EXPONENT[exponents.itemsize], 0.0, out=exponents)
    return np.exp(exponents, out=exponents)


@dataclass(frozen=True, eq=False)
class PolynomialTable:
    """This table holds a kernel as polynomials, on pieces that shrink towards a cusp at zero.

    Each doubling of the separation is cut into equal pieces, so the leading bits of a float64 are
    the number of its piece. Row i of `coefficients` is the polynomial of piece `first` + i, in
    rising powers of the position within the piece, which runs from −½ to ½. The first row is the
    constant 1 and serves all smaller separations. The last is 0, and serves those from `reach` on.
    """

    first: int
    coefficients: np.ndarray
    reach: float

    def value(self, separations: np.ndarray) -> np.ndarray:
        rows, places, _ = self._locate(separations)
        return _horner(self.coefficients.T, rows, places).astype(separations.dtype, copy=False)

    def slope(self, separations: np.ndarray) -> np.ndarray:
        rows, places, pieces = self._locate(separations)
        slopes = _horner((self.coefficients[:, 1:] * np.arange(1, TERMS)).T, rows, places)
        slopes /= _start(pieces + 1) - _start(pieces)
        return np.maximum(slopes, np.finfo(separations.dtype).min).astype(separations.dtype)

    def _locate(self, separations: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each separation's row in the table, its position in that piece, and the piece."""
        bits = np.asarray(separations, dtype=np.float64).view(np.int64)
        pieces = np.clip(bits >> PLACE_BITS, self.first, self.first + len(self.coefficients) - 1)
        places = (bits & (2**PLACE_BITS - 1)) * 2.0**-PLACE_BITS - 0.5
        return pieces - self.first, places, pieces


def tabulate(formula: Callable[[np.ndarray], np.ndarray]) -> PolynomialTable:
    """Return the table of a formula that falls from 1 to 0, interpolated at Chebyshev points."""
    corners = np.ldexp(1.0, _EXPONENTS)
    values = formula(corners)
    near = max(int(np.argmax(values < 1 - _FLAT_NEAR)) - 1, 0)
    far = int(np.clip(np.count_nonzero(values > _FLAT_FAR), near + 1, len(corners) - 1))
    pieces = np.arange(*(corners[[near, far]].view(np.int64) >> PLACE_BITS))
    places = np.cos(np.pi * (np.arange(TERMS) + 0.5) / TERMS) / 2
    starts, ends = _start(pieces)[:, None], _start(pieces + 1)[:, None]
    samples = formula(starts + (ends - starts) * (places + 0.5))
    coefficients = np.zeros((len(pieces) + 2, TERMS))
    coefficients[0, 0] = 1.0
    coefficients[1:-1] = np.linalg.solve(np.vander(places, increasing=True), samples.T).T
    return PolynomialTable(int(pieces[0]) - 1, coefficients, float(corners[far]))


def _start(pieces: np.ndarray) -> np.ndarray:
    """Return the separation at which each piece begins."""
    return (pieces << PLACE_BITS).view(np.float64)


def _horner(by_power: np.ndarray, rows: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return Σ_k by_power[k, rows] · places^k, by Horner's scheme."""
    total = by_power[-1].take(rows)
    for coefficients in by_power[-2::-1]:
        total *= places
        total += coefficients.take(rows)
    return total


@dataclass(frozen=True)
class Kernel(ABC):
    """A `Kernel` has values and a spectrum. Arrays of float32 or float64 keep their dtype.

    Attributes:
        power: 2 if the separation is the squared Euclidean distance, 1 if it is the L1 distance.
        decay: c, if κ = exp(−c·s). Compiled loops then need no table.
        is_smooth: the slope is small at zero, so close rows need no exact subtraction.
        methods: the methods of `make_rule` that suit this kernel, the usual one first.
    """

    name: ClassVar[str]
    methods: ClassVar[tuple[str, ...]]
    default_nu: ClassVar[float | None] = None
    power: ClassVar[int] = 2
    decay: ClassVar[float | None] = None
    is_smooth: ClassVar[bool] = False

    nu: float | None = None

    @abstractmethod
    def value(self, separations: np.ndarray) -> np.ndarray:
        """Return κ at these separations, in a new array."""

    def slope(self, separations: np.ndarray) -> np.ndarray:
        """Return dκ/ds in a new array. It is finite everywhere, also at a cusp."""
        return self.table.slope(separations)

    @abstractmethod
    def draw(self, rng: np.random.Generator, dim: int, count: int) -> np.ndarray:
        """Return independent nodes from the spectrum, with shape (count, dim)."""

    def draw_variance(self, separations: np.ndarray) -> np.ndarray:
        """Return Var cos⟨ω, δ⟩ = (1 + κ(2δ))/2 − κ(δ)²."""
        doubled = self.value(2**self.power * separations)
        return np.maximum((1 + doubled) / 2 - self.value(separations) ** 2, 0)

    @abstractmethod
    def quadrature(self, method: str, rng: np.random.Generator, dim: int, count: int) -> Nodes:
        """Return the nodes and weights of one of `methods`. `Method.build` calls this."""

    def default_method(self, dim: int) -> str:
        """Return the name of the most accurate method that needs no data."""
        return self.methods[0]

    def method(
        self, name: str | None = None, radial_nodes: int | None = None, **options: Any
    ) -> Method:
        """Return the checked method of this name, by default the first of `methods`."""
        return Method(
            self.methods[0] if name is None else name, radial_nodes, spectrum=self, **options
        )

    def beyond(self, offset: float) -> "Kernel":
        """Return the kernel κ(s + offset) / κ(offset), which for an exponential is κ itself."""
        return self

    @property
    def table(self) -> PolynomialTable:
        return _table(self)

    def gamma(self, sigma: float) -> float:
        """Return scikit-learn's γ = 1 / (power · σ^power) for this bandwidth."""
        return 1 / self.power / sigma**self.power

    def sigma(self, gamma: float) -> float:
        """Return the bandwidth σ for scikit-learn's γ."""
        return self.distance(1 / self.power / gamma)

    def distance(self, separation: float) -> float:
        """Return the distance of two rows at this separation."""
        return math.sqrt(separation) if self.power == 2 else float(separation)

    def __str__(self) -> str:
        return f"{self.name} kernel" + ("" if self.nu is None else f" (nu = {self.nu:g})")


class RadialKernel(Kernel):
    """A radial kernel is a Gaussian mixture, κ = E exp(−τs/2), with spectrum √τ · N(0, I)."""

    methods: ClassVar[tuple[str, ...]] = "sr-omc", "sr-mc", "sr-sorf", "rff", "orf", "qmc"

    @abstractmethod
    def precisions(self, levels: np.ndarray) -> np.ndarray:
        """Return the quantiles of the precision τ, for levels between 0 and 1."""

    def mixture(self, count: int = 24) -> tuple[np.ndarray, np.ndarray]:
        """Return at most `count` precisions τ and their shares, with κ ≈ Σ share · exp(−τs/2)."""
        from scipy.special import ndtr

        values = np.unique(
            self._capped_precisions(
                ndtr(np.linspace(-_MOST_NORMAL_SCORE, _MOST_NORMAL_SCORE, count))
            )
        )
        if len(values) == 1:
            return values, np.ones(1)
        from scipy.optimize import nnls  # It is slow to import, and the Gaussian does not need it.

        separations = np.geomspace(1e-12, 1e12, 500)
        gaussians = np.exp(-0.5 * np.outer(separations, values))
        shares = nnls(gaussians, self.value(separations), maxiter=100 * count)[0]
        return values[shares > 0], shares[shares > 0] / shares.sum()

    def beyond(self, offset: float) -> Kernel:
        return self if self.decay else _OffsetKernel(kernel=self, offset=offset)

    def default_method(self, dim: int) -> str:
        return "qmc" if dim <= _MOST_EVEN_DIM else "sr-omc"

    def draw(self, rng: np.random.Generator, dim: int, count: int) -> np.ndarray:
        return rng.standard_normal((count, dim)) * np.sqrt(
            self._capped_precisions(rng.random((count, 1)))
        )

    def quadrature(self, method: str, rng: np.random.Generator, dim: int, count: int) -> Nodes:
        equal = np.full(count, 1 / count)
        if method == "rff":
            return self.draw(rng, dim, count), equal
        if method == "orf":
            radii = np.sqrt(rng.chisquare(dim, count) * self._capped_precisions(rng.random(count)))
            return orthogonal_directions(rng, dim, count) * radii[:, None], equal
        if method == "sr-sorf":
            # A padded row lives in its frame's dimension, so the radii are those of that dimension.
            sizes, flips = hadamard_frames(rng, dim, count)
            radii, weights = self._stratified_radii(int(sizes[0]), count)
            radii *= np.sqrt(np.repeat(sizes, sizes)[:count] / sizes[0])
            return HadamardNodes(dim, sizes, flips, radii[None]), weights
        radii, weights = self._stratified_radii(dim, count)
        return _DIRECTIONS[method](rng, dim, count) * radii[:, None], weights

    def _stratified_radii(self, dim: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Cut the distribution of the radius √(τχ²_d) into `count` strata, one for each node.

        Return each stratum's median radius and its probability. The radii are sorted, so the
        vectors of one orthogonal basis get nearly equal ones. The cosine of a node of small radius
        varies little with its direction, so small radii get wider strata, except in one dimension.
        """
        from scipy.special import gammaincinv

        size = max(_SORTED_RADII, 2 * count)
        middles = np.arange(size) + 0.5
        squares = 2 * gammaincinv(dim / 2, middles * _GOLDEN % 1)
        squares = np.sort(squares * self._capped_precisions(middles / size))
        # `density` is the relative number of strata for each unit of probability.
        density = (squares + (_SPARSEST if dim > 1 else 1) * dim) / (squares + dim)
        totals = np.append(0, np.cumsum(density))
        edges = np.interp(np.linspace(0, totals[-1], count + 1), totals, np.arange(size + 1))
        medians = np.interp((edges[:-1] + edges[1:]) / 2, middles, squares)
        return np.sqrt(medians), np.diff(edges) / size

    def _capped_precisions(self, levels: np.ndarray) -> np.ndarray:
        """Return the quantiles of the precision, capped at about `_HIGHEST_PRECISION`."""
        # The cap varies with the level. With equal radii, the approximate kernel in one dimension
        # would be periodic.
        return np.minimum(self.precisions(levels), _HIGHEST_PRECISION * (1 + levels))


@dataclass(frozen=True)
class _OffsetKernel(RadialKernel):
    """This kernel is κ(s + offset) / κ(offset), which reweights each τ by exp(−τ · offset / 2)."""

    name = "offset"

    kernel: RadialKernel = field(kw_only=True)
    offset: float = field(kw_only=True)

    def value(self, separations: np.ndarray) -> np.ndarray:
        floor = self.kernel.value(np.array([self.offset]))[0]
        return self.kernel.value(separations + self.offset) / separations.dtype.type(floor)

    def precisions(self, levels: np.ndarray) -> np.ndarray:
        edges = np.linspace(0, 1, _OFFSET_STRATA + 1)
        precisions = self.kernel._capped_precisions((edges[:-1] + edges[1:]) / 2)
        totals = np.append(0, np.cumsum(decayed(precisions - precisions[0], self.offset / 2)))
        return self.kernel.precisions(np.interp(levels * totals[-1], totals, edges))


@lru_cache(maxsize=16)
def _table(kernel: Kernel) -> PolynomialTable:
    return tabulate(kernel.value)
