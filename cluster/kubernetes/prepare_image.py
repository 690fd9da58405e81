"""Shrink the environment that runs this, and compile its loops. The Dockerfile calls it.

numba files its code under the exact CPU, and an image is rarely built on the CPU that runs it.
So the image compiles for levels of x86-64, which whole families of CPUs share, and each process
picks the best level that its CPU has. Any other CPU compiles its loops as it goes.
"""

import compileall
import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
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
if supported and "NUMBA_CPU_NAME" not in os.environ:
    os.environ.update(NUMBA_CPU_NAME=supported[-1], NUMBA_CPU_FEATURES="")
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

    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 8))
    with tempfile.TemporaryDirectory() as folder:
        for rows in X, X.astype(np.float32):
            rule = srff.fit_rule(rows, 64, effort="quick")
            for dtype in None, "float32", "float16":
                srff.featurize(rows, rule, f"{folder}/z", dtype=dtype, overwrite=True)
        if (PACKAGES / "pyarrow").exists():
            lines = (f"{i},{x[0]},{'abc'[i % 3]},2025-01-{1 + i % 28:02}" for i, x in enumerate(X))
            Path(folder, "x.csv").write_text("\n".join(["id,amount,kind,day", *lines]))
            table = srff.open_input(f"{folder}/x.csv", drop=["id"])
            rule = srff.fit_rule(table, 64, prepare=True, effort="quick")
            srff.featurize(table, rule, f"{folder}/z", keep="id", overwrite=True)


def main() -> None:
    remove_unused()
    (PACKAGES / "srff_cpu_level.py").write_text(CHOOSE_LEVEL)
    (PACKAGES / "srff_cpu_level.pth").write_text("import srff_cpu_level\n")
    import srff_cpu_level

    for level in srff_cpu_level.supported or [None]:
        settings = {"NUMBA_CPU_NAME": level, "NUMBA_CPU_FEATURES": ""} if level else {}
        subprocess.run([sys.executable, __file__, "jobs"], env=os.environ | settings, check=True)
    # A pod cannot write bytecode either. The jobs have left it for all that they import.
    compileall.compile_dir(PACKAGES / "srff_dask", quiet=1)
    for module in "srff_dask.cli", "distributed", "s3fs", "pyarrow.parquet":
        subprocess.run([sys.executable, "-c", f"import {module}"], stderr=subprocess.DEVNULL)


if __name__ == "__main__":
    run_usual_jobs() if sys.argv[1:] == ["jobs"] else main()
