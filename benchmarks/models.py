"""fit_model with no options, beside RBFSampler, Nystroem and trees; and 5 million rows."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import dask.array as da
import numpy as np
from sklearn import datasets
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel
from sklearn.kernel_approximation import Nystroem, RBFSampler
from sklearn.linear_model import Ridge
from sklearn.preprocessing import StandardScaler

import srff_dask as srff
from benchmarks.datasets import usual_split
from benchmarks.measure import local_cluster, parser, peak_memory, print_table

WIDTH = 1024
# Each set's most error allowed, and whether its target is classes.
REAL = {
    "kin40k": (0.052, False),
    "pol": (0.095, False),
    "protein": (0.56, False),
    "pumadyn32nm": (0.23, False),
    "letter": (0.031, True),
    "usps": (0.053, True),
}
GAMMAS, PENALTIES = np.geomspace(0.03, 8, 5), np.logspace(-7, 2, 10)
Predict = Callable[[np.ndarray], np.ndarray]


def grid_search(
    kind: Any, X: np.ndarray, y: np.ndarray, are_classes: bool, most: int = WIDTH
) -> Predict:
    """Five gammas and ten penalties on standardised columns, then a refit on all rows.

    It is as lean as such a search gets: one split, unless the table is small, and one
    eigendecomposition for all penalties.
    """
    scaler, classes = StandardScaler().fit(X), np.unique(y)
    X, Y = scaler.transform(X), (y[:, None] == classes) * 1.0 if are_classes else y[:, None]
    folds = np.random.default_rng(0).permutation(len(X)) % 5
    errors = np.zeros((len(GAMMAS), len(PENALTIES)))

    def sampler(gamma: float, rows: np.ndarray) -> Any:
        width = min(most, len(rows)) if kind is Nystroem else most
        return kind(gamma=gamma / X.shape[1], n_components=width, random_state=0).fit(rows)

    for fold in range(5 if len(X) < 1000 else 1):
        held = folds == fold
        for row, gamma in enumerate(GAMMAS):
            features = sampler(gamma, X[~held])
            Z, new = features.transform(X[~held]), features.transform(X[held])
            centre, mean = Z.mean(axis=0), Y[~held].mean(axis=0)
            Z -= centre
            values, vectors = np.linalg.eigh(Z.T @ Z)
            pulls, new = vectors.T @ (Z.T @ (Y[~held] - mean)), (new - centre) @ vectors
            for column, penalty in enumerate(PENALTIES):
                guess = new @ (pulls / (values + penalty)[:, None]) + mean
                errors[row, column] += ((guess - Y[held]) ** 2).sum()
    row, column = np.unravel_index(errors.argmin(), errors.shape)
    features = sampler(GAMMAS[row], X)
    ridge = Ridge(PENALTIES[column]).fit(features.transform(X), Y)

    def predict(rows: np.ndarray) -> np.ndarray:
        scores = ridge.predict(features.transform(scaler.transform(rows))).reshape(len(rows), -1)
        return classes[scores.argmax(axis=1)] if are_classes else scores[:, 0]

    return predict


def trees(X: np.ndarray, y: np.ndarray, are_classes: bool) -> Predict:
    kind = HistGradientBoostingClassifier if are_classes else HistGradientBoostingRegressor
    return kind(max_iter=1000, early_stopping=True, random_state=0).fit(X, y).predict


def error(predicted: np.ndarray, y: np.ndarray, are_classes: bool) -> float:
    return (
        np.mean(predicted != y) if are_classes else np.sqrt(np.mean((predicted - y) ** 2)) / y.std()
    )


def timed(fit: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return fit(*arguments, **options), time.perf_counter() - start


def honesty(model: Any, X: np.ndarray, y: np.ndarray) -> str:
    """The coverage of 95% intervals, or the mean confidence beside the accuracy."""
    if model.classes is not None:
        chances = model.predict_proba(X)
        right = model.classes[chances.argmax(axis=1)] == y
        return f"{chances.max(axis=1).mean():.1%} sure, {right.mean():.1%} right"
    mean, std = model.predict(X, return_std=True)
    return f"{np.mean(abs(mean - y) <= 1.96 * std):.1%} covered"


def real_rows(names: list[str], effort: str, with_peers: bool) -> Iterator[tuple]:
    for name in names:
        (most, are_classes), (X, y, new, truth) = REAL[name], usual_split(name)
        task = "classification" if are_classes else None
        model, seconds = timed(srff.fit_model, X, y, WIDTH, task=task, effort=effort)
        form, peers, times = ".1%" if are_classes else ".3f", ["–"] * 3, "–"
        if with_peers:
            nystroem, searched = timed(grid_search, Nystroem, X, y, are_classes)
            others = grid_search(RBFSampler, X, y, are_classes), nystroem, trees(X, y, are_classes)
            peers = [format(error(other(new), truth, are_classes), form) for other in others]
            times = f"{seconds / searched:.1f}×"
        ours = format(error(model.predict(new), truth, are_classes), form)
        yield (
            name,
            ours,
            format(most, form),
            *peers,
            honesty(model, new, truth),
            f"{seconds:.1f}",
            times,
        )


def awkward_tables(rng: np.random.Generator) -> Iterator[tuple[str, np.ndarray, np.ndarray, int]]:
    """Each with the number of its first rows to train on. Targets of text are classes."""
    X, y = datasets.make_friedman1(4000, noise=1.0, random_state=rng.integers(2**31))
    yield "Friedman, 100 rows", X, y, 100
    yield "Friedman, mostly noise", X, y + 10 * rng.standard_normal(len(y)), 400
    yield "Constant and repeated columns", np.hstack([X, X[:, :3], 7 + 0 * X[:, :2]]), y, 1000
    yield "Scales 10⁸ apart", X * np.geomspace(1e-4, 1e4, 10), y, 1000
    order = np.append(np.argsort(y[:2000]), np.arange(2000, 4000))
    yield "Sorted by the target", X[order], y[order], 2000
    wild = (rng.random(len(y)) < 0.02) & (np.arange(len(y)) < 1500)
    yield "Outliers in y", X, y + wild * 100 * rng.standard_normal(len(y)), 1500
    yield "Outliers in X", X + (wild * 1000)[:, None] * rng.standard_normal(X.shape), y, 1500
    yield "Noise alone", X, rng.standard_normal(len(y)), 600
    X = rng.standard_normal((3000, 60))
    yield "Linear in 60 columns", X, X.mean(axis=1) * 8 + rng.standard_normal(3000), 200
    X = rng.standard_t(3, (4000, 5))
    yield "Heavy-tailed X", X, np.tanh(X).sum(axis=1) + 0.5 * rng.standard_normal(4000), 800
    X = rng.standard_normal((2000, 20)) @ rng.standard_normal((20, 500)) / 4
    y = np.sin(X[:, 0]) + X[:, 1] + 0.3 * rng.standard_normal(2000)
    yield "500 columns, 300 rows", X + rng.standard_normal(X.shape), y, 300
    X = rng.integers(0, 2, (4000, 6)) * 1.0
    yield "Bits", X, 1.0 * (rng.random(4000) < 0.2 + 0.6 * (X[:, 0] != X[:, 1])), 1000
    X, y = datasets.make_classification(3000, flip_y=0.2, random_state=rng.integers(2**31))
    yield "Noisy classes", X, y.astype(str), 300
    for name, n_rows in ("diabetes", 250), ("digits", 300), ("breast_cancer", 300), ("wine", 90):
        X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
        order = rng.permutation(len(y))
        yield name, X[order], y[order] if name == "diabetes" else y[order].astype(str), n_rows


def awkward_rows(n_seeds: int) -> Iterator[tuple]:
    results: dict[str, list[tuple[float, float]]] = {}
    for seed in range(n_seeds):
        for name, X, y, n in awkward_tables(np.random.default_rng(seed)):
            are_classes, training = y.dtype.kind == "U", (X[:n], y[:n])
            both = srff.fit_model(*training).predict, grid_search(Nystroem, *training, are_classes)
            errors = tuple(error(predict(X[n:]), y[n:], are_classes) for predict in both)
            results.setdefault(name, []).append(errors)
    for name, pairs in results.items():
        ours, theirs = np.mean(pairs, axis=0)
        yield name, f"{ours:.3f}", f"{theirs:.3f}", f"{ours / theirs:.2f}"


def process_row(n_rows: int) -> tuple:
    """learn="scales" beside the exact process, with differences in units of its deviation."""
    X, y = datasets.make_friedman1(2 * n_rows, 6, noise=1.0, random_state=0)
    training, new, truth = (X[:n_rows], y[:n_rows]), X[n_rows:], y[n_rows:]
    kernel = ConstantKernel() * RBF(np.ones(6)) + WhiteKernel()
    ours, seconds = timed(srff.fit_model, *training, learn="scales")
    exact, longer = timed(GaussianProcessRegressor(kernel, normalize_y=True).fit, *training)
    (mean, std), (its_mean, its_std) = (m.predict(new, return_std=True) for m in (ours, exact))
    errors = (f"{error(means, truth, False):.4f}" for means in (mean, its_mean))
    gaps = np.sqrt(np.mean(((mean - its_mean) / its_std) ** 2)), np.mean(abs(std / its_std - 1))
    return f"{n_rows:,}", *errors, *(f"{gap:.1%}" for gap in gaps), f"{longer / seconds:.1f}×"


def cluster_row(n_rows: int) -> tuple:
    from distributed import Client

    def target(X: Any) -> Any:
        return np.sin(2 * X[:, 0] * X[:, 1]) + X[:, 2]

    X = da.random.default_rng(0).standard_normal((n_rows, 16), chunks=(50_000, 16))
    with local_cluster(memory_limit="1GB") as cluster, Client(cluster):
        pids = [worker.pid for worker in cluster.workers.values()]
        with peak_memory(pids) as peak:
            model, seconds = timed(srff.fit_model, X, target(X))
        lost = len(set(pids) - {worker.pid for worker in cluster.workers.values()})
    new = np.random.default_rng(1).standard_normal((5000, 16))
    found = error(model.predict(new), target(new), False)
    return f"{n_rows:,}", f"{seconds:.0f}", f"{peak() / 1e6:.0f}", lost, f"{found:.3f}"


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("parts", nargs="*", default=[*REAL, "awkward", "process", "cluster"])
    arguments.add_argument("--effort", default="normal")
    arguments.add_argument("--alone", action="store_true", help="leave out the peers")
    given = arguments.parse_args()
    srff.fit_model(*datasets.make_friedman1(500), 16, learn="nodes")  # loads the compiled loops
    if names := [name for name in given.parts if name in REAL][: 1 if given.quick else None]:
        errors = "fit_model", "At most", "RBFSampler", "Nystroem", "Trees"
        header = "Data", *errors, "Uncertainty", "Seconds", "Against Nystroem's search"
        effort = "quick" if given.quick else given.effort
        print_table(header, real_rows(names, effort, not (given.alone or given.quick)))
    if "awkward" in given.parts:
        header = "Table", "fit_model", "Nystroem", "Ratio (at most 1.03)"
        print_table(header, awkward_rows(1 if given.quick else 3))
    if "process" in given.parts:
        header = "Rows", "Error", "The exact process's", "Means differ", "Deviations", "Faster"
        print_table(header, [process_row(100 if given.quick else 2000)])
    if "cluster" in given.parts:
        header = "Rows", "Seconds", "Peak worker MB", "Workers lost", "Error"
        print_table(header, [cluster_row(20_000 if given.quick else 5_000_000)])


if __name__ == "__main__":
    main()
