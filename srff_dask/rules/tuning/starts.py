"""This module builds the untuned rules that tuning starts from, and chooses among them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from srff_dask.compute.categories import CategoryPhases
from srff_dask.errors import BASELINES, METHODS
from srff_dask.io.blocks import Block
from srff_dask.rules.request import FitRequest
from srff_dask.rules.tuning.probe import Measurement, Probe, features_of, node_parts, phases_of
from srff_dask.theory.kernels import GAUSSIAN, Kernel
from srff_dask.theory.quadrature.hadamard import HadamardNodes
from srff_dask.theory.quadrature.methods import Method, Nodes, Quadrature

# Shell counts are tried in this order, until one is this much worse than the best so far.
_SHELL_COUNTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
_HOPELESS = 1.15
# From this many columns on, Hadamard rotations transform clearly faster than a dense product.
HADAMARD_DIM = 256
# From here on they are also as accurate as Haar's, whose QR would take most of a quick fit.
_ONLY_HADAMARD_DIM = 1024
# With this many columns to a node, independent directions are as good as orthogonal already.
_COLUMNS_FOR_INDEPENDENCE = 32
# Kernel quadrature solves a dense system, and helps only where directions crowd the sphere.
_MOST_WEIGHTED_NODES = 1024
_MOST_WEIGHTED_DIM = 16
# Up to here, evenly spread points may beat orthogonal ones at any width.
_MOST_EVEN_DIM = 8
# More random values than this are kept in float32, since they are most of a fit's memory.
_MOST_FLOAT64_VALUES = 2**23

# A comb's period exceeds the column's span by this share, which the sample may have missed, plus
# this many σ, over which the kernel falls to zero.
_MARGIN_SHARE, _MARGIN = 0.03, 8.0
# A comb's nodes are proportional to sinh(t), for even steps of t up to this. With evenly spaced
# nodes, the approximate kernel would return to its full height after one period.
_BEND = 0.6
# A comb covers at least this many σ for each node, as the Gaussian's own rule for one column does.
_SHORT_RANGE = 0.5
# A comb whose highest frequency is below this misses too much of any spectrum.
_LOWEST_END = 1.0
# The spectrum is the Fourier transform of the kernel at this step, over at least this distance.
_STEP, _LEAST_DISTANCE = 0.05, 1000.0
# No weight is less than this share of the largest, so all are positive.
_LIGHTEST_SHARE = 1e-13


@dataclass(frozen=True, eq=False)
class Candidate:
    """A `Candidate` is a rule for the kernel of bandwidth 1, with its error on some probe."""

    method: str
    stored_nodes: np.ndarray | HadamardNodes
    weights: np.ndarray
    found: Measurement
    projection: np.ndarray | None = None
    categories: CategoryPhases | None = None

    @cached_property
    def nodes(self) -> np.ndarray:
        return _dense(self.stored_nodes)

    def features(self, points: Block) -> np.ndarray:
        """Return the cosines and sines of these rows, before any projection."""
        return features_of(phases_of(points, self.nodes, self.categories), self.weights)


def untuned_rules(request: FitRequest, n_nodes: int, probe: Probe) -> list[Candidate]:
    """Return each method that may win, at its best number of shells, the most accurate first."""
    kernel = probe.kernel
    if request.method in METHODS:
        names = [request.method]
    elif request.radial_nodes is None:
        names = _contenders(probe.dim, n_nodes, probe.is_sparse)
        names = [name for name in names if name in kernel.methods] or [kernel.methods[0]]
    else:
        names = ["sr-omc"]
    rules = (_at_best_shells(name, request, n_nodes, probe) for name in names)
    return sorted(filter(None, rules), key=lambda rule: rule.found.risk)


def _at_best_shells(name: str, request: FitRequest, n_nodes: int, probe: Probe) -> Candidate | None:
    """Return the method's rule at its best number of shells, or None if no number is valid.

    A rule with a weight that is not positive counts only if the user named the method.
    """
    best = None
    for recipe in _recipes(name, request, probe, n_nodes):
        nodes, weights = _built(recipe, request, probe, n_nodes)
        if request.method not in METHODS and weights.min() <= 0:
            continue
        rule = Candidate(name, nodes, weights, probe.measure(_dense(nodes), weights))
        if best is None or rule.found.risk < best.found.risk:
            best = rule
        elif rule.found.risk > _HOPELESS * best.found.risk:
            break
    return best


def _built(recipe: Method, request: FitRequest, probe: Probe, n_nodes: int) -> Nodes:
    """Return the recipe's nodes and weights, but draw a huge rff start in parts, in float32."""
    dim = probe.dim
    if request.method in METHODS or recipe.name != "rff" or dim * n_nodes <= _MOST_FLOAT64_VALUES:
        return recipe.build(dim, n_nodes, request.seed)
    nodes, rng = np.empty((n_nodes, dim), np.float32), np.random.default_rng(request.seed)
    for part in node_parts(n_nodes, dim):
        nodes[part] = probe.kernel.draw(rng, dim, len(nodes[part]))
    return nodes, np.full(n_nodes, 1 / n_nodes)


