"""The page on PyTorch runs, and nothing else loads PyTorch."""

import subprocess
import sys

from tests.test_docs import TORCH_PAGE, run_examples


def test_the_examples_of_the_page_run_in_order(tmp_path):
    run_examples(TORCH_PAGE, tmp_path)
    assert (tmp_path / "network.onnx").stat().st_size


def test_the_rest_of_the_package_never_loads_it():
    script = """
import sys, srff_dask as srff
names = [getattr(srff, name) for name in srff.__all__]
list(srff.batches([[1.0]], srff.make_rule(1, 8)))
assert "torch" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
