"""What users stored in format 1 opens in every later release. Never regenerate these files."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import srff_dask as srff
from tests.support import chunks_rewritten, stamps

FIXTURES = Path(__file__).parent / "format_1"
X = np.loadtxt(FIXTURES / "rows.txt")
each_kind = pytest.mark.parametrize("kind", ["dense", "hadamard"])


@each_kind
@pytest.mark.parametrize("suffix", ["npz", "zarr"])
def test_the_rule_gives_the_features_it_gave(kind, suffix):
    rule = srff.load_rule(FIXTURES / f"{kind}.{suffix}")
    np.testing.assert_allclose(rule.transform(X), np.loadtxt(FIXTURES / f"{kind}.txt"), atol=1e-14)
    expected = (("a", "b", "c"), 0.25) if kind == "dense" else (None, None)
    assert (rule.columns, rule.validation_error) == expected


@each_kind
def test_the_store_opens_and_takes_more_rows(kind, tmp_path):
    store = shutil.copytree(FIXTURES / f"{kind}.zarr", tmp_path / "z")
    expected, before = np.loadtxt(FIXTURES / f"{kind}.txt"), stamps(store)
    np.testing.assert_allclose(srff.open_features(store), expected[:10], atol=1e-14)
    np.testing.assert_allclose(
        srff.featurize(X, srff.load_rule(store), store), expected, atol=1e-14
    )
    assert chunks_rewritten(before, store) == [2, 3]
