"""The transform on one thread, against RBFSampler.transform and xGPR's KernelFGen."""

import os
import re
import subprocess
import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numba
import numpy as np
from llvmlite import binding
from threadpoolctl import threadpool_limits

from benchmarks.measure import best_seconds, parser, print_table, scratch
from srff_dask import make_rule
from srff_dask.compute.elementary import write_cos_sin

AVX2_ONLY = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma,+f16c"}
# Method, dtype, input columns, output columns, rows, and the least speed-up on the native CPU.
CASES = [
    ("sr-omc", "float32", 16, 1024, 20_000, 1),
    ("sr-omc", "float64", 16, 1024, 20_000, 1),
    ("sr-omc", "float32", 784, 1568, 8000, 1),
    ("sr-omc", "float64", 784, 1568, 4000, 1),
    ("sr-sorf", "float32", 1024, 2048, 8000, 5),
    ("sr-sorf", "float32", 4096, 8192, 2000, 5),
]
# Method (None for each kernel's own), input columns, output columns and rows.
KERNEL_CASES = [(None, 16, 1024, 20_000), (None, 784, 1568, 4000), ("sr-sorf", 1024, 2048, 8000)]
XGPR = """
import sys, timeit
import numpy as np
from xGPR import KernelFGen

X, width = np.load(sys.argv[1]), int(sys.argv[2])
peer = KernelFGen(width, np.log([X.shape[1] ** -0.5]), X.shape[1], verbose=False)
assert peer.predict(X).shape == (len(X), width)
print(min(timeit.repeat(lambda: peer.predict(X), number=1, repeat=3)))
"""


def vector_instructions(dtype: str) -> dict[str, int]:
    """The packed fused multiply-adds in the sine/cosine loop's x86 code, by register width."""
    loop = numba.njit(error_model="numpy")(write_cos_sin.py_func)  # cached code has no text
    loop(np.zeros((1, 1), dtype), np.ones(1, dtype), np.empty((1, 2), dtype))
    assembly = loop.inspect_asm(loop.signatures[0])
    return {
        register: len(re.findall(rf"vfn?m(?:add|sub)\d+p[sd]\s.*%{register}", assembly))
        for register in ("xmm", "ymm", "zmm")
    }


def sincos_rows() -> Iterator[tuple]:
    for dtype in ("float32", "float64"):
        phases = np.random.default_rng(0).normal(0, 5, (64, 512)).astype(dtype)
        out, ones = np.empty((64, 1024), dtype), np.ones(512, dtype)
        ours = best_seconds(partial(write_cos_sin, phases, ones, out), 200)
        exact = np.hstack([f(phases.astype(np.float64)) for f in (np.cos, np.sin)])
        error = abs(out - exact).max()
        peer = sum(best_seconds(partial(f, phases, out[:, :512]), 50) for f in (np.cos, np.sin))
        times = (f"{seconds / phases.size * 1e9:.2f}" for seconds in (ours, peer))
        yield dtype, *vector_instructions(dtype).values(), *times, f"{error:.1e}"


def xgpr_seconds(python: str, X: np.ndarray, width: int) -> float:
    with scratch() as folder:
        np.save(folder / "X.npy", X)
        command = [python, "-c", XGPR, folder / "X.npy", str(width)]
        output = subprocess.check_output(command, env=os.environ | {"OMP_NUM_THREADS": "1"})
    return float(output.split()[-1])


def transform_rows(quick: bool, xgpr_python: str | None, native: bool) -> Iterator[tuple]:
    from sklearn.kernel_approximation import RBFSampler

    for method, dtype, dim, width, n_rows, floor in CASES[: 5 if quick else None]:
        n_rows //= 10 if quick else 1
        X = np.random.default_rng(0).standard_normal((n_rows, dim), dtype)
        rule = make_rule(dim, width, dim**0.5, method)
        peer = RBFSampler(gamma=rule.gamma, n_components=width, random_state=0).fit(X)
        ours = best_seconds(partial(rule.transform, X), 5, time.process_time)
        theirs = best_seconds(partial(peer.transform, X), 3, time.process_time)
        xgpr = "–"
        if xgpr_python and method == "sr-sorf":
            xgpr = f"{xgpr_seconds(xgpr_python, X, width) / ours:.1f}×"
        rates = f"{n_rows / ours:,.0f}", f"{n_rows / theirs:,.0f}", f"{theirs / ours:.1f}×"
        yield method, dtype, dim, width, *rates, f"{floor if native else 1}×", xgpr