def _dense(nodes: np.ndarray | HadamardNodes) -> np.ndarray:
    return nodes.dense() if isinstance(nodes, HadamardNodes) else nodes


def _contenders(dim: int, n_nodes: int, sparse: bool) -> list[str]:
    """Return the methods that may be the most accurate at this dimension and width."""
    if dim >= _ONLY_HADAMARD_DIM and not sparse:
        return ["sr-sorf"]
    if dim >= max(_ONLY_HADAMARD_DIM, _COLUMNS_FOR_INDEPENDENCE * n_nodes):
        return ["rff"]
    if dim == 1:
        return ["sr-omc", "qmc"]
    if dim >= HADAMARD_DIM:
        return ["sr-omc"] if sparse else ["sr-omc", "sr-sorf"]
    if dim <= _MOST_WEIGHTED_DIM and n_nodes <= _MOST_WEIGHTED_NODES:
        return ["sr-omc", "sr-okq-omc", "orf", "qmc"]
    return ["sr-omc", "orf", "qmc"] if dim <= _MOST_EVEN_DIM else ["sr-omc", "orf"]


def _recipes(name: str, request: FitRequest, probe: Probe, n_nodes: int) -> Iterator[Method]:
    """Yield the method with each number of shells that is worth trying."""
    advised, dim = probe.kernel.method(name, request.radial_nodes), probe.dim
    if name in BASELINES or request.radial_nodes is not None or probe.kernel != GAUSSIAN:
        recipes = [advised]
    else:
        # A shell with less than a basis is not exact even for quadratics.
        counts = {count for count in _SHELL_COUNTS if count * dim <= n_nodes}
        recipes = [Method(name, count) for count in sorted({1, *counts})]
        if dim == 1 or ("okq" in name and n_nodes > 8 * _MOST_WEIGHTED_NODES):
            recipes = [advised]
    return (recipe for recipe in recipes if recipe.takes(dim, n_nodes))


def covering_rule(kernel: Kernel, span: float, n_nodes: int) -> Quadrature | None:
    """Return a comb of nodes for one column that spans this many σ, or None if it cannot help.

    A comb is a set of almost evenly spaced frequencies, weighted by the spectral density. Nodes h
    apart give the kernel exactly up to a distance of 2π/h, but for the part of the spectrum beyond
    the last of them. Descent cannot find a comb from a random start.
    """
    is_short = span < _SHORT_RANGE * n_nodes
    period = max(span, _SHORT_RANGE * n_nodes) * (1 + _MARGIN_SHARE) + _MARGIN
    steps = (np.arange(n_nodes) + 0.5) * (_BEND / n_nodes)
    stretch = 2 * math.pi / period / math.cosh(_BEND)
    nodes = np.sinh(steps) * (stretch * n_nodes / _BEND)
    if (is_short and kernel == GAUSSIAN) or nodes[-1] < _LOWEST_END:
        return None
    distances = np.arange(0, max(2 * period, _LEAST_DISTANCE), _STEP)
    density = np.fft.hfft(kernel.value(distances**kernel.power)) * (_STEP / math.pi)
    frequencies = np.arange(len(distances)) * (math.pi / distances[-1])
    weights = np.interp(nodes, frequencies, density[: len(distances)]) * stretch * np.cosh(steps)
    weights = np.maximum(weights, _LIGHTEST_SHARE * weights.max())
    return nodes[:, None], weights / weights.sum() if kernel == GAUSSIAN else weights
