"""What `--prepare` costs beside `--standardize`, and a shuffled pass beside a plain read."""

import numpy as np
import zarr

import srff_dask as srff
from benchmarks.measure import best_seconds, parser, peak_memory, print_table, scratch


def preparing(folder, n_rows):
    for dim in 16, 256:
        X = np.random.default_rng(0).lognormal(size=(n_rows // (1 + dim // 64), dim)).astype("f4")

        def job(X=X, **option):
            srff.featurize(
                X, srff.fit_rule(X, 512, effort="quick", **option), folder / "z", overwrite=True
            )

        times = [
            best_seconds(lambda n=name: job(**{n: True})) for name in ("standardize", "prepare")
        ]
        yield f"{len(X):,} × {dim}", *(f"{t:.2f} s" for t in times), f"{times[1] / times[0]:.2f}×"


def reading(folder, n_rows):
    table = {
        "x": np.random.default_rng(0).normal(size=n_rows),
        "label": np.arange(n_rows) * 100 // n_rows,
    }
    srff.featurize(
        table, srff.make_rule(1, 512), folder / "z", keep="label", dtype="f4", overwrite=True
    )
    stored = zarr.open_array(folder / "z/features", mode="r")
    step = stored.chunks[0]
    plain = best_seconds(lambda: sum(len(stored[i : i + step]) for i in range(0, n_rows, step)))
    with peak_memory() as peak:
        mixed = best_seconds(lambda: sum(1 for _ in srff.batches(folder / "z", shuffle=True)))
    labels = [len(set(kept["label"])) for _, kept in srff.batches(folder / "z", shuffle=True)]
    yield (
        f"{plain:.2f} s",
        f"{mixed:.2f} s",
        f"{mixed / plain:.1f}×",
        f"{np.mean(labels):.0f}",
        f"{peak() / 2**20:.0f} MB",
    )


if __name__ == "__main__":
    n_rows = 2000 if parser(__doc__).parse_args().quick else 500_000
    with scratch() as folder:
        header = (
            "Plain zarr, in order",
            "Shuffled",
            "Ratio (at most 3)",
            "Of 100 sorted labels in a batch",
            "Peak",
        )
        print_table(header, reading(folder, n_rows))
        print_table(
            ("Fit and store", "standardize", "prepare", "Ratio (at most 1.25)"),
            preparing(folder, n_rows),
        )
