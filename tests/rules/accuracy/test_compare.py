import dataclasses
import json

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.spatial.distance import pdist

import srff_dask.rules.accuracy.compare as module
from srff_dask import SrffError, compare
from srff_dask.errors import METHODS
from srff_dask.rules.fit import fit_rows
from tests.support import dense_relative_error, normal_rows

CHEAP = {"methods": ["sr-omc", "rff"], "widths": [32], "seeds": 2}


def test_random_features_err_as_the_closed_form_says():
    X = normal_rows(900, 20)
    result = compare(X, methods="rff", widths=[256, 64], sigma=5.0, seeds=20)
    squares = np.exp(-pdist(X, "sqeuclidean") / 25)
    assert [error.n_features for error in result.errors] == [64, 256]
    for error in result.errors:
        variance = np.mean((1 - squares) ** 2) / error.n_features
        assert error.mean == pytest.approx(np.sqrt(variance / squares.mean()), rel=0.08)
        assert 0 < error.std < 0.3 * error.mean


def test_rules_are_measured_on_rows_that_they_never_saw(monkeypatch):
    X, fitted = normal_rows(240, 3), []

    def recording(rows, *arguments, **options):
        rule, doubt = fit_rows(rows, *arguments, **options)
        fitted.append((rows.in_memory, rule))
        return rule, doubt

    monkeypatch.setattr(module, "fit_rows", recording)
    result = compare(X, methods="tuned", widths=32, seeds=3, standardize=True)
    errors = []
    for seen, rule in fitted[1:]:
        unseen = X[~np.isin(X[:, 0], seen[:, 0])]
        assert (len(seen), len(unseen)) == (result.n_fit_rows, result.n_test_rows) == (160, 80)
        errors.append(dense_relative_error(unseen, rule))
    assert len(set(errors)) == 3
    assert result.errors[0].mean == pytest.approx(np.mean(errors))
    assert result.errors[0].std == pytest.approx(np.std(errors, ddof=1))


def test_tuned_beats_the_papers_rule_which_beats_random_features():
    result = compare(normal_rows(900, 4), widths=64, seeds=2)
    means = {error.method: error.mean for error in result.errors}
    assert 2 * means["tuned"] < means["sr-omc"] < means["rff"]


def test_every_method_takes_its_nearest_width_once():
    result = compare(normal_rows(30, 5), methods=METHODS, widths=[75, 74], seeds=1)
    special = {"sr-somc": 80, "sr-okq-somc": 80}
    expected = [(method, special.get(method, 74)) for method in METHODS]
    assert [(error.method, error.n_features) for error in result.errors] == expected
    assert all(error.std is None for error in result.errors)
    assert compare(normal_rows(30, 5), methods="ssr", widths=2).errors[0].n_features == 14


def test_the_kernel_is_the_one_that_fit_rule_finds():
    X = normal_rows(200, 3) * [1, 10, 100]
    assert compare(X, **CHEAP).sigma == pytest.approx(np.median(pdist(X)))
    assert compare(X, gamma=0.125, **CHEAP).sigma == 2
    scaled = compare(X, standardize=True, **CHEAP)
    plain = compare(X / X.std(axis=0), **CHEAP)
    assert scaled.sigma == pytest.approx(plain.sigma)
    assert [e.mean for e in scaled.errors] == pytest.approx([e.mean for e in plain.errors])


@pytest.mark.parametrize(
    "convert", [lambda X: da.from_array(X, chunks=(7, 2)), pd.DataFrame, scipy.sparse.csr_array]
)
def test_the_form_of_the_input_changes_nothing(convert):
    X = normal_rows(90, 4)
    found, expected = compare(convert(X), **CHEAP), compare(X, **CHEAP)
    assert [e.mean for e in found.errors] == pytest.approx([e.mean for e in expected.errors])


def test_the_seed_decides_the_result_which_is_plain():
    X = normal_rows(6, 2)
    assert compare(X, **CHEAP) == compare(X, **CHEAP) != compare(X, seed=1, **CHEAP)
    plain = json.loads(json.dumps(dataclasses.asdict(compare(X, **CHEAP))))
    assert (plain["n_test_rows"], plain["errors"][1]["method"]) == (2, "rff")


def test_a_large_input_is_mostly_left_unread():
    read = []

    def block(block_id=None):
        read.append(block_id)
        return normal_rows(1000, 3, block_id[0])

    X = da.map_blocks(block, chunks=((1000,) * 2000, (3,)), meta=np.empty((0, 3)))
    result = compare(X, **CHEAP)
    assert result.n_fit_rows + result.n_test_rows < 10_000
    assert 0 < len(read) < 400


def test_progress_goes_to_standard_error(capsys):
    compare(normal_rows(30, 2), progress=True, **CHEAP)
    printed = capsys.readouterr()
    assert "4 of 4 rules" in printed.err and not printed.out


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (np.ones((5, 2)), {}, "at least 6; the input has 5"),
        (np.full((9, 2), np.nan), {}, "row 0, column 0 is NaN"),
        (np.ones((9, 2)), {"methods": ["rbf"]}, "one of tuned, sr-mc"),
        (np.ones((9, 2)), {"methods": []}, "methods is empty"),
        (np.ones((9, 2)), {"widths": [64, 0]}, "every width"),
        (np.ones((9, 2)), {"seeds": 0}, "seeds"),
        (np.ones((9, 2)), {"seed": -1}, "seed"),
        (np.ones((9, 2)), {"effort": "most"}, "effort"),
        (np.ones((9, 2)), {"sigma": "median", "gamma": 1.0}, "only one"),
        (np.ones((9, 5000)), {"methods": "ssr"}, "at least 10,004 columns"),
    ],
)
def test_mistakes_are_named(X, options, message):
    with pytest.raises(SrffError, match=message):
        compare(X, **options)


@pytest.mark.filterwarnings("error")
def test_a_poor_rule_is_a_result_and_no_cause_to_warn():
    (error,) = compare(np.arange(300.0)[:, None], methods="rff", widths=32, sigma=1, seeds=1).errors
    assert error.mean > 1
