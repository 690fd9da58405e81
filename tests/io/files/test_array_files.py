"""Files of several arrays, packed values, and data that is declared and not there."""

import shutil
import subprocess
import sys

import anndata
import h5py
import hdf5plugin
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
import zarr

import srff_dask as srff
from srff_dask.errors import SrffError, SrffWarning
from tests.io.reading import opened, read, values
from tests.support import dense_features, normal_rows

pytestmark = [
    pytest.mark.usefixtures("small_blocks"),
    pytest.mark.filterwarnings("error::srff_dask.errors.SrffWarning"),
    pytest.mark.filterwarnings("ignore:Consolidated metadata"),
]
X = normal_rows(60, 3)
COUNTS = scipy.sparse.random_array((60, 7), density=0.3, rng=0, dtype="f4").tocsr()
CF_FORMS = {
    "netcdf 4": lambda data, path, **more: data.to_netcdf(path, engine="netcdf4", **more),
    "netcdf 3": lambda data, path, **more: data.to_netcdf(path, engine="scipy", **more),
    "zarr 2": lambda data, path, **more: data.to_zarr(path, zarr_format=2, **more),
    "zarr 3": lambda data, path, **more: data.to_zarr(path, zarr_format=3, **more),
}


@pytest.mark.parametrize("form", CF_FORMS)
class TestWhatXarrayWrites:
    @pytest.mark.parametrize(
        "encoding",
        [
            {"dtype": "i2", "scale_factor": 0.002, "add_offset": 280, "_FillValue": -32767},
            {"dtype": "i2", "scale_factor": np.float32(0.01), "_FillValue": -1},
            {"dtype": "f4", "_FillValue": 1e20},
            {"dtype": "i4", "missing_value": -9999},
        ],
        ids=str,
    )
    def test_values_and_gaps_equal_xarrays(self, tmp_path, form, encoding):
        data = xr.Dataset({"v": (("time", "site"), np.where(X > 1.5, np.nan, X + 280))})
        CF_FORMS[form](data, tmp_path / "in", encoding={"v": encoding})
        engine = "zarr" if "zarr" in form else "netcdf4"
        rows = opened(tmp_path / "in")
        with xr.open_dataset(tmp_path / "in", engine=engine) as expected:
            assert expected.v.isnull().any()
            np.testing.assert_allclose(values(rows), expected.v, rtol=1e-6)

    def test_bounds_and_coordinates_are_not_data(self, tmp_path, form):
        days = np.arange(1.0, 61)
        data = xr.Dataset(
            {"time_bnds": (("time", "nv"), np.c_[days, days + 1])},
            {"time": ("time", days, {"bounds": "time_bnds"})},
        )
        CF_FORMS[form](data.assign(v=(("time", "site"), X)), tmp_path / "flat")
        assert np.array_equal(read(tmp_path / "flat"), X)
        CF_FORMS[form](data.assign(v=(("time", "y", "x"), X[:, :, None])), tmp_path / "field")
        with pytest.raises(SrffError, match="none of 'v' is 2-D"):
            opened(tmp_path / "field")

    @pytest.mark.filterwarnings("ignore:The data type")
    def test_columns_go_by_label_or_position(self, tmp_path, form):
        data = xr.Dataset({"v": (("time", "band"), X)}, {"band": ["red", "nir", "blue"]})
        CF_FORMS[form](data, path := tmp_path / "in")
        assert np.array_equal(read(path, match=["blue", "red"]), X[:, [2, 0]])
        assert np.array_equal(read(path, drop=["1"]), read(path, drop=["nir"]))


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_masks_equal_those_of_netcdf4(tmp_path, form):
    with netCDF4.Dataset(path := tmp_path / "in.nc", "w", format=form) as file:
        axes = file.createDimension("row", 4), file.createDimension("column", 2)
        file.createVariable("unfinished", "f4", axes)[:3] = X[:3, :2]
        ranged = file.createVariable("ranged", "i2", axes)
        ranged[:] = np.arange(8).reshape(4, 2)
        ranged.setncatts({"valid_range": np.int16([1, 5]), "scale_factor": 0.5})
        unsigned = file.createVariable("unsigned", "i1", axes, fill_value=-1)
        unsigned[:] = np.arange(-4, 4).reshape(4, 2)
        unsigned.setncatts({"_Unsigned": "true"})
    with netCDF4.Dataset(path) as file:
        for name, variable in file.variables.items():
            assert variable[:].mask.any()
            expected = variable[:].astype(float).filled(np.nan)
            np.testing.assert_array_equal(read(path, array=name), expected)


