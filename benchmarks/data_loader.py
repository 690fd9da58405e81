"""A shuffled pass through PyTorch's DataLoader, beside the same pass of `batches`."""

from functools import partial

import numpy as np
from torch.utils.data import DataLoader

import srff_dask as srff
from benchmarks.measure import best_seconds, parser, print_table, scratch
from srff_dask.torch import FeatureDataset


def rows_in(batches):
    return sum(len(Z) for Z, _ in batches)


def passes(store):
    for batch_size in 256, 4096:
        options = {"batch_size": batch_size, "shuffle": True}
        plain = best_seconds(lambda o=options: rows_in(srff.batches(store, **o)))
        ratios = []
        for n_workers in 0, 2:
            loader = DataLoader(
                FeatureDataset(store, **options),
                batch_size=None,
                num_workers=n_workers,
                persistent_workers=bool(n_workers),
            )
            ratios.append(best_seconds(partial(rows_in, loader)) / plain)
        yield f"{batch_size:,}", f"{plain:.2f} s", *(f"{ratio:.2f}×" for ratio in ratios)


if __name__ == "__main__":
    n_rows = 2000 if parser(__doc__).parse_args().quick else 500_000
    table = {"x": np.random.default_rng(0).normal(size=n_rows), "label": np.arange(n_rows) % 10}
    with scratch() as folder:
        srff.featurize(table, srff.make_rule(1, 512), folder / "z", keep="label", dtype="f4")
        header = "Batch size", "batches", "DataLoader (at most 1.5)", "With two workers"
        print_table(header, passes(folder / "z"))
