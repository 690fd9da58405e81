"""The README's picture: kernel error on unseen rows of Letter, by width and by transform time."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from sklearn.kernel_approximation import Nystroem, RBFSampler
from threadpoolctl import threadpool_limits

import srff_dask as srff
from benchmarks.datasets import TEST_ROWS, paper_set
from benchmarks.measure import parser
from benchmarks.tradeoffs import Problem

SIGMA = 1.0
WIDTHS = 64, 128, 256, 512, 1024, 2048
STYLES = {
    "srff-dask, fitted": {"color": "#0b6fb8", "marker": "o", "linewidth": 2.6},
    "the paper's SR-OMC": {"color": "#6bb3e0", "marker": "s"},
    "RBFSampler": {"color": "#d9600f", "marker": "^"},
    "Nystroem": {"color": "#666666", "marker": "D", "linestyle": "--"},
}


def measured(problem, width):
    """Times in float32 and errors in float64. Both favour the peers: Nystroem fails in float32."""
    test = problem.X[:TEST_ROWS]
    rules = srff.fit_rule(problem.train, width, SIGMA), srff.make_rule(test.shape[1], width, SIGMA)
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


def draw(widths, results):
    figure = Figure((9, 3.4), dpi=110, layout="constrained")
    by_width, by_time = figure.subplots(1, 2, sharey=True)
    for (name, style), (times, errors) in zip(
        STYLES.items(), results.transpose(1, 2, 0), strict=True
    ):
        by_width.loglog(widths, errors, label=name, markersize=5, **style)
        by_time.loglog(times, errors, markersize=5, **style)
    by_width.set_xticks(widths, map(str, widths))
    by_width.set_xticks([], minor=True)
    by_width.set(xlabel="output columns", ylabel="relative kernel error")
    by_time.set(xlabel="microseconds to transform a row (float32, one thread)")
    by_time.xaxis.set_major_formatter("{x:g}")
    for axes in by_width, by_time:
        axes.grid(alpha=0.25)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--out", default=Path(__file__).parents[1] / "docs/figures/overview.png")
    options = arguments.parse_args()
    widths, letter = WIDTHS[: 2 if options.quick else None], Problem(*paper_set("letter"), SIGMA)
    with threadpool_limits(1):
        draw(widths, np.array([measured(letter, width) for width in widths])).savefig(options.out)
