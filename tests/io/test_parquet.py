from datetime import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import srff_dask as srff
from srff_dask.dataset.rows import as_table
from srff_dask.dataset.sample import sample_cells
from srff_dask.errors import BadRowError, SrffError, SrffWarning
from srff_dask.io.cells import typed_cells
from srff_dask.io.formats import parquet
from tests.io.reading import opened, read, values
from tests.support import normal_rows

pytestmark = pytest.mark.filterwarnings("error::srff_dask.errors.SrffWarning")


@pytest.fixture
def written(tmp_path):
    def write(columns, **options):
        pq.write_table(pa.table(columns), tmp_path / "data.parquet", **options)
        return tmp_path / "data.parquet"

    return write


@pytest.mark.parametrize("group_rows", [1, 3, 30, 120, 1000])
def test_any_row_groups_give_the_rows_in_bounded_blocks(written, small_blocks, group_rows):
    X = normal_rows(250, 3)
    rows = opened(
        written(dict(zip(["a", "a.b", " "], X.T, strict=True)), row_group_size=group_rows)
    )
    assert rows.columns == ("a", "a.b", " ")
    assert np.array_equal(values(rows), X)
    assert max(rows.array.chunks[0]) * 3 * 8 <= 1024
    assert rows.array.numblocks[0] < 30


def test_empty_row_groups(tmp_path, small_blocks):
    X = normal_rows(400, 1)
    with pq.ParquetWriter(path := tmp_path / "data.parquet", pa.schema({"a": "f8"})) as writer:
        for start, stop in [(0, 0), (0, 3), (3, 3), (3, 400), (400, 400)]:
            writer.write_table(pa.table({"a": X[start:stop, 0]}))
    assert np.array_equal(read(path), X)


def test_text_for_an_encoder_comes_coded_and_a_kept_copy_as_it_is(tmp_path):
    """Each row group has a dictionary of its own."""
    words = ["b", "a", None, "c", "a", "a", "d"]
    pq.write_table(pa.table({"word": words, "note": words}), tmp_path / "a.pq", row_group_size=2)
    (part,) = as_table(tmp_path / "a.pq").taking([0, 1, 1]).blocks(to_encode=[0, 1]).parts
    block = part.read(*part.spans[0])
    assert pa.types.is_dictionary(block[0].type) and block[2].type == pa.string()
    assert [typed_cells(block, i).tolist() for i in range(3)] == [words] * 3


@pytest.mark.parametrize("writer", [None, {"org.apache.spark.version": "3.5.0"}])
def test_int96_times_beyond_2262_do_not_wrap_around(tmp_path, writer):
    ends = [datetime(2024, 1, 1, 0, 0, 0, 7), datetime(9999, 12, 31), None, datetime(1, 1, 1)]
    table, path = pa.table({"end": ends}), tmp_path / "a.parquet"
    options = {"use_deprecated_int96_timestamps": True, "store_schema": bool(writer)}
    pq.write_table(table.replace_schema_metadata(writer), path, **options)
    assert sample_cells(as_table(path), 4, seed=0)[0][0].tolist() == ends


@pytest.mark.parametrize("scale", [0, 4])
def test_long_decimals_stay_apart(tmp_path, scale):
    ids = [Decimal(10**24 + i).scaleb(-scale) for i in range(3)]
    pq.write_table(pa.table({"id": [*ids, None]}), tmp_path / "a.pq")
    (found,), _ = sample_cells(as_table(tmp_path / "a.pq"), 4, seed=0, as_text=[0][:scale])
    assert [*map(Decimal, found[:3]), found[3]] == [*ids, None]
    pq.write_table(pa.table({"x": [0.0, 1.0, 2.0], "id": ids}), tmp_path / "b.pq")
    ((_, kept),) = srff.batches(tmp_path / "b.pq", srff.make_rule(1, 4, sigma=1.0), keep="id")
    assert kept["id"].tolist() == ids


def test_int96_times_keep_their_nanoseconds(tmp_path):
    times = np.array([1_700_000_000_000_000_001], "M8[ns]")
    pq.write_table(pa.table({"t": times}), tmp_path / "a.pq", use_deprecated_int96_timestamps=True)
    assert sample_cells(as_table(tmp_path / "a.pq"), 1, seed=0)[0][0] == times


