"""The labels of classes, from their positions and for a file."""

from typing import Any

import dask.array as da
import numpy as np

from srff_dask.errors import SrffError


def labels_at(classes: np.ndarray, positions: Any) -> Any:
    if isinstance(positions, da.Array):
        return positions.map_blocks(classes.take, meta=classes[:0])
    return classes.take(positions)


def plain_labels(classes: np.ndarray) -> list[Any]:
    """As JSON holds them."""
    labels = [x.item() if isinstance(x, np.generic) else x for x in classes.tolist()]
    if others := [label for label in labels if not isinstance(label, str | int | float)]:
        raise SrffError(
            f"a class of type {type(others[0]).__name__} cannot be saved; "
            "fit with labels that are text or numbers"
        )
    return labels
