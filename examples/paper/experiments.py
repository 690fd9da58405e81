"""The seven experiments. Each yields the points of its figure, panel by panel."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from paper_data import SETTINGS
from scipy.spatial.distance import cdist, pdist
from sklearn.svm import SVC, SVR

import srff_dask as srff
from srff_dask import theory

SIX_RULES = "sr-mc", "sr-omc", "sr-somc", "sr-okq-mc", "sr-okq-omc", "sr-okq-somc"
BASELINES = "rff", "orf", "qmc", "ssr"
WIDTHS = {
    "powerplant": (32, 64, 128, 256, 512),
    "letter": (32, 64, 128, 256, 512, 1024),
    "usps": (512, 1024, 2048, 4096),
    "mnist5k": (1568, 3136, 4704),
}
# Rows repeat in these data, so K is singular and the spectral deviation needs a ridge.
RIDGE = 0.01
SVM_PENALTY = 10.0


class Point(NamedTuple):
    """`kind` is "measured", "exact" (theory, or the exact kernel) or "bound"."""

    panel: str
    series: str
    x: float
    mean: float
    sd: float = 0.0
    kind: str = "measured"


@dataclass(frozen=True)
class Study:
    """The data, and how much of each experiment to run."""

    data: dict[str, tuple[np.ndarray, np.ndarray]]
    quick: bool

    def rows(self, count: int) -> int:
        return count // 10 if self.quick else count

    def seeds(self, count: int) -> range:
        return range(max(2, count // 20) if self.quick else count)

    def grid(self, values: Sequence[Any]) -> Sequence[Any]:
        return values[:2] if self.quick else values

    def sample(self, name: str) -> np.ndarray:
        return self.data[name][0][: self.rows(1000)]


def paper_rules(
    dim: int, width: int, sigma: float, method: str, radial_nodes: int, seeds: range
) -> list[srff.Rule]:
    """A rule for each seed, at the nearest width that whole bases or simplices fill."""
    shells = None if method in BASELINES else radial_nodes
    if method == "ssr":
        width = 2 + _nearest_multiple(width, 2 * (dim + 1))
    elif shells:
        width = _nearest_multiple(width, (4 if method.endswith("somc") else 2) * dim * shells)
    return [srff.make_rule(dim, width, sigma, method, shells, seed) for seed in seeds]


def sphere(study: Study) -> Iterator[Point]:
    for dim, method, bases in product(
        (2, 4, 8, 16, 32), ("sr-mc", "sr-omc"), study.grid((1, 2, 4, 8, 16, 32))
    ):
        # One shell has radius √d, so this makes r·‖x − y‖ = 1.
        z, count, panel = dim**-0.5, bases * dim, f"d = {dim}"
        bias = theory.radial_bias(z, dim, 1)
        mean_over_sphere = np.exp(-(z**2) / 2) + bias
        rng, squares = np.random.default_rng(dim), []
        for rule in paper_rules(dim, 2 * count, 1.0, method, 1, study.seeds(200)):
            estimates = np.cos(_on_sphere(rng, 50, dim, z) @ rule.nodes.T) @ rule.weights
            squares.append(np.mean((estimates - mean_over_sphere) ** 2))
        options = {"method": method, "radial_nodes": 1}
        exact = theory.mean_squared_error(z, dim, 2 * count, **options) - bias**2
        bound = theory.spherical_bound(z, dim, 2 * count, **options)
        yield Point(panel, method, count, float(np.mean(squares)))
        yield Point(panel, method, count, float(exact), kind="exact")
        yield Point(panel, method, count, float(bound), kind="bound")


def spherical_rules(study: Study) -> Iterator[Point]:
    X = study.sample("powerplant")
    widths = study.grid((48, 96, 192, 384, 768, 1536))
    for method, width in product((*SIX_RULES, "rff", "ssr"), widths):
        rules = paper_rules(4, width, 2.83, method, 3, study.seeds(20))
        yield _point("Powerplant, σ = 2.83, $M_R$ = 3", method, rules, _errors(X, rules))


def radial_rules(study: Study) -> Iterator[Point]:
    X = study.sample("powerplant")
    widths = study.grid((64, 128, 256, 512, 1024, 2048, 4096))
    for sigma, shells, width in product((0.28, 0.57, 2.83), (1, 2, 3, 5, 7), widths):
        rules = paper_rules(4, width, sigma, "sr-omc", shells, study.seeds(10))
        yield _point(f"σ = {sigma}", f"$M_R$ = {shells}", rules, _errors(X, rules))


def frobenius(study: Study) -> Iterator[Point]:
    for name, panel, method, rules in _contest(study, list(SETTINGS), 20):
        yield _point(panel, method, rules, _errors(study.sample(name), rules))


def spectral(study: Study) -> Iterator[Point]:
    for name, panel, method, rules in _contest(study, list(SETTINGS), 20):
        X = study.sample(name)[:500]
        deviations = [srff.spectral_deviation(X, rule, ridge=RIDGE).deviation for rule in rules]
        yield _point(panel, method, rules, deviations)


def prediction(study: Study) -> Iterator[Point]:
    exact: dict[str, float] = {}
    for name, panel, method, rules in _contest(study, ["powerplant", "letter", "usps"], 8):
        X, y = (values[: study.rows(4000)] for values in study.data[name])
        train, scores = len(X) // 2, []
        for rule in rules:
            Z = rule.transform(X)
            scores.append(_svm_score(name, Z @ (Z[:train] * rule.signs).T, y))
        yield _point(panel, method, rules, scores)
        if name not in exact:
            K = np.exp(-rules[0].gamma * cdist(X, X[:train], "sqeuclidean"))
            exact[name] = _svm_score(name, K, y)
        if method == "rff":
            yield Point(panel, "exact kernel", rules[0].n_features, exact[name], kind="exact")


def best_radial_rule(study: Study) -> Iterator[Point]:
    for dim, factor in product(study.grid((4, 8, 16, 32)), (0.4, 2, 20)):
        X = np.random.default_rng(dim).standard_normal((study.rows(500), dim))
        X /= X.max()
        sigma, distances = factor * dim**0.25, pdist(X)
        panel = f"d = {dim}, σ = {factor}·$d^{{1/4}}$"
        for shells in (1, 2, 3, 5):
            series, options = f"$M_R$ = {shells}", {"sigma": sigma, "radial_nodes": shells}
            widths = [2 * dim * shells * 2**k for k in range(10)]
            for width in study.grid([w for w in widths if 32 <= w <= 2560]):
                rules = paper_rules(dim, width, sigma, "sr-omc", shells, study.seeds(10))
                yield _point(panel, series, rules, _errors(X, rules))
                predicted = theory.predict_error(distances, dim, width, n_rows=len(X), **options)
                yield Point(panel, series, width, predicted, kind="exact")


def diameter(study: Study) -> Iterator[Point]:
    methods, diameters = ("sr-omc", "sr-okq-somc", *BASELINES), study.grid((0.25, 0.5, 1, 2, 4, 8))
    for (dim, shells), method, size in product(((4, 2), (16, 1)), methods, diameters):
        X = _on_sphere(np.random.default_rng(dim), study.rows(1000), dim, size / 2)
        rules = paper_rules(dim, 512, 1.0, method, shells, study.seeds(10))
        largest = [srff.kernel_error(X, rule).max_abs for rule in rules]
        yield _point(f"d = {dim}, $M_R$ = {shells}", method, rules, largest)._replace(x=size)


def _contest(
    study: Study, names: list[str], n_seeds: int
) -> Iterator[tuple[str, str, str, list[srff.Rule]]]:
    """SR-OMC and the baselines at the paper's settings: data set, panel, method and rules."""
    for name, method in product(names, ("sr-omc", *BASELINES)):
        title, dim, sigma, shells = SETTINGS[name]
        # In high dimension rules cost more and differ less from seed to seed.
        seeds = study.seeds(n_seeds if dim <= 16 else 5)
        for width in WIDTHS[name][:1] if study.quick else WIDTHS[name]:
            rules = paper_rules(dim, width, sigma, method, shells, seeds)
            yield name, f"{title}, d = {dim}, σ = {sigma}", method, rules


def _svm_score(name: str, kernel: np.ndarray, y: np.ndarray) -> float:
    """R² or accuracy on the later rows, from the kernel of all rows against the earlier ones."""
    train = kernel.shape[1]
    model = (SVR if name == "powerplant" else SVC)(kernel="precomputed", C=SVM_PENALTY)
    return float(model.fit(kernel[:train], y[:train]).score(kernel[train:], y[train:]))


def _errors(X: np.ndarray, rules: list[srff.Rule]) -> list[float]:
    return [srff.kernel_error(X, rule).relative for rule in rules]


def _point(panel: str, series: str, rules: list[srff.Rule], values: list[float]) -> Point:
    mean, sd = float(np.mean(values)), float(np.std(values, ddof=1))
    return Point(panel, series, rules[0].n_features, mean, sd)


def _on_sphere(rng: np.random.Generator, count: int, dim: int, radius: float) -> np.ndarray:
    points = rng.standard_normal((count, dim))
    return radius * points / np.linalg.norm(points, axis=1, keepdims=True)


def _nearest_multiple(value: int, step: int) -> int:
    return step * max(1, round(value / step))
