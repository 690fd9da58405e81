"""One rank of a real DDP job, which writes down the ids of every batch that it trains on."""

import json
import sys
from pathlib import Path

import torch
import torch.distributed as dist
from torch.utils.data import DataLoader

from srff_dask.torch import FeatureDataset

if __name__ == "__main__":
    folder, rank, start_method = Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3]
    # The dataset is made before the process group, as it is in many frameworks.
    dataset = FeatureDataset(folder / "z.zarr", batch_size=50, shuffle=True)
    dist.init_process_group("gloo", f"file://{folder}/meeting", rank=rank, world_size=2)
    model = torch.nn.parallel.DistributedDataParallel(torch.nn.Linear(16, 1))
    loader = DataLoader(
        dataset,
        batch_size=None,
        num_workers=2,
        persistent_workers=True,
        multiprocessing_context=start_method,
    )
    passes = []
    for epoch, skip in (0, 0), (1, 0), (1, 3), (0, 0):
        dataset.set_epoch(epoch, skip=skip)
        passes.append({"length": len(loader), "ids": []})
        for Z, kept in loader:
            model(Z).square().mean().backward()  # This hangs if the other rank has ended.
            passes[-1]["ids"].append(kept["id"].tolist())
    (folder / f"{rank}.json").write_text(json.dumps(passes))
    dist.destroy_process_group()