def test_h5py_and_zarr_objects_are_unpacked_too(tmp_path):
    packed, rule = (X * 1000).astype("i2"), srff.make_rule(3, 16)
    array = zarr.create_array({}, data=packed, attributes={"scale_factor": 0.001})
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file.create_dataset("x", data=packed).attrs["scale_factor"] = 0.001
        for stored in array, file["x"]:
            expected = dense_features(packed / 1000, rule)
            np.testing.assert_allclose(srff.featurize(stored, rule), expected, atol=1e-9)


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
@pytest.mark.parametrize("form", ["tocsr", "tocsc", "toarray"])
def test_anndata(tmp_path, suffix, form):
    genes = pd.DataFrame(index=[f"gene{i}" for i in range(7)])
    data = anndata.AnnData(getattr(COUNTS, form)(), var=genes, obsm={"X_umap": X})
    getattr(data, f"write_{suffix}")(path := tmp_path / f"in.{suffix}")
    with pytest.warns(SrffWarning, match="'X' is read and 'obsm/X_umap' left out"):
        rows = opened(path)
    assert (rows.columns, rows.is_sparse) == (tuple(genes.index), form != "toarray")
    assert np.array_equal(values(rows), COUNTS.toarray())
    assert np.array_equal(read(path, array="X", match=["gene4"]), COUNTS.toarray()[:, [4]])
    assert np.array_equal(read(path, array="obsm/X_umap"), X)


def test_a_sparse_index_out_of_range_is_refused(tmp_path):
    anndata.AnnData(COUNTS).write_h5ad(path := tmp_path / "in.h5ad")
    with h5py.File(path, "a") as file:
        file["X/indices"][-1] = 7
    with pytest.raises(SrffError, match="damaged sparse matrix"):
        read(path)


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_npz(tmp_path, save):
    save(path := tmp_path / "in.npz", y=X[:, 0], X=np.asfortranarray(X))
    with pytest.warns(SrffWarning, match="'X' is read and 'y' left out"):
        assert np.array_equal(read(path), X)
    save(path, train=X, test=X[:4])
    assert np.array_equal(read(path, array="test"), X[:4])
    with pytest.raises(SrffError, match="'test', 'train'; choose one with --array"):
        opened(path)


@pytest.mark.parametrize("form", ["csr", "csc", "coo"])
def test_a_sparse_npz(tmp_path, form):
    scipy.sparse.save_npz(tmp_path / "in.npz", COUNTS.asformat(form))
    assert np.array_equal(read(tmp_path / "in.npz"), COUNTS.toarray())


@pytest.mark.parametrize("with_its_folder", [False, True])
def test_a_zipped_zarr_store(tmp_path, client, with_its_folder):
    zarr.open_group(tmp_path / "x.zarr").create_array("X", data=X, chunks=(16, 3))
    folders = (tmp_path, "x.zarr") if with_its_folder else (tmp_path / "x.zarr",)
    path = shutil.make_archive(tmp_path / "in.zarr", "zip", *folders)
    assert np.array_equal(opened(path).array.compute(), X)


