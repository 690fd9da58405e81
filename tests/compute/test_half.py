import json
import os
import platform
import subprocess
import sys

import numpy as np
import pytest

from srff_dask.compute.elementary import as_bits, write_rounded
from tests.support import ROOT


def wrongly_rounded():
    """Tries every float16, every tie between two of them, and the neighbours of both."""
    halves = np.arange(0x7C00, dtype=np.uint16).view(np.float16).astype(np.float32)
    ties = (halves + np.append(halves[1:], np.float32(65536))) / 2
    values = np.concatenate([halves, ties, np.float32([1e-45, 1e-30, 1e5, 3e38])])
    values = np.stack([values, np.nextafter(values, 0), np.nextafter(values, np.inf)])
    values = np.vstack([values, -values])
    out = np.empty(values.shape, np.float16)
    write_rounded(values, as_bits(out))
    with np.errstate(over="ignore"):
        return int(np.count_nonzero(as_bits(out) != as_bits(values.astype(np.float16))))


def test_rounds_as_numpy_does():
    assert wrongly_rounded() == 0


WITHOUT_F16C = """
import json
from srff_dask.compute.elementary import write_rounded
from tests.compute.test_half import wrongly_rounded

wrong, assembly = wrongly_rounded(), write_rounded.inspect_asm(write_rounded.signatures[0])
print(json.dumps([wrong, "cvtps2ph" in assembly, "addps" in assembly]))
"""


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="needs an x86 CPU")
def test_a_cpu_without_the_instruction_rounds_alike_and_still_in_vectors(tmp_path):
    plain = {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", WITHOUT_F16C]
    output = subprocess.check_output(command, env=os.environ | plain, cwd=ROOT)
    assert json.loads(output) == [0, False, True]
