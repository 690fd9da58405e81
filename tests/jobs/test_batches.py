"""`batches`: order, shards, skipping, and passes that go on in a child process."""

import pickle
import subprocess
import sys

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import srff_dask as srff
from srff_dask import SrffError
from srff_dask.jobs import batches
from srff_dask.store.folder import LocalFolder
from tests.support import normal_rows

N = 1283
FRAME = pd.DataFrame({"x": normal_rows(N, 1)[:, 0], "id": np.arange(N)})
RULE = srff.fit_rule(FRAME[["x"]], 64, effort="none")
FEATURES = RULE.transform(FRAME)


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    folder = tmp_path_factory.mktemp("batches")
    (folder / "in").mkdir()
    for day, rows in enumerate(np.split(np.arange(N), [3, 3, 700])):
        FRAME.iloc[rows].to_parquet(folder / f"in/{day}.parquet")
    kinds = {"plain": {}, "compressed": {"compress": True}, "partitioned": {"partitioned": True}}
    for name, options in kinds.items():
        srff.featurize(folder / "in", RULE, folder / name, keep="id", chunk_rows=64, **options)
    stores = {name: (folder / name,) for name in kinds}
    return stores | {"frame": (FRAME, RULE), "files": (folder / "in", RULE)}


@pytest.fixture
def bytes_read(monkeypatch):
    sizes, read = [], LocalFolder.read

    def counted(folder, key, *span):
        content = read(folder, key, *span)
        sizes.append(len(content or b"") if key.startswith("features/c") else 0)
        return content

    monkeypatch.setattr(LocalFolder, "read", counted)
    return sizes


def ids_of(found):
    return [kept["id"].tolist() for _, kept in found]


@pytest.mark.parametrize("kind", ["plain", "compressed", "partitioned", "frame", "files"])
@pytest.mark.parametrize("shuffle", [False, True])
def test_shards_hold_every_row_once_and_resume_anywhere(sources, monkeypatch, kind, shuffle):
    monkeypatch.setattr(batches, "_WINDOW_BYTES", 60_000 if len(sources[kind]) == 1 else 2000)
    monkeypatch.setattr(batches, "_ORDERED_WINDOW_BYTES", 60_000)
    opened = batches.open_batches(*sources[kind], keep="id", batch_size=61, shuffle=shuffle)
    opened = pickle.loads(pickle.dumps(opened))
    # Two shards of 428 rows and one of 427, which is exactly 7 batches.
    shards = [list(opened.batches(5, (rank, 3))) for rank in range(3)]
    assert [len(shard) for shard in shards] == [opened.n_batches(3)] * 3 == [8] * 3
    Z = np.vstack([Z for shard in shards for Z, _ in shard])
    ids = [row for shard in shards for batch in ids_of(shard) for row in batch]
    assert sorted(ids) == list(range(N)) and (ids != sorted(ids)) == shuffle
    np.testing.assert_allclose(Z, FEATURES[ids], atol=1e-12)
    for skip in 3, 7, 8:
        assert ids_of(opened.batches(5, (0, 3), skip)) == ids_of(shards[0])[skip:]
    assert (ids_of(opened.batches(6, (0, 3))) != ids_of(shards[0])) == shuffle


