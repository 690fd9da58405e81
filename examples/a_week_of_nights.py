"""A store follows a week of daily files, of which one comes late and one is corrected."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import Ridge

import srff_dask as srff


def sales_on(day, price_factor=1.0):
    """Return one day's rows. A `price_factor` stands for a mistake in the export."""
    rng = np.random.default_rng(day)
    size, age = rng.uniform(30, 200, 400), rng.uniform(0, 80, 400)
    price = np.sqrt(size) + 3 * np.cos(age / 15) + rng.normal(0, 0.2, 400)
    return pd.DataFrame({"size": size, "age": age, "price": price * price_factor})


# What arrives on each night. Day 3 is two nights late, and day 4's prices are in cents at first.
ARRIVALS = {
    1: {1: sales_on(1)},
    2: {2: sales_on(2)},
    3: {},
    4: {4: sales_on(4, price_factor=100)},
    5: {3: sales_on(3), 5: sales_on(5)},
    6: {4: sales_on(4), 6: sales_on(6)},
    7: {7: sales_on(7)},
}

rule = srff.fit_rule(sales_on(1)[["size", "age"]], 64, standardize=True, effort="quick")

with tempfile.TemporaryDirectory() as folder:
    days, store = Path(folder, "days"), Path(folder, "features.zarr")
    days.mkdir()
    for night, files in ARRIVALS.items():
        for day, rows in files.items():
            rows.to_parquet(days / f"2026-12-0{day}.parquet")
        plan = srff.plan(days, rule, store, keep="price", partitioned=True)
        features = srff.featurize(days, rule, store, keep="price", partitioned=True)
        added, replaced = (" ".join(names) or "nothing" for names in (plan.added, plan.replaced))
        print(f"night {night}: added {added}; replaced {replaced}; {len(features):,} rows")

    def read(pattern):
        prices = srff.open_kept(store, partitions=pattern)["price"]
        return srff.open_features(store, partitions=pattern).compute(), prices.compute()

    model = Ridge(alpha=1e-4).fit(*read("2026-12-0[1-6]*"))
    print(f"R² on the last day: {model.score(*read('2026-12-07*')):.3f}")
