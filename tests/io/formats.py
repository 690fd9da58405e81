"""One matrix, saved in each format that the command line reads."""

import h5py
import numpy as np
import pandas as pd
import zarr

SUFFIXES = ["npy", "zarr", "h5", "parquet", "csv", "csv.gz"]


def save(path, X):
    path.parent.mkdir(parents=True, exist_ok=True)
    frame = pd.DataFrame(X, columns=[f"c{i}" for i in range(X.shape[1])])
    match path.suffix:
        case ".npy":
            np.save(path, X)
        case ".zarr":
            zarr.create_array(path, data=X, chunks=(16, 2), overwrite=True)
        case ".h5":
            with h5py.File(path, "w") as file:
                file["X"] = X
        case ".parquet":
            frame.to_parquet(path)
        case _:
            frame.to_csv(path, index=False)
    return path
