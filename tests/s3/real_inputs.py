"""The requests that planning takes on a real server."""

import numpy as np
import pytest

import srff_dask as srff
from tests.io.test_object_stores import FRAME, upload_days


@pytest.mark.filterwarnings("ignore:files are read in natural order")
def test_sixty_parquet_files_in_sixty_folders_are_planned_side_by_side(bucket, relay, tmp_path):
    days = upload_days(*bucket, 60)
    rule = srff.fit_rule(FRAME, 16, effort="none")
    relay.requests.clear()
    relay.delay = 0.03
    plan = srff.plan(days, rule, tmp_path / "z.zarr", keep=["id", "label"])
    print(f"{len(relay.requests)} requests, {relay.most_at_once} at once")
    assert plan.n_rows == 60
    assert len(relay.requests) <= 150 and relay.most_at_once >= 8
    assert np.allclose(srff.featurize(days, rule).compute(), rule.transform(FRAME))
