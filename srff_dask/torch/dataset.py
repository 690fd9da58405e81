"""This module offers `batches` as a PyTorch dataset, shared among ranks and loader workers."""

import os
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any
from weakref import WeakSet

import numpy as np
import torch
import torch.distributed as dist
from torch.utils.data import IterableDataset, get_worker_info

from srff_dask.errors import SrffError, whole_number
from srff_dask.jobs.batches import checked_shard, open_batches
from srff_dask.rules.rule import Rule

# These are the datasets in this process, each of which must own its epoch before a fork.
_DATASETS: "WeakSet[FeatureDataset]" = WeakSet()


class FeatureDataset(IterableDataset):
    """This yields batches of features and kept columns, for `DataLoader(..., batch_size=None)`.

    Each rank gets one shard of `batches`, and its loader's workers each take a run of that shard's
    batches. So an epoch has every row once, and every rank has `len(dataset)` batches.

    Features and numeric kept columns are tensors. Other kept columns are arrays of objects.

    Args:
        seed: epoch e is shuffled as `batches(seed=seed + e)` is.
        shard: (rank, n_ranks). By default it is that of the process group, or else of the
            variables RANK and WORLD_SIZE. Give (0, 1) for all rows, as when one rank validates.

    The other arguments are those of `srff_dask.batches`.
    """

    def __init__(
        self,
        source: Any,
        rule: Rule | None = None,
        *,
        keep: Any = None,
        batch_size: int = 256,
        shuffle: bool = False,
        seed: int = 0,
        shard: tuple[int, int] | None = None,
        partitions: Any = None,
        dtype: Any = None,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        self._seed = whole_number("seed", seed, least=0)
        self._given_shard = None if shard is None else checked_shard(shard)
        self._parents_shard: tuple[int, int] | None = None
        self._unpickled_in: int | None = None
        self._batcher = open_batches(
            source,
            rule,
            keep=keep,
            batch_size=batch_size,
            shuffle=shuffle,
            partitions=partitions,
            dtype=dtype,
            storage_options=storage_options,
        )
        # Persistent workers keep their own copy of the dataset, so `set_epoch` reaches them through
        # shared memory.
        self._epoch_and_skip = torch.zeros(2, dtype=torch.int64).share_memory_()
        self._epoch_owner = os.getpid()
        _DATASETS.add(self)

    def set_epoch(self, epoch: int, *, skip: int = 0) -> None:
        """Choose the order of the next pass, and how many of its batches are already done.

        To resume in mid-epoch, give as `skip` the number of batches that this rank's loop had
        taken, and use as many ranks and workers as before.
        """
        n_batches = self._batcher.n_batches(self._shard()[1])
        checked = whole_number("epoch", epoch, least=0), whole_number("skip", skip, 0, n_batches)
        self._own_the_epoch()
        self._epoch_and_skip.copy_(torch.tensor(checked))

    def __len__(self) -> int:
        """Return the number of batches that this rank gets in the next pass."""
        return self._batcher.n_batches(self._shard()[1]) - int(self._epoch_and_skip[1])

    def __iter__(self) -> Iterator[tuple[torch.Tensor, dict[str, Any]]]:
        shard, (epoch, skip) = self._shard(), self._epoch_and_skip.tolist()
        worker = get_worker_info()
        place = (worker.id, worker.num_workers) if worker else (0, 1)
        own = _batches_of_worker(self._batcher.n_batches(shard[1]), skip, *place)
        batches = islice(self._batcher.batches(self._seed + epoch, shard, own.start), len(own))
        return (
            (torch.from_numpy(Z), {name: _for_a_loader(cells) for name, cells in kept.items()})
            for Z, kept in batches
        )

    def __getstate__(self) -> dict[str, Any]:
        self._own_the_epoch()
        # A spawned loader worker belongs to no process group, so it is sent its parent's shard.
        return vars(self) | {"_parents_shard": self._shard()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ |= state
        self._epoch_and_skip.share_memory_()
        self._unpickled_in = os.getpid()
        _DATASETS.add(self)

    def _own_the_epoch(self) -> None:
        """Stop sharing the epoch with a parent process, unless this is one of its loader workers.

        Ranks that got the dataset from one parent would otherwise set each other's epochs. This
        must happen before a rank starts its own workers, since they keep the memory that they get.
        """
        if self._epoch_owner != os.getpid() and not get_worker_info():
            self._epoch_and_skip = self._epoch_and_skip.clone().share_memory_()
            self._epoch_owner = os.getpid()

    def _shard(self) -> tuple[int, int]:
        """Return this process's rank and the number of ranks, as given or as PyTorch has them."""
        if self._given_shard:
            return self._given_shard
        if dist.is_available() and dist.is_initialized():
            return dist.get_rank(), dist.get_world_size()
        # A forked worker may have the shard of an older pickle, made before the ranks were known.
        if self._parents_shard and get_worker_info() and self._unpickled_in == os.getpid():
            return self._parents_shard
        return _shard_of_the_launcher()


def _own_the_epochs() -> None:
    for dataset in list(_DATASETS):
        dataset._own_the_epoch()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_own_the_epochs)


def _shard_of_the_launcher() -> tuple[int, int]:
    """Return the rank and the number of ranks that torchrun has set, or else (0, 1)."""
    rank, n_ranks = os.environ.get("RANK", ""), os.environ.get("WORLD_SIZE", "")
    if not (rank and n_ranks):
        return 0, 1
    if not (rank.isdecimal() and n_ranks.isdecimal() and int(rank) < int(n_ranks)):
        raise SrffError(
            f"RANK is {rank!r} and WORLD_SIZE is {n_ranks!r}, which name no shard; "
            "correct them, or give shard=(rank, n_ranks)"
        )
    return int(rank), int(n_ranks)


def _batches_of_worker(n_batches: int, skip: int, worker: int, n_workers: int) -> range:
    """Return the indices, within the shard, of the batches that this loader worker has to yield.

    The shard is cut into one run of consecutive batches for each worker, and the loader takes one
    batch from each run in turn. `skip` batches were taken before. A resumed loader asks worker 0
    first, so the runs are rotated to give that worker the one whose turn is next.
    """
    turn = (worker + skip) % n_workers
    lengths = [len(range(each, n_batches, n_workers)) for each in range(n_workers)]
    start = sum(lengths[:turn])
    return range(start + len(range(turn, skip, n_workers)), start + lengths[turn])


def _for_a_loader(cells: np.ndarray) -> Any:
    """Return numbers as a tensor. Times become objects, which a loader does not try to convert."""
    if cells.dtype.kind in "biuf":
        return torch.from_numpy(cells)
    return np.fromiter(cells, object, len(cells)) if cells.dtype.kind in "Mm" else cells
