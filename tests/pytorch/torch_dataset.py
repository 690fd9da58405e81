"""`FeatureDataset` in real loaders, and in real DDP on gloo over loopback."""

import copy
import json
import os
import subprocess
import sys
from itertools import chain

import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils.data import DataLoader

import srff_dask as srff
from srff_dask.torch import FeatureDataset
from tests.support import ROOT, dense_features, normal_rows

N_ROWS = 1009  # a prime
X, RULE = normal_rows(N_ROWS, 3, dtype=np.float32), srff.make_rule(3, 16)
TABLE = pd.DataFrame(X, columns=list("abc")).assign(id=np.arange(N_ROWS))
ON_LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}

pytestmark = pytest.mark.filterwarnings("ignore:This DataLoader will create")


@pytest.fixture
def store(tmp_path):
    srff.featurize(TABLE, RULE, tmp_path / "z.zarr", keep="id", chunk_rows=64)
    return tmp_path / "z.zarr"


def ids_of(dataset, n_workers=0, **options):
    """The ids in each batch of a pass, once its features are found to be those rows'."""
    found = []
    for Z, kept in DataLoader(dataset, batch_size=None, num_workers=n_workers, **options):
        np.testing.assert_allclose(
            Z.numpy(), dense_features(X[kept["id"].numpy()], RULE), atol=2e-3
        )
        found.append(kept["id"].tolist())
    return found


def assert_every_row_once(batches):
    assert sorted(chain(*batches)) == list(range(N_ROWS))


