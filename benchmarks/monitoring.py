"""Drift on raw tables: false alarms, power beside common tests, and speed."""

import subprocess
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import stats

import srff_dask as srff
from benchmarks.datasets import raw_table
from benchmarks.measure import best_seconds, parser, print_table, scratch

TABLES, ROWS = ("adult", "ames", "bank_marketing", "cpu_act", "wine_quality"), 500
LIGHT = {"n_features": 128, "effort": "none"}
# The area under the curve of a classifier that tells the sides apart, on rows it did not see.
CLASSIFIER = """
import pickle, sys, lightgbm, numpy as np, pandas as pd
from sklearn.metrics import roc_auc_score
for old, new in pickle.load(open(sys.argv[1], "rb")):
    X = pd.concat([pd.DataFrame(old), pd.DataFrame(new)], ignore_index=True)
    X = X.astype({name: "category" for name in X.select_dtypes(object)})
    X.columns = range(X.shape[1])
    y = np.arange(len(X)) >= len(X) // 2
    model = lightgbm.LGBMClassifier(verbose=-1, n_jobs=1).fit(X[::2], y[::2])
    print(-roc_auc_score(y[1::2], model.predict_proba(X[1::2])[:, 1]))
"""


def shifted(new: pd.DataFrame, kind: str, rng: np.random.Generator) -> pd.DataFrame:
    """Values are drawn from the column's own, so that no test can go by their digits."""
    numbers = [name for name in new.select_dtypes("number") if new[name].nunique() > 15]
    name, n = rng.choice(numbers), len(new)
    values, some = new[name].to_numpy(), rng.random(n)
    ranks = stats.norm.ppf((stats.rankdata(values + 1e-9 * some) - 0.5) / n)
    if kind in ("mean", "one column of many"):
        return new.assign(
            **{name: np.quantile(values, stats.norm.cdf(ranks + 0.25), method="nearest")}
        )
    if kind == "spread":
        return new.assign(
            **{name: np.quantile(values, stats.norm.cdf(ranks * 1.25), method="nearest")}
        )
    if kind == "correlation":
        strengths = new[numbers].corr("spearman").abs() - np.eye(len(numbers))
        name = strengths.max().idxmax()
        return new.assign(
            **{name: new[name].mask(some < 0.3, rng.permutation(new[name].to_numpy()))}
        )
    if kind == "gaps":
        return new.assign(**{name: new[name].mask(some < 0.02)})
    if kind == "categories":
        name = rng.choice(list(new.select_dtypes(object)))
        return new.assign(
            **{name: new[name].mask(some < 0.07, rng.choice(new[name].dropna().unique()))}
        )
    return new


def pairs(kind: str, count: int, tables: dict) -> Iterator[tuple[str, pd.DataFrame, pd.DataFrame]]:
    rng = np.random.default_rng(len(kind))
    names = [n for n, t in tables.items() if kind != "categories" or (t.dtypes == "O").any()]
    names = (
        [max(tables, key=lambda n: tables[n].shape[1])] if kind == "one column of many" else names
    )
    for trial in range(count):
        rows = tables[name := names[trial % len(names)]].sample(2 * ROWS, random_state=rng)
        yield name, rows[:ROWS], shifted(rows[ROWS:], kind, rng)


def by_columns(old: pd.DataFrame, new: pd.DataFrame) -> float:
    """Kolmogorov–Smirnov and chi-squared tests with Bonferroni's correction. A gap is a value."""
    p_values = []
    for name, column in old.items():
        if column.dtype.kind == "O":
            cells = pd.concat([column, new[name]]).fillna("gap").to_numpy()
            counts = pd.crosstab(np.arange(len(cells)) < len(old), cells)
            p_values.append(stats.chi2_contingency(counts).pvalue)
        else:
            p_values.append(
                stats.ks_2samp(column.fillna(-1e18), new[name].fillna(-1e18), method="asymp").pvalue
            )
    return min(p_values) * len(p_values)


