import json
import os
import subprocess
import sys

import numpy as np
import pytest
from llvmlite import binding

from benchmarks.transform import AVX2_ONLY
from srff_dask.compute.elementary import FAST_LIMIT, write_cos_sin
from tests.support import ROOT

TOLERANCE = {"float32": 3e-7, "float64": 1e-15}


def hard_phases(dtype):
    """Every magnitude, the edges of the quadrants, and both sides of the slow path's limit."""
    rng, info = np.random.default_rng(0), np.finfo(dtype)
    limit = FAST_LIMIT[info.bits]
    edges = (np.round(np.geomspace(1, 4 * limit, 20_000)) * np.pi / 4).astype(dtype)
    parts = [
        [0, info.smallest_subnormal, info.max, limit],
        rng.uniform(0, 10, 100_000),
        rng.uniform(0.5, 1.5, 100_000) * limit,
        2 ** rng.uniform(info.minexp, info.maxexp - 1, 50_000),
        2 ** rng.uniform(0, 50, 100_000),
        *(edges, np.nextafter(edges, 0), np.nextafter(edges, np.inf)),
    ]
    phases = np.concatenate(parts).astype(dtype)
    return np.array([phases, -phases])


def worst_error(dtype):
    phases = hard_phases(dtype)
    out = np.empty((2, 2 * phases.shape[1]), dtype)
    write_cos_sin(phases, np.ones(phases.shape[1], dtype), out)
    exact = phases.astype(np.float64)
    return float(abs(out - np.hstack([np.cos(exact), np.sin(exact)])).max())


@pytest.mark.parametrize("dtype", TOLERANCE)
def test_equals_numpy_over_the_whole_range(dtype):
    assert worst_error(dtype) < TOLERANCE[dtype]


@pytest.mark.parametrize("count", [1, 7, 16, 33, 131])
def test_amplitudes_and_loop_remainders(count):
    rng = np.random.default_rng(count)
    phases, amplitudes = rng.normal(0, 9, (3, count)), rng.uniform(size=count)
    phases[1, -1] = 1e200
    out = np.full((4, 2 * count), 7.0)
    write_cos_sin(phases, amplitudes, out[:3])
    expected = np.hstack([amplitudes * np.cos(phases), amplitudes * np.sin(phases)])
    np.testing.assert_allclose(out[:3], expected, rtol=0, atol=1e-15)
    assert (out[3] == 7).all()


ON_AVX2 = """
import json
from benchmarks.transform import vector_instructions
from srff_dask import make_rule
from tests.compute.test_sincos import TOLERANCE, worst_error
from tests.support import dense_features, normal_rows

rule, X = make_rule(70, 300, 9.0, "sr-sorf"), normal_rows(40, 70)
print(json.dumps({
    "vectors": {dtype: vector_instructions(dtype) for dtype in TOLERANCE},
    "errors": {dtype: worst_error(dtype) for dtype in TOLERANCE},
    "hadamard": abs(rule.transform(X, "float32") - dense_features(X, rule)).max(),
}))
"""


def test_correct_and_vectorised_for_a_cpu_with_only_avx2(tmp_path):
    if not binding.get_host_cpu_features().get("avx2"):
        pytest.skip("this CPU cannot run AVX2")
    environment = os.environ | AVX2_ONLY | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", ON_AVX2]
    found = json.loads(subprocess.check_output(command, env=environment, cwd=ROOT))
    for dtype, tolerance in TOLERANCE.items():
        assert found["errors"][dtype] < tolerance
        assert found["vectors"][dtype]["ymm"] >= 10 and found["vectors"][dtype]["zmm"] == 0
    assert found["hadamard"] < 1e-6


FOR_INTEL = """
from benchmarks.transform import vector_instructions
print(vector_instructions("float32")["zmm"])
"""


def test_code_for_intel_fills_its_512_bit_registers(tmp_path):
    if not binding.get_host_cpu_features().get("avx512vl"):
        pytest.skip("this CPU cannot run AVX-512")
    intel = {"NUMBA_CPU_NAME": "skylake-avx512", "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", FOR_INTEL]
    assert int(subprocess.check_output(command, env=os.environ | intel, cwd=ROOT)) >= 10
