"""The rows to learn from, with their targets and weights, checked."""

import numpy as np

from srff_dask.blocks import Block, check_finite, is_sparse
from srff_dask.errors import SrffError
from srff_dask.fitting.examples import Examples
from srff_dask.fitting.learning.cases import Cases
from srff_dask.fitting.learning.request import LearningRequest
from srff_dask.fitting.sample import draw_sample

# Beyond this many columns, nodes have more numbers than a sample could set.
WIDEST_DENSE = 4096
# Each class is a column of targets. So many are more likely an id, or a number read as text.
MOST_CLASSES = 1000
# A wide input gets fewer rows, so that the sample holds this many values for each of its rows.
_VALUES_PER_ROW = 64
_FEWEST_ROWS = 4096
# Beyond these, weighted sums of squares overflow or vanish.
_SIZES = 1e-60, 1e60


def one_hot(n_classes: int, codes: np.ndarray) -> np.ndarray:
    return (codes == np.arange(n_classes)).astype(np.float64)


def sample_cases(
    examples: Examples, request: LearningRequest, class_weights: np.ndarray | None
) -> Cases:
    rows, classes = examples.rows, examples.classes
    _check_shape(examples)
    width = min(rows.n_columns, WIDEST_DENSE) + (1 if classes is None else len(classes))
    most = request.allowance.sample_rows
    size = max(_FEWEST_ROWS, min(most, most * _VALUES_PER_ROW // width))
    beside = examples.targets, examples.weights
    sample = draw_sample(rows, size, request.seed, beside=beside, scattered=True)
    X, (Y, weights) = sample.block, sample.beside
    check_finite(X, sample.row_numbers, rows.columns)
    check_finite(Y, sample.row_numbers, examples.target_names or ["y"] * Y.shape[1])
    weights = np.ones(len(Y)) if weights is None else weights[:, 0].astype(np.float64)
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise SrffError("every sample_weight must be finite and not negative")
    if class_weights is not None:
        weights = weights * class_weights[0, Y[:, 0].astype(int)]
    if not weights.any():
        raise SrffError("every sample_weight is zero; give at least one row a positive weight")
    _check_varies(Y[weights > 0], examples, len(Y) < rows.n_rows)
    for name, values in ("the input", X), ("y", Y), ("sample_weight", weights[:, None]):
        _check_sizes(name, values)
    if is_sparse(X) and rows.n_columns <= WIDEST_DENSE:
        X = X.toarray()
    Y = Y.astype(np.float64) if classes is None else one_hot(len(classes), Y)
    return Cases(X.astype(np.float64, copy=False), Y, weights)


def _check_shape(examples: Examples) -> None:
    if examples.rows.n_rows < 2:
        raise SrffError(f"the input has {examples.rows.n_rows} sample; a model needs at least two")
    if examples.classes is None:
        return
    if examples.targets.shape[1] > 1:
        raise SrffError("a model takes one label a row; fit one for each column of labels")
    if len(examples.classes) > MOST_CLASSES:
        raise SrffError(
            f"the target has {len(examples.classes):,} classes, more than the limit of "
            f"{MOST_CLASSES:,}; if it holds numbers, clean them and ask for regression"
        )


def _check_sizes(name: str, values: Block) -> None:
    sizes = abs(values).max(axis=0)
    sizes = np.ravel(sizes.toarray() if is_sparse(sizes) else sizes).astype(np.float64)
    if (odd := sizes[(sizes > _SIZES[1]) | ((sizes > 0) & (sizes < _SIZES[0]))]).size:
        raise SrffError(
            f"{name} has a column whose largest value is {odd[0]:.3g}; rescale it to lie between "
            f"{_SIZES[0]:g} and {_SIZES[1]:g}"
        )


def _check_varies(Y: np.ndarray, examples: Examples, is_part: bool) -> None:
    constant = np.flatnonzero((Y[0] == Y).all(axis=0))
    if not constant.size:
        return
    column, names = constant[0], examples.target_names
    name = f"the target {names[column]!r}" if names else "y"
    if not names and Y.shape[1] > 1:
        name = f"column {column} of y"
    found = f"is constant, {Y[0, column]:g}"
    if examples.classes is not None:
        found = f"has only one class, {examples.classes.tolist()[int(Y[0, 0])]!r}"
    where = f", in all {len(Y):,} rows sampled" if is_part else ""
    raise SrffError(f"{name} {found}{where}, so there is nothing to learn; give one that varies")
