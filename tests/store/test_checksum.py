import numpy as np
import pytest

from srff_dask.store import checksum


@pytest.mark.parametrize("direct", [True, False])
def test_the_standard_check_value_in_pieces(direct, monkeypatch):
    if not direct:
        monkeypatch.setattr(checksum, "_extend_without_gil", lambda: None)
    start = checksum.extend_checksum(0, b"1234")
    assert checksum.extend_checksum(start, np.frombuffer(b"56789", np.uint8)) == 0xE3069283
