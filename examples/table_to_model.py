"""From a Parquet table on disk to a fitted model, without holding the table in memory."""

import tempfile

import dask.dataframe as dd
import pandas as pd
from sklearn.datasets import make_friedman1

from srff_dask.sklearn import FourierRidge

COLUMNS = ["a", "b", "c", "d", "e"]

with tempfile.TemporaryDirectory() as folder:
    # A stand-in for your table.
    X, y = make_friedman1(30_000, n_features=5, noise=1.0, random_state=0)
    frame = pd.DataFrame(X, columns=COLUMNS).assign(target=y)
    dd.from_pandas(frame, npartitions=6).to_parquet(folder)

    table = dd.read_parquet(folder)
    train, test = table.partitions[:5], table.partitions[5:]
    model = FourierRidge(alpha=[1e-4, 1e-2, 1.0], n_components=256, random_state=0)
    model.fit(train[COLUMNS], train["target"])
    print(f"chosen alpha: {model.alpha_}")
    print(f"test R2: {model.score(test[COLUMNS], test['target']):.3f}")
