"""Feather, Delta, partitions, libsvm, and vectors in a column."""

import json

import deltalake
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from sklearn.datasets import dump_svmlight_file

from srff_dask.errors import BadRowError, SrffError, SrffWarning
from tests.io.reading import opened, read, values
from tests.support import normal_rows

pytestmark = [
    pytest.mark.usefixtures("small_blocks"),
    pytest.mark.filterwarnings("error::srff_dask.errors.SrffWarning"),
]
X = normal_rows(90, 3)
FRAME = pd.DataFrame(X, columns=list("abc"))


def write_stream(table, path):
    with pa.ipc.new_stream(str(path), table.schema) as writer:
        writer.write_table(table, max_chunksize=7)


WRITERS = {
    "parquet": pq.write_table,
    "feather": lambda table, path: table.to_pandas().to_feather(path, chunksize=4),
    "polars": lambda table, path: pl.from_arrow(table).write_ipc(path),
    "stream": write_stream,
}


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize(
    "kind",
    [pa.list_(pa.float32()), pa.large_list(pa.float64()), pa.list_(pa.float16(), 3)],
    ids=str,
)
def test_a_vector_counts_as_its_columns(tmp_path, writer, kind):
    vectors = X.astype(kind.value_type.to_pandas_dtype())
    table = pa.table({"text": ["t"] * 90, "emb": pa.array(list(vectors), kind), "x": X[:, 0]})
    WRITERS[writer](table, tmp_path / "in")
    assert np.array_equal(read(tmp_path / "in", columns=["x", "emb"]), np.c_[X[:, 0], vectors])


def test_a_vector_of_another_length_is_named(tmp_path):
    pq.write_table(pa.table({"emb": [[1.0, 2.0]] * 200 + [[1.0]]}), tmp_path / "in.parquet")
    with pytest.raises(BadRowError, match="row 200, column 'emb' holds 1 numbers, not 2"):
        read(tmp_path / "in.parquet")


def test_an_index_that_lost_its_mark_warns(tmp_path):
    FRAME.sample(30, random_state=0).to_parquet(tmp_path / "first.parquet")
    pl.read_parquet(tmp_path / "first.parquet").write_parquet(path := tmp_path / "in.parquet")
    with pytest.warns(SrffWarning, match="--drop __index_level_0__"):
        opened(path)


def test_a_partition_key_is_left_out_with_a_word_or_read_by_name(tmp_path):
    frame = FRAME.assign(depth=np.repeat([1.5, 2, 3], 30))
    frame.to_parquet(tmp_path, partition_cols=["depth"])
    with pytest.warns(SrffWarning, match="'depth' stands only in the names of the folders"):
        assert np.array_equal(read(tmp_path), X)
    assert np.array_equal(read(tmp_path, drop=["depth"]), X)
    assert np.array_equal(read(tmp_path, columns=list(frame)), frame)
    assert np.array_equal(read(tmp_path, match=["depth", "a"]), frame[["depth", "a"]])


def test_a_delta_table_is_its_latest_version(tmp_path):
    deltalake.write_deltalake(tmp_path, FRAME + 5)
    deltalake.write_deltalake(tmp_path, FRAME[:60], mode="overwrite")
    rows = opened(tmp_path)
    assert np.array_equal(values(rows), X[:60])
    deltalake.write_deltalake(tmp_path, FRAME[60:].reset_index(drop=True), mode="append")
    with pytest.warns(SrffWarning, match="order in which they were added"):
        assert np.array_equal(read(tmp_path), X)
    with pytest.warns(SrffWarning) as said:  # its random file names may warn too
        opened(tmp_path / "*.parquet")
    assert "a glob also reads the files that it has deleted" in str(said[0].message)


