import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import xarray as xr
import zarr

from srff_dask import SrffError, SrffWarning
from srff_dask.dataset.encoding import learn_encoding
from srff_dask.dataset.examples import read_examples
from srff_dask.dataset.sample import draw_sample
from srff_dask.preprocessing.spellings import codes_of

N = 200
NUMBERS = np.arange(N, dtype=float)
TABLE = pd.DataFrame({"a": NUMBERS, "y": 2 * NUMBERS, "w": NUMBERS + 1, "key": NUMBERS % 37})
TABLE["kind"] = np.where(NUMBERS < 150, "low", "high")
X = TABLE[["a"]]


def gathered(*arguments, **options):
    examples = read_examples(*arguments, **options)
    sample = draw_sample(examples.rows, N, 0, (examples.targets, examples.weights))
    return examples, sample.block, *sample.beside


def merged():
    other = dd.from_pandas(pd.DataFrame({"key": NUMBERS[:37], "z": 1.0}), 3)
    return dd.from_pandas(TABLE, 4).merge(other, on="key", broadcast=False)


def test_a_merged_frame_is_paired_or_refused():
    frame = merged()
    for arguments in (
        (frame[["a"]], frame["y"], frame["w"]),
        (frame[["a"]].reset_index(drop=True), frame[["y"]] * 1, frame["a"] + 1),
        (frame[["a", "y", "w"]], "y", "W"),
        (frame[["a", "y"]].rename(columns={"a": 0, "y": 1}), 1, frame["w"]),
    ):
        _, rows, y, weights = gathered(*arguments)
        assert sorted(rows[:, 0]) == NUMBERS.tolist()
        assert np.array_equal(y, 2 * rows) and np.array_equal(weights, rows + 1)
    examples, rows, codes, _ = gathered(frame[["a"]], frame["kind"])
    assert np.array_equal(examples.classes[codes.astype(int)] == "low", rows < 150)
    for y in frame["y"].to_dask_array(), frame["y"].compute():
        with pytest.raises(SrffError, match="same run of a Dask shuffle"):
            read_examples(frame[["a"]].to_dask_array(), y)


def test_a_merged_frame_on_worker_processes(client):
    frame = merged()
    _, rows, y, _ = gathered(frame[["a"]], frame["y"])
    assert np.array_equal(y, 2 * rows)
    with pytest.raises(SrffError, match="same run of a Dask shuffle"):
        read_examples(frame[["a"]].to_dask_array(), frame["y"].to_dask_array())


def test_a_sorted_frame_is_only_warned_of():
    frame = dd.from_pandas(TABLE.sample(frac=1, random_state=0), 4, sort=False).sort_values("a")
    with pytest.warns(SrffWarning, match="may not pair up"):
        _, rows, y, _ = gathered(frame[["a"]], 2 * NUMBERS)
    assert np.array_equal(y, 2 * rows)


COLUMNS = {
    "numpy": np.asarray,
    "list": lambda values: values.tolist(),
    "pandas": pd.Series,
    "extension array": pd.array,
    "dask array": lambda values: da.from_array(values, 33),
    "dask series": lambda values: dd.from_pandas(pd.Series(values), 3),
    "polars": pl.Series,
    "arrow": pa.array,
    "xarray": xr.DataArray,
}


@pytest.mark.parametrize("kind", COLUMNS)
def test_targets_and_labels_in_any_container(kind):
    wrap = COLUMNS[kind]
    examples, rows, y, weights = gathered(X, wrap(2 * NUMBERS), wrap(NUMBERS + 1))
    assert examples.is_flat and examples.classes is None
    assert np.array_equal(y, 2 * rows) and np.array_equal(weights, rows + 1)
    for labels in TABLE["kind"].to_numpy(str), NUMBERS > 198:
        examples, _, codes, _ = gathered(X, wrap(labels))
        assert examples.classes.tolist() == sorted(set(labels))
        assert np.array_equal(examples.classes[codes[:, 0].astype(int)], labels)


def test_named_columns_are_no_features_and_the_rest_are_encoded():
    encoding = learn_encoding(TABLE.drop(columns=["y", "key", "w"]), categorical="auto")
    examples, rows, y, _ = gathered(TABLE, ["y", "key"], "w", encoding=encoding)
    assert examples.rows.columns == ("a", "kind=high", "kind=low")
    assert examples.rows.encoding.origins.tolist() == [0, 1, 1]
    assert examples.target_names == ("y", "key") and not examples.is_flat
    assert np.array_equal(y, TABLE[["y", "key"]]) and np.array_equal(rows[:, 0], NUMBERS)
    _, rows, y, _ = gathered(scipy.sparse.csr_array(TABLE[["y", "a"]]), 0)
    assert np.array_equal(y, 2 * rows.toarray())


def test_numbers_are_classes_only_on_request():
    assert read_examples(X, TABLE["key"]).classes is None
    classes = read_examples(X, TABLE["key"].astype(int), task="classification").classes
    assert classes.dtype == int and classes.tolist() == list(range(37))
    assert read_examples(X, TABLE["key"].astype("category")).classes.dtype == float
    assert codes_of(np.array(["3", "3.0", "99", None]), classes).tolist() == [3, 3, -1, -1]


GAP = np.ma.masked_equal(NUMBERS.astype(int), 7)


@pytest.mark.parametrize("task", ["regression", "classification"])
@pytest.mark.parametrize(
    "y",
    [
        GAP,
        da.from_array(GAP, 50),
        pd.array(GAP.tolist()),
        pl.Series(GAP.tolist()),
        zarr.create_array({}, data=GAP.data, attributes={"_FillValue": 7}),
    ],
)
def test_a_gap_in_y_is_named(y, task):
    with pytest.raises(SrffError, match=r"in y, row 7, .*NaN"):
        gathered(X, y, task=task)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (NUMBERS[1:], {}, "199 rows, but X has 200"),
        ("price", {}, "lacks 'price'"),
        (TABLE["kind"], {"task": "regression"}, "y holds text"),
        (np.array(["a", 1] * 100, object), {}, "mixes text and numbers"),
        (NUMBERS, {"sample_weight": np.ones((N, 2))}, "must be 1-D"),
    ],
)
def test_a_bad_target_is_refused(y, options, message):
    with pytest.raises(SrffError, match=message):
        read_examples(X, y, **options)