def power(options) -> None:
    """Each test rejects at the point that 5% of the pairs with no shift pass."""
    tables = {
        n: raw_table(n)[0].drop(columns="target") for n in TABLES[: 1 if options.quick else None]
    }
    kinds = "mean", "spread", "correlation", "gaps", "categories", "one column of many"

    def statistics(kind: str, count: int) -> np.ndarray:
        sides = [pair[1:] for pair in pairs(kind, 2 if options.quick else count, tables)]
        found = [
            [srff.mmd(*pair, **LIGHT).p_value for pair in sides],
            [by_columns(*p) for p in sides],
        ]
        if options.peers:
            with scratch() as folder:
                pd.to_pickle(
                    [[side.to_dict("list") for side in p] for p in sides], folder / "pairs"
                )
                found.append(
                    subprocess.check_output(
                        [options.peers, "-c", CLASSIFIER, folder / "pairs"]
                    ).split()
                )
        return np.array(found, float)

    limits = np.quantile(statistics("none", 200), 0.05, axis=1)[:, None]
    found = np.array([(statistics(kind, 60) <= limits).mean(axis=1) for kind in kinds])
    rows = zip((*kinds, "on average"), (*found, found.mean(axis=0)), strict=True)
    header = "Power at 5% false alarms", "mmd", "KS and χ²", "LightGBM"
    print_table(header[: 1 + len(limits)], ((k, *(f"{p:.0%}" for p in row)) for k, row in rows))


def level(options) -> None:
    rng, count = np.random.default_rng(0), 5 if options.quick else 1000

    def awkward(n: int) -> pd.DataFrame:
        amounts = np.where(rng.random(n) < 0.1, np.nan, rng.lognormal(size=n))
        kinds = np.array([f"k{i}" for i in rng.zipf(1.7, n).clip(max=200)], object)
        columns = {"sorted": np.sort(rng.normal(size=n)), "ties": rng.poisson(0.3, n)}
        related = columns["sorted"] + 0.2 * rng.standard_t(3, n)
        return pd.DataFrame(columns | {"gaps": amounts, "rare": kinds, "related": related})

    saved = [srff.fit_reference(awkward(3000), **LIGHT) for _ in range(1 + count // 20)]
    cases = {
        "two tables of 300 rows": lambda i: srff.mmd(awkward(300), awkward(300), seed=i, **LIGHT),
        "20 rows against a saved 3,000": lambda i: srff.mmd(saved[i // 20], awkward(20), seed=i),
        "1,000 against a saved 3,000": lambda i: srff.mmd(saved[i // 20], awkward(1000), seed=i),
    }
    found = {
        name: np.array([case(i).p_value for i in range(count)]) for name, case in cases.items()
    }
    rows = (
        (name, *(f"{np.mean(p <= a):.3f}" for a in (0.01, 0.05, 0.1))) for name, p in found.items()
    )
    print_table(
        (f"Rejected, of {count:,} pairs with no shift", "at 0.01", "at 0.05", "at 0.1"), rows
    )


def speed(options) -> None:
    X, Y = np.random.default_rng(0).normal(size=(2, 5000 if options.quick else 500_000, 16))
    rule, reference = srff.fit_rule(X, effort="none"), srff.fit_reference(X[:100_000])
    features = best_seconds(
        lambda: [srff.featurize(s, rule).map_blocks(lambda Z: Z[:1, :1]).compute() for s in (X, Y)],
        2,
    )
    ready, table, saved = (
        best_seconds(lambda arguments=arguments: srff.mmd(*arguments), 2)
        for arguments in ((X, Y, rule), (X[:100_000], Y[:1000]), (reference, Y[:1000]))
    )
    rows = [
        (
            f"{len(X):,} rows a side, with a ready rule",
            f"{ready:.2f} s",
            f"{ready / features:.1f}× their features",
        ),
        (
            "1,000 rows against a saved reference",
            f"{saved:.3f} s",
            f"{saved / table:.3f}× against its table",
        ),
    ]
    print_table(("Test", "Time", "Ratio"), rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (level, power, speed)}
    arguments = parser(__doc__)
    arguments.add_argument("--only", choices=parts, action="append", help="by default, all")
    arguments.add_argument("--peers", metavar="PYTHON", help="one that has LightGBM")
    given = arguments.parse_args()
    warnings.simplefilter("ignore", srff.SrffWarning)
    for part in given.only or parts:
        parts[part](given)
