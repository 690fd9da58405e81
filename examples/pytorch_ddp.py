"""Two ranks train on a store with DDP, stop in mid-epoch, and go on from their checkpoint.

Run as a script, it makes a store and starts the ranks itself. A real job would call `train` under
torchrun, after `init_process_group`.
"""

import os
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import torch
import torch.distributed as dist
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader

import srff_dask as srff
from srff_dask.torch import FeatureDataset

N_FEATURES, N_EPOCHS, N_RANKS, BATCHES_BETWEEN_CHECKPOINTS = 128, 3, 2, 10


def train(store: Path, checkpoint: Path, stop_at: tuple[int, int] | None = None) -> None:
    """Train from the checkpoint, if there is one, and quit at the (epoch, batch) of `stop_at`."""
    torch.manual_seed(0)
    model = torch.nn.Linear(N_FEATURES, 1)
    optimizer, first_epoch, done = torch.optim.Adam(model.parameters(), lr=0.3), 0, 0
    if checkpoint.exists():
        saved = torch.load(checkpoint)
        model.load_state_dict(saved["model"])
        optimizer.load_state_dict(saved["optimizer"])
        first_epoch, done = saved["epoch"], saved["done"]

    def save(epoch: int, done: int) -> None:
        if dist.get_rank() == 0:
            state = {"model": model.state_dict(), "optimizer": optimizer.state_dict()}
            torch.save(state | {"epoch": epoch, "done": done}, checkpoint.with_suffix(".new"))
            os.replace(checkpoint.with_suffix(".new"), checkpoint)

    parallel = DistributedDataParallel(model)
    dataset = FeatureDataset(store, batch_size=128, shuffle=True)
    loader = DataLoader(dataset, batch_size=None, num_workers=1, persistent_workers=True)
    for epoch in range(first_epoch, N_EPOCHS):
        dataset.set_epoch(epoch, skip=done)
        for Z, kept in loader:
            optimizer.zero_grad()
            binary_cross_entropy_with_logits(parallel(Z)[:, 0], kept["inside"].float()).backward()
            optimizer.step()
            if (done := done + 1) % BATCHES_BETWEEN_CHECKPOINTS == 0:
                save(epoch, done)
            if (epoch, done) == stop_at:
                return
        save(epoch + 1, done := 0)


def run_rank(rank: int, folder: Path, stop_at: tuple[int, int] | None) -> None:
    meeting = dist.FileStore(str(folder / f"meeting-{bool(stop_at)}"), N_RANKS)
    dist.init_process_group("gloo", store=meeting, rank=rank, world_size=N_RANKS)
    train(folder / "points.zarr", folder / "model.pt", stop_at)
    dist.destroy_process_group()


def make_store(folder: Path) -> tuple[srff.Rule, pd.DataFrame]:
    """Store points that are sorted by their label, and return the rule and some test rows."""
    points = pd.DataFrame(np.random.default_rng(0).normal(size=(9001, 3)), columns=list("xyz"))
    points["inside"] = (points**2).sum(axis=1) < 2.4
    rule = srff.fit_rule(points[list("xyz")], N_FEATURES, effort="quick")
    training = points[1000:].sort_values("inside")
    srff.featurize(training, rule, folder / "points.zarr", keep="inside", dtype="float32")
    return rule, points[:1000]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        rule, test = make_store(folder := Path(name))
        for stop_at in (1, 17), None:
            torch.multiprocessing.spawn(run_rank, (folder, stop_at), nprocs=N_RANKS)
            saved = torch.load(folder / "model.pt")
            print(f"the checkpoint has {saved['epoch']} epochs and {saved['done']} batches")
    weight, bias = (saved["model"][part].numpy() for part in ("weight", "bias"))
    is_inside = rule.transform(test) @ weight[0] + bias > 0
    print(f"test accuracy: {np.mean(is_inside == test['inside']):.3f}")
