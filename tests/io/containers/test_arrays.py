import pickle

import dask
import dask.array as da
import dask.dataframe as dd
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
import zarr

from srff_dask.dataset.rows import as_rows
from srff_dask.errors import SrffError
from srff_dask.io.locations import Location
from tests.io.formats import save
from tests.io.reading import taking, values
from tests.support import normal_rows

X = normal_rows(60, 3)
NAMES = ("a", "b", "c")
FRAME = pd.DataFrame(X, columns=NAMES)
LABELLED = xr.DataArray(X, dims=("row", "column"), coords={"column": list(NAMES)})

IN_MEMORY = {
    "numpy": lambda: X,
    "fortran": lambda: np.asfortranarray(X),
    "big-endian": lambda: X.astype(">f8"),
    "lists": X.tolist,
    "masked": lambda: np.ma.masked_array(X, np.zeros(X.shape, bool)),
    "dask": lambda: da.from_array(X, chunks=((30, 0, 25, 5), (2, 1))),
    "dask of unknown sizes": lambda: (A := da.from_array(X, chunks=(7, 2)))[A[:, 0] < 99],
    "zarr": lambda: zarr.create_array({}, data=X, chunks=(7, 2)),
    "xarray": lambda: LABELLED,
    "xarray of dask": lambda: LABELLED.chunk(row=7, column=1),
    "pandas": lambda: FRAME,
    "pandas of mixed columns": lambda: FRAME.astype({"b": "Float64", "c": "float64[pyarrow]"}),
    "pandas, sparse": lambda: FRAME.astype(pd.SparseDtype(float, 0)),
    "pandas, with NA as the fill value": lambda: FRAME.astype(pd.SparseDtype(float, pd.NA)),
    "dask dataframe": lambda: dd.from_pandas(FRAME, npartitions=4),
    "csr": lambda: scipy.sparse.csr_matrix(X),
    "coo": lambda: scipy.sparse.coo_array(X),
    "dask of sparse": lambda: da.from_array(X, chunks=(7, 2)).map_blocks(scipy.sparse.csc_matrix),
}


def refuse_to_compute(*arguments, **options):
    raise AssertionError("something was computed")


@pytest.mark.parametrize("kind", IN_MEMORY)
def test_every_kind_gives_the_same_rows_lazily(small_blocks, kind):
    data = IN_MEMORY[kind]()
    with dask.config.set(scheduler=refuse_to_compute):
        as_rows(data, known_sizes=False)
    rows = as_rows(data)
    assert np.array_equal(values(rows), X)
    assert rows.array.numblocks[0] > 1
    has_names = any(word in kind for word in ("pandas", "xarray", "frame"))
    assert rows.columns == (NAMES if has_names else None)
    assert rows.is_sparse == any(word in kind for word in ("sparse", "csr", "coo"))


ON_DISK = {
    "memory map": ("npy", lambda path: np.load(path, mmap_mode="r")),
    "zarr": ("zarr", zarr.open_array),
    "dask of zarr": ("zarr", lambda path: da.from_zarr(path) * 1),
    "h5py": ("h5", lambda path: h5py.File(path)["X"]),
    "dask of parquet": ("parquet", dd.read_parquet),
}


@pytest.mark.parametrize("kind", ON_DISK)
def test_arrays_on_disk_know_their_place_and_travel(tmp_path, small_blocks, kind):
    suffix, load = ON_DISK[kind]
    rows = as_rows(load(path := str(save(tmp_path / f"data.{suffix}", X))))
    assert rows.sources == (Location.parse(path),)
    assert np.array_equal(values(rows), X)
    if not kind.startswith("dask"):
        assert np.array_equal(pickle.loads(pickle.dumps(rows.array)).compute(), X)


@pytest.mark.parametrize("chunks", [None, {}])
def test_xarray_on_disk(tmp_path, small_blocks, chunks):
    LABELLED.to_dataset(name="X").to_zarr(tmp_path, zarr_format=2)
    variable = xr.open_zarr(tmp_path, chunks=chunks)["X"]
    rows = as_rows(variable, encoding=taking("c", "a"))
    assert np.array_equal(values(rows), X[:, [2, 0]])
    assert Location.parse(tmp_path).contains(rows.sources[0])
    assert not variable.variable._in_memory


def test_a_view_of_a_memory_map_travels_as_its_address(tmp_path):
    big = normal_rows(5000, 4)
    np.save(tmp_path / "a.npy", big)
    rows = as_rows(np.load(tmp_path / "a.npy", mmap_mode="r")[4000:10:-2, 1:])
    assert len(pickle.dumps(rows.array)) < 5000
    assert np.array_equal(values(rows), big[4000:10:-2, 1:])


def test_changes_to_a_copy_on_write_map_are_seen(tmp_path):
    mapped = np.load(save(tmp_path / "a.npy", X), mmap_mode="c")
    mapped[0] = 7
    assert values(as_rows(mapped))[0].tolist() == [7, 7, 7]


def test_a_relative_zarr_path_survives_another_working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(save(tmp_path / "a.zarr", X).parent)
    rows = as_rows(zarr.open_array("a.zarr"))
    monkeypatch.chdir(tmp_path.parent)
    assert np.array_equal(values(rows), X)


def test_wide_sparse_rows_stay_sparse(small_blocks):
    matrix = scipy.sparse.random_array((100, 100_000), density=2e-5, rng=0, format="csr")
    blocks = dask.compute(*as_rows(matrix).array.to_delayed().ravel())
    assert all(map(scipy.sparse.issparse, blocks))
    assert (scipy.sparse.vstack(blocks) != matrix).nnz == 0


@pytest.mark.parametrize("wrap", [lambda frame: frame, dd.from_pandas])
def test_frames_are_matched_by_name_before_they_are_judged(wrap):
    frame = FRAME.assign(label="cat")
    with pytest.raises(SrffError, match="column 'label' holds text"):
        as_rows(wrap(frame))
    with pytest.raises(SrffError, match="lacks 'd'"):
        as_rows(wrap(frame), encoding=taking("a", "d"))
    rows = as_rows(wrap(frame), encoding=taking("c", "a"))
    assert rows.columns == ("c", "a")
    assert np.array_equal(values(rows), X[:, [2, 0]])


def test_missing_values_become_nan():
    masked = np.ma.masked_equal([[1, 2]], 2)
    nullable = pd.DataFrame({"a": [1], "b": pd.array([None], "Int64")})
    for data in (masked, da.from_array(masked, asarray=False), nullable):
        assert np.array_equal(values(as_rows(data)), [[1, np.nan]], equal_nan=True)


def test_the_dtype_is_kept():
    for dtype in (np.float32, np.int16, bool):
        for data in (X.astype(dtype), FRAME.astype(dtype), scipy.sparse.csr_array(X.astype(dtype))):
            assert values(as_rows(data)).dtype == dtype


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (X[0], "must be 2-D"),
        (FRAME["a"], "must be 2-D"),
        (X[:0], "no rows"),
        (FRAME[[]], "no columns"),
        ((A := da.from_array(X))[A[:, 0] > 99], "no rows"),
        (X.astype(complex), "complex"),
        (X.astype(str), "holds text"),
        (FRAME.assign(day=pd.Timestamp(0)), "'day' holds dates"),
        ([[1, 2], [3]], "one length"),
        ("data.npy", "does not exist"),
        (None, "got NoneType"),
        (LABELLED.to_dataset(name="X"), "several arrays"),
    ],
)
def test_what_is_no_matrix_of_numbers_is_refused(data, message):
    with pytest.raises(SrffError, match=message):
        as_rows(data)
