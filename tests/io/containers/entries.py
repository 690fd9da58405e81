"""Every container that has labels, and every way in which Python gives rows to a rule."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import xarray as xr

import srff_dask as srff
from tests.support import dense_features


def dask_frame(frame):
    """In partitions, one of them empty, whose objects Dask does not turn into text."""
    pieces = [frame.iloc[:7], frame.iloc[:0], frame.iloc[7:]]
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_map(lambda i: pieces[i], range(3), meta=frame.iloc[:0])


def labelled_array(frame):
    return xr.DataArray(frame, dims=("row", "column"))


FRAMES = {
    "pandas": lambda frame: frame,
    "pandas on arrow": lambda f: pa.Table.from_pandas(f).to_pandas(types_mapper=pd.ArrowDtype),
    "dask": dask_frame,
    "polars": pl.from_pandas,
    "lazy polars": lambda frame: pl.from_pandas(frame).lazy(),
    "arrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
}
LABELLED = FRAMES | {
    "xarray": labelled_array,
    "chunked xarray": lambda frame: labelled_array(frame).chunk(row=9, column=2),
    "records": lambda frame: frame.to_records(index=False),
}


ENTRIES = {
    "transform": lambda X, rule: rule.transform(X),
    "featurize": lambda X, rule: srff.featurize(X, rule).compute(),
}


def assert_features(X, rule, rows, atol=1e-5):
    """Every entry gives X the features that plain NumPy gives these rows."""
    for entry in ENTRIES.values():
        np.testing.assert_allclose(entry(X, rule), dense_features(rows, rule), atol=atol)
