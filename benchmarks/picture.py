"""The README's picture: on unseen rows, the kernel's error and a model's."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from sklearn.kernel_approximation import Nystroem, RBFSampler
from threadpoolctl import threadpool_limits

import srff_dask as srff
from benchmarks.datasets import TEST_ROWS, paper_set, usual_split
from benchmarks.measure import parser
from benchmarks.models import error, grid_search
from benchmarks.tradeoffs import Problem

SIGMA = 1.0
WIDTHS = 32, 64, 128, 256, 512, 1024
STYLES = {
    "srff-dask": {"color": "#0b6fb8", "marker": "o", "linewidth": 2.6},
    "srff-dask, compact": {"color": "#6bb3e0", "marker": "s", "linewidth": 2.6},
    "RBFSampler": {"color": "#d9600f", "marker": "^"},
    "Nystroem": {"color": "#666666", "marker": "D", "linestyle": "--"},
}


def measured(problem, width):
    """Times in float32 and errors in float64. Both favour the peers: Nystroem fails in float32."""
    test = problem.X[:TEST_ROWS]
    rules = (srff.fit_rule(problem.train, width, SIGMA, method=m) for m in ("auto", "pca"))
    pairs = [(rule.transform, rule.transform) for rule in rules]
    for kind in RBFSampler, Nystroem:
        pairs.append((problem.peer(kind, width, np.float32), problem.peer(kind, width, np.float64)))
    return [
        (
            problem.microseconds(fast),
            srff.kernel_error(test, features=precise(test), sigma=SIGMA).relative,
        )
        for fast, precise in pairs
    ]


def model_errors(width):
    X, y, new, truth = usual_split("kin40k")
    peers = (grid_search(kind, X, y, False, width) for kind in (RBFSampler, Nystroem))
    ours, *others = (
        error(f(new), truth, False) for f in (srff.fit_model(X, y, width).predict, *peers)
    )
    return ours, np.nan, *others


def draw(widths, results, scores):
    figure = Figure((10.5, 3.5), dpi=100, layout="constrained")
    by_width, by_time, learned = figure.subplots(1, 3)
    by_time.sharey(by_width)
    for (name, style), (times, errors), score in zip(
        STYLES.items(), results.transpose(1, 2, 0), scores.T, strict=True
    ):
        by_width.loglog(widths, errors, label=name, markersize=5, **style)
        by_time.loglog(times, errors, markersize=5, **style)
        learned.semilogx(widths, score, markersize=5, **style)
    for axes in by_width, learned:
        axes.set_xticks(widths, map(str, widths))
        axes.set_xticks([], minor=True)
        axes.set(xlabel="output columns")
    by_width.set(title="The kernel, by width", ylabel="relative kernel error")
    by_time.set(title="The kernel, by time", xlabel="microseconds to transform a row")
    by_time.xaxis.set_major_formatter("{x:g}")
    learned.set(title="A model", ylabel="test error, in deviations of y", ylim=(0, None))
    for axes in by_width, by_time, learned:
        axes.grid(alpha=0.25)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--out", default=Path(__file__).parents[1] / "docs/figures/overview.png")
    options = arguments.parse_args()
    widths, letter = WIDTHS[: 2 if options.quick else None], Problem(*paper_set("letter"), SIGMA)
    with threadpool_limits(1):
        results = np.array([measured(letter, width) for width in widths])
    draw(widths, results, np.array([model_errors(width) for width in widths])).savefig(options.out)
