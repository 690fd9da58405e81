import numpy as np
import pytest

import srff_dask as srff
from tests.support import dense_relative_error, invoke, normal_rows


def test_a_partitioned_store_is_measured_on_the_files_that_it_shares_with_the_input(tmp_path):
    X, rule, days = normal_rows(160, 3), srff.make_rule(3, 16), tmp_path / "days"
    days.mkdir()
    for day, rows in enumerate(np.split(X[:120], 3)):
        np.save(days / f"{day}.npy", rows)
    srff.featurize(days, rule, tmp_path / "z", partitioned=True)
    (days / "0.npy").unlink()
    np.save(days / "3.npy", X[120:])
    found = invoke("error", days, tmp_path / "z")[1]
    assert found["n_rows"] == 80
    assert found["relative"] == pytest.approx(dense_relative_error(X[40:120], rule))
