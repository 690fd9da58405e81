import time

import numpy as np
import pytest

from srff_dask.compute.threads import map_shards


def test_results_come_in_order_also_from_nested_calls():
    def row(i):
        time.sleep(0.002 * (i % 3))
        return map_shards(lambda j: (i, j), range(3))

    assert map_shards(row, range(9)) == [[(i, j) for j in range(3)] for i in range(9)]


@pytest.mark.parametrize("bad", range(4))
def test_a_failure_in_any_shard_reaches_the_caller(bad):
    def work(i):
        time.sleep(0.005)
        return np.float64(1) / (i - bad)

    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        map_shards(work, range(4))
