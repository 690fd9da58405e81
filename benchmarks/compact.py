"""Compact rules beside Nystroem at equal columns, on unseen rows at the median σ."""

import time
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from sklearn.kernel_approximation import Nystroem
from sklearn.metrics.pairwise import rbf_kernel
from threadpoolctl import threadpool_limits

import srff_dask as srff
from benchmarks.accuracy import error_of, peer_error, standardised_split
from benchmarks.measure import best_seconds, parser, print_table
from benchmarks.pivoted_cholesky import PivotedCholesky

DATA = "letter", "protein", "pol", "usps"
# The least that Nystroem's error divided by ours should be on each of those.
FLOORS = {32: (3, 6, 3, 2), 128: (3, 5, 2.3, 1.4), 512: (1.2, 2, 1.2, 1)}
# Nystroem's error varies twofold with its landmarks.
PEER_SEEDS = range(5)


def microseconds(transformer: Any, rows: np.ndarray) -> str:
    with threadpool_limits(1):
        seconds = best_seconds(partial(transformer.transform, rows), 3, time.process_time)
    return f"{1e6 * seconds / len(rows):.2g}"


def rows(quick: bool) -> Iterator[list[Any]]:
    for place, name in enumerate(DATA[: 1 if quick else None]):
        train, test = standardised_split(name)
        for width, floors in list(FLOORS.items())[: 1 if quick else None]:
            start = time.process_time()
            rule = srff.fit_rule(train, width, method="pca", effort="quick" if quick else "normal")
            seconds = time.process_time() - start
            ours = error_of(rule, test)
            theirs, pivoted = (
                np.median([peer_error(peer, train, test, rule, s) for s in PEER_SEEDS])
                for peer in (Nystroem, PivotedCholesky)
            )
            values = np.linalg.eigvalsh(rbf_kernel(test, gamma=rule.gamma))
            least = np.linalg.norm(values[:-width]) / np.linalg.norm(values)
            errors = ours, theirs, pivoted, least, error_of(rule, test + 1)
            single = train.astype(np.float32)
            peer = Nystroem(gamma=rule.gamma, n_components=width, random_state=0).fit(single)
            times = (microseconds(method, single[:4096]) for method in (rule, peer))
            ratio = f"{theirs / ours:.2f}", floors[place]
            yield [name, width, *(f"{e:.1e}" for e in errors), *ratio, *times, f"{seconds:.0f}"]


def main() -> None:
    warnings.simplefilter("ignore", srff.SrffWarning)
    header = [
        "Data",
        "Columns",
        "Compact",
        "Nystroem",
        "Pivoted Cholesky",
        "Best of that rank on the test rows",
    ]
    header += ["Compact, rows moved by a deviation", "Ratio", "At least"]
    header += ["µs a row", "Nystroem's", "Fit, CPU s"]
    print_table(header, rows(parser(__doc__).parse_args().quick))


if __name__ == "__main__":
    main()
