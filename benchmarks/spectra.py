"""Each kernel's default rule from `make_rule` against plain draws, and the reach in one column."""

from collections.abc import Iterator

import numpy as np

import srff_dask as srff
from benchmarks.datasets import paper_set
from benchmarks.measure import parser, print_table
from srff_dask.theory.kernels import Kernel, find_kernel

COLUMNS = 512
SETS = "powerplant", "letter", "usps"
KERNELS = [find_kernel("matern", nu) for nu in (0.5, 1.5, 2.5)]
KERNELS += [find_kernel("rational-quadratic"), find_kernel("laplacian")]


def against_draws(X: np.ndarray, kernel: Kernel, seeds: int) -> str:
    named = {"kernel": kernel.name, "nu": kernel.nu}
    sigma = srff.fit_rule(X, 2, method="rff", **named).sigma

    def error(method: str | None) -> float:
        shape = X.shape[1], COLUMNS, sigma, method
        rules = (srff.make_rule(*shape, seed=seed, **named) for seed in range(seeds))
        return float(np.mean([srff.kernel_error(X, rule).relative for rule in rules]))

    ours = error(None)
    return f"{ours:.1e} ({error('rff') / ours:.1f}×)"


def reach_rows(widths: list[int]) -> Iterator[list[str]]:
    for width in widths:
        rule, z = srff.make_rule(1, width), np.arange(0, 6 * width, 0.25)
        errors = abs(np.cos(np.outer(z, rule.nodes)) @ rule.weights - np.exp(-z * z / 2))
        reaches = (f"{z[np.argmax(errors > bound)]:.0f} σ" for bound in (1e-4, 1e-2))
        yield [f"{width:,}", *reaches, f"{errors.max():.2f}"]


def main() -> None:
    quick = parser(__doc__).parse_args().quick
    samples = [paper_set(name)[0][: 200 if quick else 1000] for name in SETS]
    samples = [(X - X.mean(axis=0)) / X.std(axis=0) for X in samples]
    print_table(
        [f"Error at {COLUMNS} columns (times below rff)", *SETS],
        ([str(k), *(against_draws(X, k, 1 if quick else 5) for X in samples)] for k in KERNELS),
    )
    print_table(
        ["Columns, Gaussian on a line", "Within 1e-4 up to", "Within 0.01 up to", "Worst beyond"],
        reach_rows([128] if quick else [128, 512, 2048]),
    )


if __name__ == "__main__":
    main()
