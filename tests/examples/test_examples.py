import subprocess
import sys

import pytest

from tests.support import ROOT


@pytest.mark.parametrize(
    ("name", "least_score"),
    [
        ("table_to_model", 0.95),
        ("train_and_test", 0.97),
        ("stored_features", 0.95),
        ("distributed_cluster", 0.95),
    ],
)
def test_an_example_ends_with_a_good_model_and_leaves_no_file(name, least_score, tmp_path):
    command = [sys.executable, ROOT / "examples" / f"{name}.py"]
    output = subprocess.check_output(command, cwd=tmp_path, text=True, timeout=300)
    assert float(output.split()[-1]) > least_score
    assert not list(tmp_path.iterdir())
