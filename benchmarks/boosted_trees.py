"""LightGBM and CatBoost with default options, for `raw_tables.py` to run in their own environment.

    python boosted_trees.py PEER TRAIN.parquet TEST.parquet OUTPUT.npy [OBJECTIVE]

Text becomes native categories, and a time becomes calendar columns. The CPU seconds of the fit
are printed. An objective is "quantiles" or "counts", the latter with an `exposure` column.
"""

import sys
import time

import numpy as np
import pandas as pd

LEVELS = 0.05, 0.5, 0.95


def as_peers_take_it(table: pd.DataFrame, text_as: str) -> pd.DataFrame:
    columns = {}
    for number, (_, column) in enumerate(table.items()):
        name = f"c{number}"
        if column.dtype.kind == "M":
            parts = "year", "month", "day", "dayofweek", "dayofyear", "hour"
            columns |= {f"{name}_{part}": getattr(column.dt, part) for part in parts}
            columns[name] = column.astype("int64") / 1e9
        elif column.dtype.kind == "O":
            columns[name] = (column.fillna("") if text_as == "str" else column).astype(text_as)
        else:
            columns[name] = column
    return pd.DataFrame(columns)


def predictions(peer: str, train: pd.DataFrame, test: pd.DataFrame, objective: str) -> np.ndarray:
    y, n = train["target"], len(train)
    both = pd.concat([train, test], ignore_index=True).drop(columns="target")
    exposure = both.pop("exposure").to_numpy() if objective == "counts" else None
    X = as_peers_take_it(both, "category" if peer == "lightgbm" else "str")
    are_classes = y.dtype.kind in "Ob"
    if peer == "catboost":
        import catboost

        kind = catboost.CatBoostClassifier if are_classes else catboost.CatBoostRegressor
        texts = [name for name in X if X[name].dtype.kind == "O"]
        model = kind(verbose=0, allow_writing_files=False, cat_features=texts)
    else:
        import lightgbm

        kind = lightgbm.LGBMClassifier if are_classes else lightgbm.LGBMRegressor
        model = kind(verbose=-1)
    if objective == "quantiles":
        models = (kind(objective="quantile", alpha=level, verbose=-1) for level in LEVELS)
        return np.column_stack([one.fit(X[:n], y).predict(X[n:]) for one in models])
    if exposure is not None:
        model.set_params(objective="poisson").fit(X[:n], y / exposure[:n], exposure[:n])
        return model.predict(X[n:]) * exposure[n:]
    model.fit(X[:n], y)
    return model.predict_proba(X[n:]) if are_classes else model.predict(X[n:])


if __name__ == "__main__":
    peer, train, test, output, *objective = sys.argv[1:]
    tables = pd.read_parquet(train), pd.read_parquet(test)
    __import__(peer)
    start = time.process_time()
    np.save(output, predictions(peer, *tables, "".join(objective)))
    print(time.process_time() - start)
