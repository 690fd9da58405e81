"""`fit_rule` with a target: which options go with it."""

import numpy as np
import pytest

from srff_dask import SrffError, fit_rule, load_rule
from tests.support import invoke, normal_rows

X = normal_rows(60, 2)


@pytest.mark.parametrize(
    "option",
    [
        {"sigma": "median"},
        {"gamma": 1},
        {"length_scale": [1, 2]},
        {"method": "rff"},
        {"target_error": 0.1},
        {"radial_nodes": 2},
    ],
)
def test_what_the_target_sets_is_refused(option):
    with pytest.raises(SrffError, match=f"{next(iter(option))} cannot be given with a target"):
        fit_rule(X, y=X[:, 0], **option)


@pytest.mark.parametrize(
    "option", [{"learn": "nodes"}, {"task": "regression"}, {"sample_weight": np.ones(60)}]
)
def test_what_needs_a_target_is_refused_without_one(option):
    with pytest.raises(SrffError, match=f"{next(iter(option))} can be given only with a target"):
        fit_rule(X, **option)


def test_the_same_command_resumes_a_store_of_a_learned_rule(tmp_path):
    path, store = tmp_path / "x.csv", tmp_path / "z.zarr"
    lines = [f"{'' if u > 1 else u},{'ab'[int(v > 0)]},{u + v}" for u, v in X]
    path.write_text("\n".join(["u,site,price", *lines]))
    options = "--target price --missing mean --categorical site --standardize --kernel matern"
    arguments = "featurize", path, store, *options.split(), "--n-features", 16, "--effort", "none"
    assert invoke(*arguments)[0] == 0
    assert (load_rule(store).columns, load_rule(store).kernel) == (("u", "site"), "matern")
    status, values, said = invoke(*arguments)
    assert (status, values.get("chunks_written")) == (0, 0), said
