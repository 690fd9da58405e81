import os
import signal

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client

from srff_dask import kernel_error, make_rule
from tests.support import local_cluster, normal_rows


# A cluster for each test, so that no worker is killed while its nanny is still starting it.
@pytest.fixture
def doomed_client():
    # Dask would go on calling a dead worker for half a minute.
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "10s"}),
        local_cluster() as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.parametrize("options", [{}, {"rtol": 0.05}], ids=["exact", "sampled"])
def test_killing_every_worker_in_mid_run_changes_nothing(doomed_client, tmp_path, options):
    X, rule = da.from_array(normal_rows(4000, 3), chunks=(250, 3)), make_rule(3, 48, sigma=1.5)
    expected = kernel_error(X, rule, **options)
    victims = set(doomed_client.run(os.getpid).values())

    def read(block, block_id=None):
        (tmp_path / f"{os.getpid()}-{block_id[0]}").touch()
        if os.getpid() in victims and len(os.listdir(tmp_path)) >= 14:
            for pid in sorted(victims, key=lambda pid: pid == os.getpid()):
                os.kill(pid, signal.SIGKILL)
        return block

    with doomed_client.as_current():
        error = kernel_error(X.map_blocks(read, meta=np.empty((0, 0))), rule, **options)

    readers = {int(path.name.split("-")[0]) for path in tmp_path.iterdir()}
    assert readers & victims and readers - victims
    assert not victims & set(doomed_client.run(os.getpid).values())
    assert error.n_pairs == expected.n_pairs
    assert error.relative == pytest.approx(expected.relative, rel=1e-12)