@pytest.mark.parametrize("start_method", ["fork", "spawn"])
def test_two_ranks_with_two_lasting_workers_each(store, start_method):
    command = [sys.executable, ROOT / "tests/pytorch/ranks.py", store.parent]
    ranks = [
        subprocess.Popen([*command, rank, start_method], env=os.environ | ON_LOOPBACK)
        for rank in "01"
    ]
    try:
        assert [rank.wait(240) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
    by_rank = [json.loads((store.parent / f"{rank}.json").read_text()) for rank in "01"]
    for first, second, resumed, first_again in by_rank:
        assert [len(p["ids"]) for p in (first, second, resumed)] == [11, 11, 8]
        assert [p["length"] for p in (first, second, resumed)] == [11, 11, 8]
        assert resumed["ids"] == second["ids"][3:]
        assert first_again == first != second
    for epoch in 0, 1:
        assert_every_row_once(batch for passes in by_rank for batch in passes[epoch]["ids"])


def test_without_workers_it_gives_what_batches_gives(store):
    dataset = FeatureDataset(store, batch_size=100, shuffle=True, seed=5, shard=(1, 3))
    dataset.set_epoch(2, skip=1)
    expected = srff.batches(store, batch_size=100, shuffle=True, seed=7, shard=(1, 3), skip=1)
    assert ids_of(dataset) == [kept["id"].tolist() for _, kept in expected]


@pytest.mark.parametrize(("n_workers", "batch_size"), [(3, 100), (4, 600)])
def test_it_resumes_after_any_batch(store, n_workers, batch_size):
    dataset = FeatureDataset(store, batch_size=batch_size, shuffle=True)
    loader = DataLoader(dataset, batch_size=None, num_workers=n_workers, persistent_workers=True)
    whole = [kept["id"].tolist() for _, kept in loader]
    assert_every_row_once(whole)
    for skip in range(len(whole) + 1):
        dataset.set_epoch(0, skip=skip)
        assert len(loader) == len(whole) - skip
        assert [kept["id"].tolist() for _, kept in loader] == whole[skip:]


def test_the_launchers_variables_name_the_shard(store, monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "3")
    dataset, shards = FeatureDataset(store, batch_size=50, shuffle=True), []
    for rank in "012":
        monkeypatch.setenv("RANK", rank)
        shards.append(ids_of(dataset))
    assert list(map(len, shards)) == [7, 7, 7]
    assert_every_row_once(chain(*shards))
    assert_every_row_once(ids_of(FeatureDataset(store, shard=(0, 1))))
    monkeypatch.setenv("RANK", "3")
    with pytest.raises(srff.SrffError, match="RANK is '3' and WORLD_SIZE is '3'"):
        len(dataset)


@pytest.mark.parametrize("start_method", ["fork", "spawn"])
def test_a_file_with_a_rule_and_a_partitioned_store_on_s3(start_method, tmp_path, bucket):
    (url, options), days = bucket, tmp_path / "days"
    days.mkdir()
    TABLE[:400].to_parquet(days / "1.parquet")
    TABLE[400:].to_parquet(days / "2.parquet")
    more = {"keep": "id", "partitioned": True, "dtype": "int8", "storage_options": options}
    srff.featurize(days, RULE, f"{url}/z.zarr", **more)
    for dataset in (
        FeatureDataset(days, RULE, keep="id", shuffle=True),
        FeatureDataset(f"{url}/z.zarr", shuffle=True, storage_options=options),
    ):
        assert_every_row_once(ids_of(dataset))  # The parent has used its threads and connections.
        assert_every_row_once(ids_of(dataset, 2, multiprocessing_context=start_method, timeout=120))


@pytest.mark.parametrize("n_workers", [0, 1])
def test_numbers_are_tensors_and_other_columns_stay_exact(n_workers):
    columns = {
        "huge": np.uint64([2**64 - 1, 1]),
        "flag": [True, False],
        "share": np.float32([0.5, np.nan]),
        "name": ["ann", None],
        "when": np.array(["2024-01-01T00:00:00.000000001", "NaT"], "M8[ns]"),
        "count": pd.array([2**60 + 1, None], "Int64"),
    }
    table = pd.DataFrame(X[:2], columns=list("abc")).assign(**columns)
    dataset = FeatureDataset(table, RULE, keep=list(columns))
    ((Z, kept),) = DataLoader(dataset, batch_size=None, num_workers=n_workers)
    assert (Z.dtype, kept["flag"].dtype, kept["share"].dtype) == (
        torch.float32,
        torch.bool,
        Z.dtype,
    )
    assert kept["huge"].tolist() == [2**64 - 1, 1]
    assert (list(kept["name"]), list(kept["count"])) == (["ann", None], [2**60 + 1, None])
    np.testing.assert_array_equal(kept["when"].astype("M8[ns]"), columns["when"])


def test_a_copy_has_an_epoch_of_its_own(store):
    dataset = FeatureDataset(store, shuffle=True)
    first, twin = ids_of(dataset), copy.deepcopy(dataset)
    twin.set_epoch(1)
    assert ids_of(dataset) == first != ids_of(twin)


def test_forked_workers_of_a_copy_follow_the_launchers_variables(store, monkeypatch):
    dataset, shards = copy.deepcopy(FeatureDataset(store, shuffle=True)), []
    monkeypatch.setenv("WORLD_SIZE", "2")
    for rank in "01":
        monkeypatch.setenv("RANK", rank)
        shards += ids_of(dataset, 1, multiprocessing_context="fork")
    assert_every_row_once(shards)


def run_two_epochs(dataset):
    """The workers start before this process has set any epoch, and must still follow it."""
    options = {"persistent_workers": True, "multiprocessing_context": "fork"}
    loader = DataLoader(dataset, batch_size=None, num_workers=1, **options)
    assert len(list(loader)) == 4
    dataset.set_epoch(1, skip=3)
    assert len(list(loader)) == 1


@pytest.mark.parametrize("start_method", ["fork", "spawn"])
def test_a_child_process_has_an_epoch_of_its_own(store, start_method):
    dataset = FeatureDataset(store, shuffle=True)
    first, context = ids_of(dataset), torch.multiprocessing.get_context(start_method)
    child = context.Process(target=run_two_epochs, args=(dataset,))
    child.start()
    try:
        child.join(120)
        assert child.exitcode == 0
    finally:
        child.kill()
    assert ids_of(dataset) == first


def test_mistakes_are_named_at_once(store):
    with pytest.raises(srff.SrffError, match="rank in shard must be a whole number from 0 to 1"):
        FeatureDataset(store, shard=(2, 2))
    with pytest.raises(srff.SrffError, match="seed must be a whole number"):
        FeatureDataset(store, seed=None)
    with pytest.raises(srff.SrffError, match="skip must be a whole number from 0 to 4"):
        FeatureDataset(store).set_epoch(0, skip=5)
    with pytest.raises(srff.SrffError, match="epoch must be a whole number"):
        FeatureDataset(store).set_epoch(-1)


def test_the_example_resumes_to_a_good_model():
    command = [sys.executable, ROOT / "examples/pytorch_ddp.py"]
    lines = subprocess.check_output(command, env=os.environ | ON_LOOPBACK, text=True, timeout=400)
    stopped, finished, score = lines.splitlines()
    assert "1 epochs and 10 batches" in stopped and "3 epochs and 0 batches" in finished
    assert float(score.split()[-1]) > 0.95