def kernel_rows(quick: bool) -> Iterator[tuple]:
    """Heavy-tailed spectra in float32, at the median bandwidth, beside the Gaussian."""
    for method, dim, width, n_rows in KERNEL_CASES:
        X = np.random.default_rng(1).standard_normal((n_rows // (10 if quick else 1), dim), "f4")
        rules = [make_rule(dim, width, (2 * dim) ** 0.5, method)]
        rules.append(make_rule(dim, width, rules[0].sigma, method, kernel="matern", nu=0.5))
        if method is None:
            rules.append(make_rule(dim, width, 1.13 * dim, kernel="laplacian"))
        rounds = [
            [best_seconds(partial(rule.transform, X), 1, time.process_time) for rule in rules]
            for _ in range(9)
        ]
        seconds = np.min(rounds, axis=0)
        for rule, own in zip(rules[1:], seconds[1:], strict=True):
            error = abs(rule.transform(X[:500]) - rule.transform(X[:500], "float64")).max()
            yield rule.kernel, rule.method, dim, width, f"{seconds[0] / own:.2f}×", f"{error:.0e}"


def form_rows(quick: bool) -> Iterator[tuple]:
    """What float16 and a compact rule's projection cost."""
    X = np.random.default_rng(1).standard_normal((2000 if quick else 20_000, 16), "f4")
    rule = make_rule(16, 1024, 4.0)
    forms = {"float32": rule.transform, "float16": partial(rule.transform, dtype="float16")}
    for width in (32, 128):
        compact = replace(rule, projection=np.eye(1024, width))
        forms[f"projected to {width} columns"] = compact.transform
    for name, transform in forms.items():
        yield name, f"{len(X) / best_seconds(partial(transform, X), 5, time.process_time):,.0f}"


def avx2_environment() -> dict[str, str]:
    """Holds numba, NumPy and OpenBLAS alike to AVX2, so that neither side keeps AVX-512."""
    found = np.show_config("dicts")["SIMD Extensions"].get("found", [])
    wide = " ".join(name for name in found if name.startswith(("AVX512", "X86_V4")))
    peers = {"NPY_DISABLE_CPU_FEATURES": wide, "OPENBLAS_CORETYPE": "Haswell"}
    return os.environ | AVX2_ONLY | peers


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--xgpr-python", metavar="PATH", help="a Python that has xGPR")
    options = arguments.parse_args()
    native = "NUMBA_CPU_NAME" not in os.environ
    print(f"\nCompiled for {os.environ.get('NUMBA_CPU_NAME', binding.get_host_cpu_name())}:")
    with threadpool_limits(1):
        case = "Method", "dtype", "d", "Columns"
        speeds = "Rows/s", "RBFSampler rows/s", "Speed-up", "At least", "Over xGPR (float64 output)"
        print_table((*case, *speeds), transform_rows(options.quick, options.xgpr_python, native))
        header = "Kernel", "Method", "d", "Columns", "Of the Gaussian's speed", "Largest error"
        print_table(header, kernel_rows(options.quick))
        print_table(("1,024 columns of d = 16", "Rows/s"), form_rows(options.quick))
        widths = "128-bit FMAs", "256-bit FMAs", "512-bit FMAs"
        print_table(("sin and cos", *widths, "ns a phase", "NumPy's ns", "Error"), sincos_rows())
    if native and binding.get_host_cpu_features().get("avx2"):
        command = [sys.executable, "-m", "benchmarks.transform", *["--quick"] * options.quick]
        with scratch() as cache:
            environment = avx2_environment() | {"NUMBA_CACHE_DIR": str(cache)}
            subprocess.run(command, env=environment, check=True)


if __name__ == "__main__":
    main()