@settings(max_examples=12)
@given(st.integers(1, 9), st.integers(2, 700), st.integers(0, 3))
def test_all_shards_have_as_many_batches_and_none_is_empty(sources, n_ranks, size, seed):
    opened = batches.open_batches(*sources["partitioned"], batch_size=size, shuffle=True)
    shards = [ids_of(opened.batches(seed, (rank, n_ranks))) for rank in range(n_ranks)]
    assert {len(shard) for shard in shards} == {-(-N // (n_ranks * size))}
    assert all(0 < len(batch) <= size for shard in shards for batch in shard)
    assert all(len(batch) == size for shard in shards for batch in shard[:-2])
    assert sorted(row for shard in shards for batch in shard for row in batch) == list(range(N))


@pytest.mark.parametrize("kind", ["plain", "partitioned", "frame"])
def test_a_shard_is_well_mixed_and_reads_only_its_share(sources, bytes_read, kind):
    options = {"keep": "id", "batch_size": 80, "shuffle": True, "shard": (1, 4)}
    found = ids_of(srff.batches(*sources[kind], **options))
    assert all(len({row * 8 // N for row in batch}) == 8 for batch in found[:-1])
    assert sum(bytes_read) <= 1.15 * FEATURES.nbytes / 4


def test_a_shard_of_one_small_chunk_is_mixed_as_the_whole_is(tmp_path, bytes_read):
    srff.featurize(FRAME, RULE, tmp_path, keep="id")
    (ids,) = ids_of(srff.batches(tmp_path, batch_size=N, shuffle=True, shard=(3, 4)))
    assert len({row * 50 // N for row in ids}) == 50 and sum(bytes_read) == FEATURES.nbytes


@pytest.mark.parametrize("shuffle", [False, True])
def test_skipping_reads_little_of_what_it_passes_over(sources, bytes_read, monkeypatch, shuffle):
    monkeypatch.setattr(batches, "_WINDOW_BYTES", FEATURES.nbytes // 8 + 1)
    assert len([*srff.batches(*sources["plain"], batch_size=10, shuffle=shuffle, skip=120)]) == 9
    assert sum(bytes_read) <= FEATURES.nbytes / 6


def test_kept_text_counts_in_a_window(tmp_path, monkeypatch):
    monkeypatch.setattr(batches, "_WINDOW_BYTES", 2**20)
    table = FRAME.assign(text="t" * 5000)
    srff.featurize(table, RULE, tmp_path, keep=["id", "text"], chunk_rows=64)
    for source in (tmp_path,), (table, RULE):
        with_text, without = (
            batches.open_batches(*source, keep=keep, shuffle=True)._windows(0, range(N), 1, 0)[0]
            for keep in (["id", "text"], "id")
        )
        assert len(with_text) == 8 and len(without) <= 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shard": (4, 4)}, "rank in shard must be a whole number from 0 to 3"),
        ({"shard": (-1, 4)}, "rank in shard"),
        ({"shard": (0, 0)}, "n_ranks in shard"),
        ({"shard": 2}, "a pair"),
        ({"shard": (0, N + 1)}, "use fewer shards"),
        ({"shard": (0, 2), "batch_size": 1}, "batch_size above 1"),
        ({"shard": (0, 2), "shuffle": True, "seed": None}, "need a seed"),
        ({"skip": -1}, "skip"),
        ({"skip": 1.5}, "skip"),
        ({"skip": 7}, "skip must be a whole number from 0 to 6"),
    ],
)
def test_a_bad_shard_or_skip_is_refused_at_once(sources, options, message):
    with pytest.raises(SrffError, match=message):
        srff.batches(*sources["plain"], **options)


def test_a_dask_frame_is_sharded_unless_its_order_may_vary():
    lazy = dd.from_pandas(FRAME, 3)
    found = srff.batches(lazy, RULE, keep="id", batch_size=N, shard=(1, 2))
    assert ids_of(found) == [list(range(N // 2, N))]
    with pytest.raises(SrffError, match="save or persist it first"):
        srff.batches(lazy.shuffle("id"), RULE, keep="id", shard=(1, 2))


CHILDREN = """
import faulthandler, multiprocessing, sys
import numpy as np, srff_dask as srff

def rest(Z, ids, passes):
    faulthandler.dump_traceback_later(60, exit=True)
    assert ids.compute().tolist() == list(range(40)) and Z.compute().shape == (40, 8)
    for one in passes:
        assert [row for _, kept in one for row in kept["id"]] == list(range(4, 40))

if __name__ == "__main__":
    table, rule = {"x": np.arange(40.0), "id": np.arange(40)}, srff.make_rule(1, 8, sigma=1.0)
    Z = srff.featurize(table, rule, sys.argv[1], keep="id", chunk_rows=4)
    sources = [sys.argv[1]], [table, rule]
    passes = [srff.batches(*source, keep="id", batch_size=4) for source in sources]
    opened = Z, srff.open_kept(sys.argv[1])["id"], passes
    Z.compute(), *map(next, passes)
    for method in sys.argv[2:]:
        child = multiprocessing.get_context(method).Process(target=rest, args=opened)
        child.start(), child.join()
        assert child.exitcode == 0, method
    rest(*opened)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks safely")
def test_what_a_parent_opened_on_s3_works_in_forked_and_spawned_children(tmp_path, bucket):
    (script := tmp_path / "children.py").write_text(CHILDREN)
    command = [sys.executable, script, f"{bucket[0]}/z", "fork", "spawn"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr[-2000:]


def test_a_shard_that_is_one_numpy_number_is_refused():
    with pytest.raises(srff.SrffError, match="shard must be a pair"):
        srff.batches(np.zeros((4, 1)), srff.make_rule(1, 8), shard=np.array(1))
