"""The untuned rules, and the choice among them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from srff_dask.fitting.probe import Probe
from srff_dask.fitting.request import Request
from srff_dask.names import BASELINES
from srff_dask.quadrature.hadamard import HadamardNodes
from srff_dask.quadrature.methods import Method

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


@dataclass(frozen=True, eq=False)
class Candidate:
    method: str
    shells: int | None
    stored_nodes: np.ndarray | HadamardNodes
    weights: np.ndarray

    @cached_property
    def nodes(self) -> np.ndarray:
        nodes = self.stored_nodes
        return nodes.dense() if isinstance(nodes, HadamardNodes) else nodes


def untuned_rules(
    request: Request, dim: int, n_nodes: int, sparse: bool, probe: Probe
) -> list[Candidate]:
    """Each method that may win, at its best number of shells; the most accurate comes first."""
    names = [request.method] if request.method != "auto" else _contenders(dim, n_nodes, sparse)
    if request.radial_nodes is not None:
        names = [name for name in names if name not in BASELINES] or ["sr-mc"]
        if not any(Method(name, request.radial_nodes).takes(dim, n_nodes) for name in names):
            names = ["sr-omc"]
    scored = []
    for name in names:
        best: tuple[float, Candidate] | None = None
        for recipe in _recipes(name, request.radial_nodes, dim, n_nodes):
            shells = None if name in BASELINES else recipe.shells(dim, n_nodes)
            rule = Candidate(name, shells, *recipe.build(dim, n_nodes, request.seed))
            if request.method == "auto" and rule.weights.min() <= 0:
                continue
            error = probe.measure(rule.nodes, rule.weights).error
            if best is None or error < best[0]:
                best = error, rule
            elif error > _HOPELESS * best[0]:
                break
        scored += [best] if best else []
    return [rule for _, rule in sorted(scored, key=lambda pair: pair[0])]


def _contenders(dim: int, n_nodes: int, sparse: bool) -> list[str]:
    if dim >= _ONLY_HADAMARD_DIM and not sparse:
        return ["sr-sorf"]
    if dim >= max(_ONLY_HADAMARD_DIM, _COLUMNS_FOR_INDEPENDENCE * n_nodes):
        return ["rff"]
    if dim >= HADAMARD_DIM:
        return ["sr-omc"] if sparse else ["sr-omc", "sr-sorf"]
    if dim <= _MOST_WEIGHTED_DIM and n_nodes <= _MOST_WEIGHTED_NODES:
        return ["sr-omc", "sr-okq-omc", "orf", "qmc"]
    return ["sr-omc", "orf"]


def _recipes(name: str, radial_nodes: int | None, dim: int, n_nodes: int) -> Iterator[Method]:
    advised = Method(name, radial_nodes)
    if name in BASELINES or radial_nodes is not None:
        recipes = [advised]
    else:
        # A shell with less than a basis is not exact even for quadratics.
        counts = {count for count in _SHELL_COUNTS if count * dim <= n_nodes}
        recipes = [Method(name, count) for count in sorted({1, *counts})]
        if dim == 1 or ("okq" in name and n_nodes > 8 * _MOST_WEIGHTED_NODES):
            recipes = [advised]
    return (recipe for recipe in recipes if recipe.takes(dim, n_nodes))
