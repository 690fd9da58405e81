"""Ridge on prepared features of tables with many categories, and memory for a million of them.

The peers take one-hot text and standardised numbers and times. Their gamma, and every penalty, is
chosen on a fifth of the training rows. The error is the RMSE over the test targets' deviation.
"""

import warnings

import numpy as np
import pandas as pd
from sklearn.compose import ColumnTransformer, make_column_selector
from sklearn.impute import SimpleImputer
from sklearn.kernel_approximation import Nystroem, RBFSampler
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import srff_dask as srff
from benchmarks.datasets import DATA, raw_table
from benchmarks.measure import parser, print_table, process_costs, scratch

PENALTIES = np.geomspace(1e-4, 10, 11)
# These multiply scikit-learn's gamma="scale" for centred columns, 1 / their total variance.
GAMMAS = 0.03, 0.1, 0.3, 1
MOST_ROWS = 12_000
FEATURIZE = """
import sys, srff_dask as srff
options = {"prepare": True, "types": {"user": "category"}, "effort": "none"}
srff.featurize(sys.argv[1], srff.fit_rule(sys.argv[1], 64, **options), sys.argv[2], dtype="float32")
"""


def staff(n_rows, n_titles, skew):
    """Return training and test rows whose titles follow Zipf's law with this exponent."""
    rng, shares = np.random.default_rng(0), np.arange(1.0, n_titles + 1) ** -skew
    titles, years = (
        rng.choice(n_titles, n_rows, p=shares / shares.sum()),
        rng.uniform(0, 30, n_rows),
    )
    levels, slopes = rng.normal(0, [[10], [0.1]], (2, n_titles))
    table = pd.DataFrame({"title": [f"job {i}" for i in titles], "years": years})
    table["site"], table["age"] = rng.choice(list("abcdefgh"), n_rows), rng.normal(40, 10, n_rows)
    table["target"] = levels[titles] + (0.5 + slopes[titles]) * years + rng.normal(0, 3, n_rows)
    return table[n_rows // 5 :], table[: n_rows // 5]


def ridge_errors(Z, y, n_train):
    """Return the RMSE on the later rows, for each penalty, of a ridge on the first rows."""
    Z, y = Z - Z[:n_train].mean(axis=0), y - y[:n_train].mean()
    values, vectors = np.linalg.eigh(Z[:n_train].T @ Z[:n_train])
    weights = (y[:n_train] @ Z[:n_train] @ vectors)[:, None] / (values[:, None] + PENALTIES)
    return np.sqrt(((Z[n_train:] @ (vectors @ weights) - y[n_train:, None]) ** 2).mean(axis=0))


def held_out_error(candidates, y, n_train):
    """Return the error of the features and penalty that do best within the training rows."""
    scored = ((ridge_errors(Z[:n_train], y[:n_train], n_train * 4 // 5), Z) for Z in candidates)
    errors, Z = min(scored, key=lambda pair: pair[0].min())
    return ridge_errors(Z, y, n_train)[errors.argmin()] / y[n_train:].std()


def one_hot(X, n_train):
    X = X.apply(lambda c: (c - c.min()).dt.total_seconds() if c.dtype.kind == "M" else c)
    numbers = make_pipeline(SimpleImputer(), StandardScaler())
    columns = ColumnTransformer(
        [("numbers", numbers, make_column_selector(dtype_include="number"))],
        remainder=OneHotEncoder(handle_unknown="ignore"),
        sparse_threshold=1,
    )
    return columns.fit(X[:n_train]).transform(X)


def ridge_row(name, train, test, width):
    X, n = pd.concat([train, test], ignore_index=True), len(train)
    y = X.pop("target")
    y = (y if y.dtype.kind in "if" else y == y[0]).to_numpy(float)
    rule = srff.fit_rule(X[:n], width, prepare=True)
    ours, hot = held_out_error([rule.transform(X, "float64")], y, n), one_hot(X, n)
    variance = hot[:n].power(2).sum() / n - np.sum(np.square(hot[:n].mean(axis=0)))
    peers = []
    for peer in RBFSampler, Nystroem:
        maps = (peer(gamma=g / variance, n_components=width, random_state=0) for g in GAMMAS)
        peers.append(held_out_error((own.fit(hot[:n]).transform(hot) for own in maps), y, n))
    errors = (f"{error:.3f}" for error in (ours, *peers))
    return name, *errors, f"{ours / peers[0]:.2f}×", f"{rule.validation_error:.4f}"


def memory_row(n_rows, n_values):
    with scratch() as folder:
        (folder / "rows").mkdir()
        for top in range(0, n_rows, 100_000):
            rows = np.arange(top, min(top + 100_000, n_rows))
            part = pd.DataFrame({"user": [f"user {i}" for i in rows % n_values], "x": np.sin(rows)})
            part.to_parquet(folder / f"rows/{top:08}.parquet")
        peak = process_costs("-c", FEATURIZE, folder / "rows", folder / "features.zarr")[2]
        return f"{n_rows:,}", f"{n_values:,}", f"{peak:.0f}"


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("tables", nargs="*", help="Parquet files with a column called target")
    options = arguments.parse_args()
    warnings.simplefilter("ignore", srff.SrffWarning)
    names = options.tables or [str(DATA / "text/employee_salaries.parquet"), "nyc_flights"]
    tables = {"400 titles, equally common": staff(500 if options.quick else 4000, 400, 0)}
    if not options.quick:
        tables["3,000 titles, by Zipf's law"] = staff(10_000, 3000, 1)
        tables = {} if options.tables else tables
        tables |= {
            n.split("/")[-1].removesuffix(".parquet"): raw_table(n, MOST_ROWS) for n in names
        }
    width = 64 if options.quick else 1024
    header = "Table", "Ours", "RBFSampler", "Nystroem", "Over RBFSampler (at most 1.05×, goal 0.9×)"
    rows = (ridge_row(name, *split, width) for name, split in tables.items())
    print_table((*header, "Kernel error"), rows)
    if not options.tables:
        n_rows = 2000 if options.quick else 2_000_000
        sizes = (n_rows, 1000), (n_rows, n_rows // 2), (2 * n_rows, 2 * n_rows)
        print_table(("Rows", "Distinct values", "Peak MB"), (memory_row(*size) for size in sizes))
