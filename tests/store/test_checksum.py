import numpy as np
import pytest

from srff_dask import SrffError
from srff_dask.store import zarr_files


@pytest.fixture(autouse=True)
def _choose_anew():
    zarr_files._proven_way.cache_clear()
    yield
    zarr_files._proven_way.cache_clear()


def gone():
    raise AttributeError("undefined symbol: crc32c_extend")


def changed():
    return lambda *_: 7


@pytest.mark.parametrize("c_function", [zarr_files._c_function, gone, changed])
def test_the_standard_check_value_in_pieces(c_function, monkeypatch):
    monkeypatch.setattr(zarr_files, "_c_function", c_function)
    start = zarr_files.extend_checksum(0, b"1234")
    assert zarr_files.extend_checksum(start, np.frombuffer(b"56789", np.uint8)) == 0xE3069283


def test_a_library_that_gives_wrong_checksums_is_named(monkeypatch):
    monkeypatch.setattr(zarr_files, "_c_function", changed)
    monkeypatch.setattr(zarr_files.google_crc32c, "extend", changed())
    with pytest.raises(SrffError, match="google-crc32c gives wrong checksums"):
        zarr_files.extend_checksum(0, b"1234")