def test_the_partitions_and_later_columns_of_a_delta_table(tmp_path):
    frame = FRAME.assign(depth=np.repeat([1, 2, 3], 30), site="a b/c%20")
    deltalake.write_deltalake(tmp_path, frame, partition_by=["site", "depth"])
    deltalake.DeltaTable(tmp_path).delete("a > 1")
    with pytest.warns(SrffWarning, match="order"):
        found, expected = read(tmp_path, drop=["site"]), frame[frame.a <= 1].drop(columns="site")
    assert sorted(found.tolist()) == sorted(expected.to_numpy().tolist())
    deltalake.write_deltalake(tmp_path, frame.assign(d=1.0), mode="append", schema_mode="merge")
    with pytest.warns(SrffWarning), pytest.raises(BadRowError, match="column 'd' is missing"):
        read(tmp_path, drop=["site"])


def test_a_delta_table_on_s3(tmp_path, bucket):
    from srff_dask.io.locations import Location

    url, options = bucket
    deltalake.write_deltalake(tmp_path, FRAME + 5)
    deltalake.write_deltalake(tmp_path, FRAME, mode="overwrite")
    filesystem, root = Location.parse(url, options).filesystem()
    for path in filter(lambda path: path.is_file(), tmp_path.rglob("*")):
        filesystem.pipe(f"{root}/lake/{path.relative_to(tmp_path)}", path.read_bytes())
    assert np.array_equal(read(f"{url}/lake", storage_options=options), X)


def test_deletion_vectors_are_refused_by_name(tmp_path):
    deltalake.write_deltalake(
        tmp_path, FRAME, configuration={"delta.enableDeletionVectors": "true"}
    )
    assert np.array_equal(read(tmp_path), X)
    (log,) = (tmp_path / "_delta_log").glob("*.json")
    actions = [json.loads(line) for line in log.read_text().splitlines()]
    # A portable roaring bitmap of row 3, after the format's magic number, in Z85.
    bitmap = bytes.fromhex("d1d33964 0100000000000000 00000000 3a300000 01000000 00000000 10000000")
    bitmap += bytes([3, 0, 0, 0])
    signs = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"
    words = np.frombuffer(bitmap, ">u4").tolist()
    inline = "".join(signs[word // 85**power % 85] for word in words for power in range(4, -1, -1))
    vector = {"storageType": "i", "pathOrInlineDv": inline, "sizeInBytes": 34, "cardinality": 1}
    next(action["add"] for action in actions if "add" in action)["deletionVector"] = vector
    log.write_text("\n".join(map(json.dumps, actions)))
    with pytest.raises(SrffError, match="deletion vectors"):
        opened(tmp_path)


@pytest.mark.parametrize("zero_based", [False, True])
def test_libsvm(tmp_path, zero_based):
    sparse, labels = np.where(abs(X) > 0.5, X.round(3), 0), np.arange(90) % 3
    dump_svmlight_file(sparse, labels, str(path := tmp_path / "a.txt"), zero_based=zero_based)
    with pytest.warns(SrffWarning, match="is a label, and is left out"):
        rows = opened(path)
    assert rows.is_sparse and np.array_equal(values(rows), sparse)
    assert np.array_equal(read(path, columns=["label", *rows.columns]), np.c_[labels, sparse])


def test_libsvm_columns_keep_their_indices_whichever_are_written(saved):
    saved("1 2:5\n", "in/a.svm")
    folder = saved("# more\n0 qid:4 0:1.5 3:2 # a note\n1\n", "in/b.svm").parent
    assert read(folder, drop=["label"]).tolist() == [[0, 0, 5, 0], [1.5, 0, 0, 2], [0, 0, 0, 0]]
    assert read(folder / "a.svm", match=["0", "1", "2", "3"]).tolist() == [[0, 0, 5, 0]]


def test_a_damaged_libsvm_line_is_named(saved):
    with pytest.raises(BadRowError, match="line 71 is not"):
        opened(saved("1 1:2 4:1\n" * 70 + "1 4:1 1:2\n" + "0 2:1\n" * 9, "in.txt"))


def test_a_number_and_a_time_are_not_libsvm(saved):
    assert read(saved("5 12:30\n7 13:45\n", "in.txt"), drop=["1"]).tolist() == [[5], [7]]
