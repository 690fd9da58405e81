"""Shrink the environment that runs this, and compile its loops. The Dockerfile calls it.

numba files its code under the exact CPU, and an image is rarely built on the CPU that runs it.
So the image compiles for levels of x86-64, which whole families of CPUs share, and each process
picks the best level that its CPU has. Any other CPU compiles its loops as it goes.
"""

import os
import py_compile
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from importlib.util import source_from_cache
from pathlib import Path

PACKAGES = Path(sysconfig.get_path("purelib"))
# These are other packages' tests, C headers and sources, and Arrow's RPC framework.
UNUSED = "*/**/tests", "pyarrow/include", "pyarrow/src", "pyarrow/*flight*", "**/*.pxd", "**/*.pyi"

CHOOSE_LEVEL = '''\
"""Have numba compile for this CPU's level of x86-64, for which the image holds its loops."""
import os

LEVELS = {"x86-64-v3": {"avx2", "bmi2", "f16c", "fma", "movbe", "abm"}}
LEVELS["x86-64-v4"] = LEVELS["x86-64-v3"] | {"avx512" + s for s in ("f", "bw", "cd", "dq", "vl")}
try:
    with open("/proc/cpuinfo") as file:
        flags = next((set(line.split()) for line in file if line.startswith("flags")), set())
except OSError:
    flags = set()
supported = [level for level, needed in LEVELS.items() if needed <= flags]
# A level implies its features, but some loops ask for these two by name.
FEATURES = {"x86-64-v3": "+f16c", "x86-64-v4": "+f16c,+avx512f"}
if supported and "NUMBA_CPU_NAME" not in os.environ:
    os.environ.update(NUMBA_CPU_NAME=supported[-1], NUMBA_CPU_FEATURES=FEATURES[supported[-1]])
'''


def remove_unused() -> None:
    for path in [path for pattern in UNUSED for path in PACKAGES.glob(pattern)]:
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


def run_usual_jobs() -> None:
    """Featurize small inputs of the usual kinds, which compiles the loops that they need."""
    import numpy as np

    import srff_dask as srff
    from srff_dask.cli import main as command

    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 8))
    with tempfile.TemporaryDirectory() as folder:
        for rows in X, X.astype(np.float32):
            rule = srff.fit_rule(rows, 64)
            for dtype in None, "float32", "float16", "int8":
                srff.featurize(rows, rule, f"{folder}/z", dtype=dtype, overwrite=True)
        srff.fit_rule(X[:, :5], 1024, effort="quick")  # A wide rule is tuned in other precisions.
        if (PACKAGES / "pyarrow").exists():
            lines = (f"{i},{x[0]},{'abc'[i % 3]},2025-01-{1 + i % 28:02}" for i, x in enumerate(X))
            Path(folder, "x.csv").write_text("\n".join(["id,amount,kind,day", *lines]))
            import pandas as pd

            pd.read_csv(f"{folder}/x.csv").to_parquet(f"{folder}/x.parquet")
            for file, dtype in ("x.csv", "float64"), ("x.parquet", "float32"):
                options = "--prepare", "--keep=id", "--n-features=64", f"--dtype={dtype}"
                words = ["featurize", f"{folder}/{file}", f"{folder}/{dtype}", *options]
                assert not command(words, standalone_mode=False)


def keep_bytecode() -> None:
    """Compile our modules, and those of others that a job imports, since a pod cannot."""
    for module in "distributed", "s3fs":
        subprocess.run([sys.executable, "-P", "-c", f"import {module}"], stderr=subprocess.DEVNULL)
    imported = (source_from_cache(str(path)) for path in PACKAGES.rglob("*.pyc"))
    for file in {*imported, *map(str, (PACKAGES / "srff_dask").rglob("*.py"))}:
        # Copying into an image can round a file's time, by which bytecode is usually checked.
        py_compile.compile(file, invalidation_mode=py_compile.PycInvalidationMode.UNCHECKED_HASH)


def main() -> None:
    remove_unused()
    (PACKAGES / "srff_cpu_level.py").write_text(CHOOSE_LEVEL)
    (PACKAGES / "srff_cpu_level.pth").write_text("import srff_cpu_level\n")
    import srff_cpu_level

    for level in srff_cpu_level.supported or [None]:
        features = srff_cpu_level.FEATURES.get(level)
        settings = {"NUMBA_CPU_NAME": level, "NUMBA_CPU_FEATURES": features} if level else {}
        # -P keeps the sources beside this file from hiding the installed package.
        jobs = sys.executable, "-P", __file__, "jobs"
        subprocess.run(jobs, env=os.environ | settings, check=True)
    keep_bytecode()


if __name__ == "__main__":
    run_usual_jobs() if sys.argv[1:] == ["jobs"] else main()
