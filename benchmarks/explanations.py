"""The cost of `Model.explain` on 1,000 rows of 20 columns, over that of predicting them."""

import time
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

import srff_dask as srff
from benchmarks.measure import parser, print_table

N_COLUMNS = 20


def least_seconds(function: Callable, table: pd.DataFrame, repeats: int) -> float:
    found = []
    for _ in range(repeats):
        start = time.perf_counter()
        function(table)
        found.append(time.perf_counter() - start)
    return min(found)


def rows(is_quick: bool) -> Iterator[tuple]:
    rng, n_rows = np.random.default_rng(0), 50 if is_quick else 1000
    table = pd.DataFrame(rng.normal(size=(3 * n_rows, N_COLUMNS))).add_prefix("x")
    f = np.sin(2 * table["x0"]) + table["x1"] * table["x2"] + table["x3"]
    f += 0.5 * rng.normal(size=len(f))
    cases = {
        "Numbers": (f, {}),
        "Numbers, by a Gaussian process": (f, {"learn": "scales", "effort": "none"}),
        "Counts": (rng.poisson(np.exp(f / 3)), {"task": "counts"}),
        **{f"{n} classes": (pd.qcut(f, n).astype(str), {}) for n in (2, 3, 10)},
    }
    for name, (y, options) in list(cases.items())[: 1 if is_quick else None]:
        size = {"n_features": 16} if is_quick else {}
        model = srff.fit_model(table, y, **{"effort": "quick"} | size | options)
        predict = model.predict if model.classes is None else model.predict_proba
        plain = least_seconds(predict, table[:n_rows], 20)
        explained = least_seconds(model.explain, table[:n_rows], 3)
        yield name, f"{1000 * plain:.1f}", f"{1000 * explained:.0f}", f"{explained / plain:.0f}"


if __name__ == "__main__":
    header = "Target", "predict, ms", "explain, ms", "Ratio"
    print_table(header, rows(parser(__doc__).parse_args().quick))
