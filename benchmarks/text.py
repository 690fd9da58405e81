"""`fit_model` with no options on tables with free text, beside TF-IDF and a linear model.

The peer reads the text columns joined, as words and pairs of words, and gets the penalty that
three-fold cross-validation prefers. Its error is the log loss, or the RMSE over the deviation.
"""

import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV

from benchmarks.datasets import DATA, raw_table
from benchmarks.measure import parser, print_table
from benchmarks.raw_tables import our_score, score


def peer_score(train: pd.DataFrame, test: pd.DataFrame, columns: list[str]) -> float:
    texts = [part[columns].fillna("").agg(" ".join, axis=1) for part in (train, test)]
    has_spaces = texts[0].str.count(" ").sum() > texts[0].str.len().sum() / 20
    analyzer = "word" if has_spaces else "char"
    tf_idf = TfidfVectorizer(analyzer=analyzer, ngram_range=(1, 2), min_df=2, sublinear_tf=True)
    old, new, penalties = (
        tf_idf.fit_transform(texts[0]),
        tf_idf.transform(texts[1]),
        3.0 ** np.arange(-4, 2),
    )
    if train["target"].dtype.kind in "if":
        search = GridSearchCV(Ridge(), {"alpha": penalties}, cv=3).fit(old, train["target"])
        return score(search.predict(new), train, test)
    search = GridSearchCV(LogisticRegression(), {"C": 1 / penalties}, scoring="neg_log_loss", cv=3)
    return score(search.fit(old, train["target"]).predict_proba(new), train, test)


def rows(options) -> Iterator[tuple]:
    for path in options.tables:
        train, test = raw_table(path, 400 if options.quick else None)
        size = {"n_features": 16, "effort": "none"} if options.quick else {}
        ours, seconds, model = our_score(train, test, **size)
        columns = [name for name, kind, _ in model.rule.encoding.table() if kind == "text"]
        start = time.process_time()
        theirs = peer_score(train, test, columns)
        peer = f"{theirs:.3f} ({time.process_time() - start:.1f} s)"
        yield Path(path).stem, f"{ours:.3f} ({seconds:.1f} s)", peer, f"{ours / theirs:.2f}"


if __name__ == "__main__":
    arguments = parser(__doc__)
    reviews = [str(DATA / "text" / "clothing_reviews.parquet")]
    arguments.add_argument("tables", nargs="*", default=reviews, help="Parquet files with a target")
    warnings.simplefilter("ignore")
    print_table(("Table", "fit_model", "TF-IDF", "Ratio"), rows(arguments.parse_args()))
