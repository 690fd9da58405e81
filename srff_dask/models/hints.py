"""What `train` suggests, from the look of its sample: a task, or a more honest hold-out."""

import shlex
from collections.abc import Iterator

import numpy as np

from srff_dask.io.blocks import GAP
from srff_dask.io.columns import quoted
from srff_dask.preprocessing.column import LABEL
from srff_dask.preprocessing.kinds.left_out import is_named_as_id
from srff_dask.rules.learning.sampling import LabelledSample

# So few whole numbers may be classes.
_FEW_VALUES = 30
_FEWEST_ENTITIES = 20


def task_hints(sample: LabelledSample) -> Iterator[str]:
    values, examples = np.unique(sample.split.whole.Y), sample.examples
    is_few = 1 < len(values) <= min(_FEW_VALUES, examples.rows.n_rows / 2)
    if examples.classes is None and examples.is_flat and is_few and not (values % 1).any():
        yield (
            f"The target takes {len(values)} whole numbers, and is fitted as a quantity. "
            "If they are classes, give --task classification."
        )


def hold_out_hints(sample: LabelledSample) -> Iterator[str]:
    if (encoding := sample.prepared) is None:
        return
    X, names = sample.in_order, encoding.labels or ()
    firsts = np.unique(encoding.owners, return_index=True)[1].tolist()
    for first, position, column in zip(firsts, encoding.used, encoding.fitted, strict=True):
        name, values = names[position], X[X[:, first] != GAP, first]
        if column.is_time:
            if _runs_in_order(values):
                yield (
                    f"The rows run in the order of {quoted(name)}. To score the model on later "
                    f"rows, as it will meet them, give --time {shlex.quote(name)}."
                )
        elif _is_entity(X, first, name, encoding.shapes[first] == LABEL):
            yield (
                f"Rows repeat the values of {quoted(name)}, as they would a patient's. To score "
                f"the model on new ones, give --groups {shlex.quote(name)}."
            )


def _runs_in_order(times: np.ndarray) -> bool:
    steps = np.sign(np.diff(times))
    return bool(abs(steps.sum()) > max(_FEWEST_ENTITIES, 0.9 * abs(steps).sum()))


def _is_entity(X: np.ndarray, column: int, name: str, is_label: bool) -> bool:
    """Many values that repeat, and either an id's name or columns that they hold constant."""
    if not is_label and (X[:, column] % 1).any():
        return False
    order = np.argsort(X[:, column], kind="stable")
    is_same = np.diff(X[order, column]) == 0
    if not _FEWEST_ENTITIES <= (~is_same).sum() + 1 <= len(X) / 1.5:
        return False
    repeats = (np.diff(X[order], axis=0) == 0)[is_same].mean(axis=0)
    by_chance = (X[: len(X) // 2] == X[::-1][: len(X) // 2]).mean(axis=0)
    is_grouped = (np.diff(X[:, column]) == 0).sum() > 0.9 * is_same.sum()
    signs = is_grouped, ((repeats > 0.99) & (by_chance < 0.6)).sum() > 1
    # Whole numbers may be an amount that the rows are sorted by, so they need both signs.
    return is_named_as_id(name) or (any(signs) if is_label else all(signs))
