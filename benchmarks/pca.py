"""FourierPCA beside KernelPCA: agreement on 3,000 rows, cost on 20,000, and alone on millions."""

from collections.abc import Iterator

import dask.array as da
import numpy as np
import scipy.linalg
from scipy.spatial.distance import pdist
from sklearn.decomposition import KernelPCA

from benchmarks.datasets import DATA
from benchmarks.drift import real_rows
from benchmarks.measure import parser, print_table
from benchmarks.scale import MB, in_fresh_process, random_rows, timed_with_peak
from srff_dask.sklearn.pca import FourierPCA

COMPONENTS = 10


def agreement(quick: bool) -> Iterator[tuple]:
    for name in ("letter", "protein", "pol", "usps")[: 1 if quick else None]:
        X = np.random.default_rng(0).permutation(real_rows(name))[: 300 if quick else 3000]
        gammas = {"median": 0.5 / np.median(pdist(X[:1000], "sqeuclidean"))}
        gammas["scale"] = 1 / (X.shape[1] * X.var())
        for how, gamma in gammas.items():
            ours = FourierPCA(COMPONENTS, gamma=gamma).fit(X)
            peer = KernelPCA(COMPONENTS, kernel="rbf", gamma=gamma, eigen_solver="arpack").fit(X)
            angle = scipy.linalg.subspace_angles(ours.transform(X), peer.eigenvectors_).max()
            error = abs(ours.eigenvalues_ / peer.eigenvalues_ - 1).max()
            yield name, how, f"{error:.3%}", f"{np.cos(angle):.5f}"


def cost(is_ours: bool, n_rows: int) -> tuple[float, int]:
    """Of fitting and of scoring every row, with KernelPCA's fastest solver for few components."""
    X = random_rows(n_rows, 16, "float64")
    X = X if n_rows > 100_000 else X.compute()
    if is_ours:
        FourierPCA(2, effort="quick").fit_transform(np.asarray(X[:200]))  # loads the compiled loops
        model = FourierPCA(COMPONENTS, gamma=0.2)
    else:
        model = KernelPCA(COMPONENTS, kernel="rbf", gamma=0.2, eigen_solver="arpack")
    return timed_with_peak(lambda: da.compute(model.fit_transform(X).sum()))


def costs(quick: bool) -> Iterator[tuple]:
    few, many = (1000, 101_000) if quick else (20_000, 5_000_000)
    for is_ours, n_rows in ((False, few), (True, few), (True, many)):
        seconds, peak = in_fresh_process(cost, is_ours, n_rows)
        name = "FourierPCA" if is_ours else "KernelPCA"
        yield name, f"{n_rows:,}", f"{seconds:.1f} s", f"{peak / MB:,.0f} MB"


def main() -> None:
    quick = parser(__doc__).parse_args().quick
    if DATA.exists():
        header = "Worst of 10 eigenvalues (1%)", "Cosine of the widest angle between the scores"
        print_table(("Data", "gamma", *header), agreement(quick))
    print_table(("16 columns, 10 components", "Rows", "Time", "Peak memory"), costs(quick))


if __name__ == "__main__":
    main()
