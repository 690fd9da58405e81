"""A bounded sample of the rows, chosen by position alone so that chunking cannot change it."""

from collections.abc import Sequence
from dataclasses import dataclass

import dask.array as da
import numpy as np

from srff_dask.blocks import Block
from srff_dask.execution.gather import gather_together
from srff_dask.inputs.rows import Rows

# Single rows touch every block. Beyond this many rows, runs leave most of the input unread.
_MOST_ROWS_READ_WHOLE = 200_000
_RUNS = 128


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows in their input order. Those that share a number in `runs` were drawn as neighbours."""

    block: Block
    row_numbers: np.ndarray
    runs: np.ndarray
    beside: tuple[Block, ...] = ()


def draw_sample(
    rows: Rows,
    size: int,
    seed: int,
    beside: Sequence[da.Array | None] = (),
    scattered: bool = False,
) -> Sample:
    """min(size, all) rows: one row, or one run of rows, from each of equal stretches of the input.

    The same rows are taken from the arrays `beside`. `scattered` rows come in no runs, at the cost
    of reading every block. Values are not checked.
    """
    size = min(size, rows.n_rows)
    n_runs = size if scattered or rows.n_rows <= _MOST_ROWS_READ_WHOLE else min(size, _RUNS)
    steps = np.arange(n_runs + 1)
    taken = steps * size // max(n_runs, 1)
    skipped = steps * (rows.n_rows - size) // max(n_runs, 1)
    offsets = np.random.default_rng(seed).integers(skipped[:-1], skipped[1:], endpoint=True)
    runs = np.repeat(steps[:-1], np.diff(taken))
    row_numbers = np.arange(size) + offsets[runs]
    block, *others = gather_together([rows.array, *beside], row_numbers)
    return Sample(block, row_numbers, runs, tuple(others))


def hold_out(sample: Sample, size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Shuffled positions in the sample: those kept, and about `size` from evenly spaced runs.

    Neighbouring rows may be near copies, so a run is never on both sides.
    """
    n_runs = int(sample.runs[-1]) + 1
    n_held = max(1, round(n_runs * size / len(sample.runs)))
    edges = np.arange(n_held + 1) * n_runs // n_held
    is_held = np.isin(sample.runs, rng.integers(edges[:-1], edges[1:]))
    return rng.permutation(np.flatnonzero(~is_held)), rng.permutation(np.flatnonzero(is_held))