@pytest.mark.parametrize("empty", [pa.null(), pa.float64()])
@pytest.mark.parametrize("empty_day", [0, 1])
def test_a_column_that_is_empty_in_one_file(tmp_path, empty, empty_day):
    x = np.arange(30, dtype=np.float32) / 16
    for day in 0, 1:
        notes = pa.nulls(30, empty) if day == empty_day else ["late", "lost"] * 15
        pq.write_table(pa.table({"x": x, "note": notes}), tmp_path / f"{day}.parquet")
    rule = srff.fit_rule(tmp_path, 16, missing="mean", categorical="auto", effort="none")
    frame = pd.DataFrame(
        {"x": [*x, *x], "note": np.roll([None] * 30 + ["late", "lost"] * 15, 30 * empty_day)}
    )
    assert np.allclose(srff.featurize(tmp_path, rule).compute(), rule.transform(frame), atol=1e-6)


def test_a_huge_row_group_is_decoded_once(written, small_blocks, monkeypatch):
    calls, decoded = [], parquet._ParquetBatches.__call__
    monkeypatch.setattr(
        parquet._ParquetBatches, "__call__", lambda *a: calls.append(a) or decoded(*a)
    )
    X = normal_rows(1000, 1)
    rows = opened(written({"a": X[:, 0]}))
    assert np.array_equal(rows.array.compute(scheduler="threads", num_workers=3), X)
    assert (len(calls), rows.array.numblocks[0]) == (1, 32)


@pytest.mark.parametrize(
    ("columns", "dtype"),
    [
        ({"a": np.float32([0.1, 2]), "b": np.int16([-3, 4])}, np.float32),
        ({"a": np.float32([0.1, 2]), "b": np.int64([-3, 2**40])}, np.float64),
        ({"a": [True, False], "b": np.uint8([200, 4])}, np.uint8),
        ({"a": np.float16([0.5, 2])}, np.float16),
        ({"a": [Decimal("0.3"), Decimal("1234.567891")]}, np.float64),
    ],
)
def test_numeric_types(written, columns, dtype):
    found = read(written(columns))
    assert found.dtype == dtype
    assert found.T.tolist() == [list(map(float, column)) for column in columns.values()]


@pytest.mark.parametrize("group_rows", [10, 1000])
@pytest.mark.parametrize(
    ("bad", "what"), [(None, "missing"), (np.nan, "missing or NaN"), (np.inf, "inf")]
)
def test_a_bad_value_is_named(written, small_blocks, group_rows, bad, what):
    path = written({"a": [1.0] * 300, "b": [2.0] * 299 + [bad]}, row_group_size=group_rows)
    with pytest.raises(BadRowError, match=f"data.parquet, row 299, column 'b' is {what}"):
        read(path)
    assert read(path, drop=["b"]).shape == (300, 1)


def test_other_columns_are_named_and_can_be_dropped(written):
    path = written({"day": np.array(["2024-01-05"], "M8[D]"), "x": [1.5], "tags": [["p", "q"]]})
    with pytest.raises(SrffError, match=r"'day' holds dates.*--drop day,tags"):
        opened(path)
    assert read(path, drop=["day", "tags"]).tolist() == read(path, match=["x"]).tolist() == [[1.5]]


def test_a_pandas_index_is_no_feature_unless_asked_for(tmp_path):
    frame = pd.DataFrame({"x": [1.5, 2.5]}, index=pd.Index([7, 3], name="key"))
    frame.to_parquet(path := tmp_path / "data.parquet")
    assert read(path).tolist() == read(path, drop=["key"]).tolist() == [[1.5], [2.5]]
    assert read(path, columns=["key", "x"]).tolist() == [[7, 1.5], [3, 2.5]]


def test_a_row_number_warns(written):
    with pytest.warns(SrffWarning, match="--drop id"):
        opened(written({"x": np.arange(9) % 2, "id": np.arange(1, 10)}))


def test_a_truncated_file_is_named(written):
    path = written({"a": [1.0]})
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(SrffError, match=r"cannot read .*data\.parquet"):
        opened(path)
