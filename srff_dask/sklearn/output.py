"""What a transformer returns: an array, lazy if X is, or a frame that keeps X's row labels."""

from functools import partial
from typing import Any

import numpy as np
from sklearn import get_config

from srff_dask.blocks import is_instance
from srff_dask.execution.reduction import reduce_blocks
from srff_dask.inputs.lazy_blocks import OBJECTS
from srff_dask.inputs.rows import Rows
from srff_dask.rule import encoding_of
from srff_dask.sklearn.space import FeatureSpace
from srff_dask.sklearn.validation import checked_input
from srff_dask.tables.numbers import numbers
from srff_dask.tables.origin import Origin


def transformed(estimator: Any, space: FeatureSpace, X: Any) -> Any:
    """The space's columns for X: float32 if X is, and otherwise float64."""
    table = checked_input(estimator, X, fitting=False)
    rows = space.rows(table)
    given = (rows.array if isinstance(rows, Rows) else rows).dtype
    # Nullable truth values are read as float32 too.
    is_single = given == np.float32 and any(kind.dtype.kind == "f" for kind in table.kinds)
    dtype = np.dtype(np.float32 if is_single else np.float64)
    output = _output_of(estimator)
    # set_output copies the index of a pandas frame, and would number any other's rows afresh.
    if output == "pandas" and table.frame is not None:
        partitions = table.blocks().apply(partial(_labelled, space, dtype), 1, OBJECTS)
        return reduce_blocks(partitions, _one_below_the_other)
    Z = space.transform(rows, dtype)
    if output == "pandas" and is_instance(X, "xarray", "DataArray"):
        import pandas as pd

        return pd.DataFrame(np.asarray(Z), index=X.get_index(X.dims[0]), copy=False)
    return Z if output == "default" else np.asarray(Z)


def _output_of(estimator: Any) -> str:
    own = getattr(estimator, "_sklearn_output_config", {})
    return own.get("transform", get_config()["transform_output"])


def _labelled(space: FeatureSpace, dtype: np.dtype, partition: Any, _: Origin) -> Any:
    import pandas as pd

    Z = space.features(numbers(partition, space.encoding or encoding_of(space.rule)), 0, dtype)
    return pd.DataFrame(Z, index=partition.index, copy=False)


def _one_below_the_other(upper: Any, lower: Any) -> Any:
    import pandas as pd

    return pd.concat([upper, lower])
