"""The formats that are decoded once for each process: on workers, by URL, and after release 0.1."""

import json

import anndata
import deltalake
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from sklearn.datasets import dump_svmlight_file

from tests.io.reading import opened, read
from tests.io.test_remote import serving
from tests.support import invoke, normal_rows

X = normal_rows(40, 3).round(4)
FRAME = pd.DataFrame(X, columns=list("abc"))
WRITERS = {
    "in.feather": FRAME.to_feather,
    "in.xlsx": lambda path: FRAME.to_excel(path, index=False),
    "in.csv.zst": lambda path: path.write_bytes(zstd(FRAME.to_csv(index=False))),
    "in.npz": lambda path: np.savez(path, X),
    "sparse.npz": lambda path: scipy.sparse.save_npz(path, scipy.sparse.csc_array(X)),
    "in.nc": lambda path: xr.DataArray(X).to_netcdf(path, engine="scipy"),
    "in.h5ad": lambda path: anndata.AnnData(scipy.sparse.csr_matrix(X)).write_h5ad(path),
    "in.svm": lambda path: dump_svmlight_file(X, np.ones(40), str(path)),
}


def zstd(text):
    import pyarrow

    return pyarrow.compress(text.encode(), "zstd", asbytes=True)


@pytest.mark.filterwarnings("ignore:.*is a label")
@pytest.mark.parametrize("name", WRITERS)
def test_on_workers_and_by_url(tmp_path, small_blocks, client, name):
    WRITERS[name](tmp_path / name)
    found = opened(tmp_path / name).array.compute()
    assert np.array_equal(found.toarray() if scipy.sparse.issparse(found) else found, X)
    with serving(tmp_path) as url:
        assert np.array_equal(read(f"{url}/{name}"), X)


def test_workers_read_a_delta_table_with_its_partitions(tmp_path, client):
    deltalake.write_deltalake(tmp_path, FRAME.assign(depth=7), partition_by=["depth"])
    assert np.array_equal(opened(tmp_path).array.compute(), np.c_[X, np.full(40, 7)])


def packed_later(path):
    with h5py.File(path, "a") as file:
        file["X"].attrs["scale_factor"] = 0.5


def sparse_later(path):
    anndata.AnnData(scipy.sparse.csr_matrix(X[:, :2])).write_h5ad(path)


@pytest.mark.parametrize("change", [packed_later])
def test_a_store_from_a_misreading_is_refused_with_the_reason(tmp_path, change):
    """The store is made from the numbers that release 0.1 saw, and given its name."""
    path, store = tmp_path / "in.h5", tmp_path / "z.zarr"
    with h5py.File(path, "w") as file:
        file["X"] = X
    assert invoke("featurize", path, store, "--n-features=16", "--effort=none")[0] == 0
    root = json.loads((store / "zarr.json").read_text())
    notes = root["attributes"]["srff_dask"]
    notes["version"] = "0.1.0"
    (store / "zarr.json").write_text(json.dumps(root))
    change(path)
    message = invoke("featurize", path, store)[1]["error"]
    assert "misread" in message and "--overwrite" in message