def test_plugin_compression_in_a_process_that_has_not_loaded_it(tmp_path):
    with h5py.File(path := tmp_path / "in.h5", "w") as file:
        file.create_dataset("x", data=np.ones((500, 3)), **hdf5plugin.Zstd())
    script = (
        "import sys; from tests.io.reading import read\n"
        "assert 'hdf5plugin' not in sys.modules and read(sys.argv[1]).sum() == 1500"
    )
    subprocess.run([sys.executable, "-c", script, path], check=True)


@pytest.fixture
def virtual(tmp_path):
    layout = h5py.VirtualLayout(X.shape, "f8")
    for i in range(3):
        with h5py.File(tmp_path / f"run{i}.h5", "w") as file:
            file["x"] = X[i * 20 : (i + 1) * 20]
        layout[i * 20 : (i + 1) * 20] = h5py.VirtualSource(f"run{i}.h5", "x", shape=(20, 3))
    with h5py.File(tmp_path / "all.h5", "w") as file:
        file.create_virtual_dataset("x", layout)
    return tmp_path / "all.h5"


@pytest.mark.parametrize("fault", ["is missing", "has no such dataset", "is too short"])
def test_a_virtual_dataset_needs_its_sources(virtual, fault):
    rows, source = opened(virtual), virtual.with_name("run1.h5")
    assert np.array_equal(values(rows), X)
    source.unlink()
    if fault != "is missing":
        with h5py.File(source, "w") as file:
            file["x" if fault == "is too short" else "y"] = X[:5]
    for attempt in (lambda: opened(virtual)), (lambda: values(rows)):
        with pytest.raises(SrffError, match=rf"run1\.h5, which {fault}"):
            attempt()


def test_hdf5_values_that_were_never_written(tmp_path):
    with h5py.File(path := tmp_path / "in.h5", "w") as file:
        file.create_dataset("cut short", X.shape, "f8", chunks=(20, 3))[:40] = X[:40]
        file.create_dataset("empty", X.shape, "f8")
        file.create_virtual_dataset("unmapped", h5py.VirtualLayout(X.shape, "f8"))
        file.create_dataset("meant", X.shape, "f8", chunks=(20, 3), fillvalue=0)[:40] = X[:40]
    for name in "cut short", "empty", "unmapped":
        with pytest.raises(SrffError, match="would be read as zeros"):
            opened(path, array=name)
    with pytest.warns(SrffWarning, match="1 of its 3 chunks were never written"):
        assert not read(path, array="meant")[40:].any()


def test_a_lost_zarr_chunk(tmp_path):
    zarr.create_array(tmp_path / "a", data=X, chunks=(20, 2), zarr_format=2, fill_value=None)
    rows = opened(tmp_path / "a")
    (tmp_path / "a" / "1.1").unlink()
    with pytest.raises(SrffError, match=r"lacks the chunk 1\.1"):
        values(rows)
    with pytest.raises(SrffError, match="lacks 1 of its 6 chunks, and has no fill value"):
        opened(tmp_path / "a")
    zarr.create_array(tmp_path / "b", data=X, chunks=(10, 3), shards=(20, 3))
    assert np.array_equal(read(tmp_path / "b"), X)
    (tmp_path / "b" / "c" / "1" / "0").unlink()
    with pytest.warns(SrffWarning, match="lacks 1 of its 3 chunks"):
        opened(tmp_path / "b")


@pytest.mark.parametrize(
    ("shape", "unit"), [((10**12, 3), "rows"), ((10**10, 1), "chunks"), ((10, 10**12), "bytes")]
)
def test_a_declared_size_beyond_the_limits(tmp_path, shape, unit):
    zarr.create_array(tmp_path / "in.zarr", shape=shape, chunks=(10, 3), dtype="f8")
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file.create_dataset("x", shape, "f8", chunks=(10, 1))
    for name in "in.zarr", "in.h5":
        with pytest.raises(SrffError, match=f"{unit}, above the limit"):
            opened(tmp_path / name)
