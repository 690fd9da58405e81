"""The main job from Python, as a user's script. It is run by a fresh install, not by pytest."""

import sys
from importlib.resources import files
from pathlib import Path

import dask.array as da
import numpy as np

import srff_dask as srff

assert Path(srff.__file__).is_relative_to(sys.prefix), srff.__file__
assert files("srff_dask").joinpath("py.typed").is_file()
assert all(getattr(srff, name) for name in srff.__all__)

X = da.from_array(np.load("x.npy"), chunks=(300, -1))
rule = srff.fit_rule(X, 256)
Z = srff.featurize(X, rule, store="python.zarr")
assert srff.kernel_error(X, srff.load_rule("python.zarr"), features=Z).relative < 0.01

# A small store that grows, in half precision, through whichever zarr was installed.
for n_rows in 10, 1000:
    halves = srff.featurize(X[:n_rows], rule, store="halves.zarr", dtype="float16")
    np.testing.assert_allclose(halves.compute(), Z[:n_rows].compute(), atol=1e-3)
