"""What each part of the ensemble's recipe is worth, on training rows of the raw tables alone."""

import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.stats import gmean

import srff_dask as srff
from benchmarks.datasets import raw_table
from benchmarks.measure import parser, print_table
from benchmarks.raw_tables import our_score
from srff_dask.rules.learning import settings

TABLES = ["abalone", "ames", "concrete", "cpu_act"]
TABLES += ["hpc_jobs", "magic_telescope", "phoneme", "wine_quality"]
# Every other table is also tried with so many columns of noise.
N_IDLE = 30
WITHOUT = {
    "the ensemble: one network of all nodes": {"members": 1},
    "learned embeddings": {"curve_rate": 0.0},
    "learned column scales": {"scale_rate": 0.0},
    "the pilots": {"pilots": 0},
    "the L1 penalty on the nodes": {"sparsity": 0.0},
    "input dropout": {"input_dropout": 0.0},
    "the rotation of Adam": {"is_rotated": False},
    "the refit on all rows": {"refit": 0.0},
}


def rows(is_quick: bool) -> Iterator[tuple]:
    splits = []
    for name in TABLES[: 1 if is_quick else None]:
        train = raw_table(name, 800 if is_quick else None)[0]
        splits.append((train[len(train) // 4 :], train[: len(train) // 4]))
    n_plain, rng = len(splits), np.random.default_rng(0)
    for split in splits[::2]:
        noise = [{f"idle {i}": rng.normal(size=len(part)) for i in range(N_IDLE)} for part in split]
        splits.append(tuple(part.assign(**idle) for part, idle in zip(split, noise, strict=True)))
    recipe, size = settings.ENSEMBLE, {"n_features": 16, "effort": "quick"} if is_quick else {}
    # The ensemble alone is measured, with no other candidate to step in.
    settings.MOST_FOR_PROCESS = settings.LOW_NOISE = 0

    def scores(**changes) -> np.ndarray:
        settings.ENSEMBLE = replace(recipe, **changes)
        return np.array([our_score(*split, **size)[0] for split in splits])

    whole = scores()
    for name, changes in WITHOUT.items():
        plain, padded = np.split(scores(**changes) / whole, [n_plain])
        yield name, *(f"{ratio:.3f}" for ratio in (gmean(plain), plain.max(), gmean(padded)))


if __name__ == "__main__":
    warnings.simplefilter("ignore", srff.SrffWarning)
    header = "Without", "Error over the whole recipe's", "On the worst table", "With idle columns"
    print_table(header, rows(parser(__doc__).parse_args().quick))
