"""A raw table, sorted by its label, to a store; then shuffled batches train a streaming learner."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import SGDClassifier

import srff_dask as srff

rng, n_rows = np.random.default_rng(0), 22_000
trips = pd.DataFrame(
    {
        "trip_id": np.arange(n_rows),
        "start": pd.Timestamp("2024-03-01") + pd.to_timedelta(rng.uniform(0, 5, n_rows), "D"),
        "road": rng.choice(["ring", "centre"], n_rows),
        "km": np.where(rng.random(n_rows) < 0.02, np.nan, rng.uniform(1, 30, n_rows)),
    }
)
trips["late"] = trips["start"].dt.hour.between(7, 18) & (trips["road"] == "centre")
train, test = trips[2000:].sort_values("late"), trips[:2000]

rule = srff.fit_rule(train.drop(columns="late"), 256, prepare=True, effort="quick")
print(rule)
with tempfile.TemporaryDirectory() as folder:
    store, model = Path(folder, "trips.zarr"), SGDClassifier(alpha=1e-5, random_state=0)
    srff.featurize(train, rule, store, keep=["trip_id", "late"])
    for epoch in range(3):
        for Z, kept in srff.batches(store, shuffle=True, seed=epoch):
            model.partial_fit(Z, kept["late"], classes=[False, True])

print(f"test accuracy: {model.score(rule.transform(test), test['late']):.3f}")
