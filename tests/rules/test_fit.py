import json
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from threadpoolctl import threadpool_limits

from srff_dask import SrffError, SrffWarning, fit_rule, make_rule
from srff_dask.compute import threads
from srff_dask.dataset.encoding import rows_and_sample
from srff_dask.dataset.sample import draw_sample
from srff_dask.errors import METHODS
from srff_dask.preprocessing.stated import Stated
from srff_dask.rules.optimiser import Soap
from tests.support import dense_relative_error, normal_rows

pytestmark = pytest.mark.filterwarnings("error")


def test_equal_rows_give_equal_bits(client):
    X = normal_rows(900, 20)
    with dask.config.set(scheduler="synchronous"), threadpool_limits(1):
        expected = fit_rule(X, 256)
    with threadpool_limits(2):
        rule = fit_rule(da.from_array(X, (101, 7)), 256)
    assert rule.method == "tuned"
    assert (rule, rule.validation_error) == (expected, expected.validation_error)
    assert fit_rule(X, 256, seed=1) != expected


def test_the_number_of_cores_does_not_change_the_bits(monkeypatch):
    X, rules = normal_rows(3500, 8), []
    for n_helpers in (0, 3):
        with ThreadPoolExecutor(3) as pool:
            monkeypatch.setattr(threads, "_helpers", lambda _, n=n_helpers: (pool, n))
            rules.append([fit_rule(X, 2048, effort="quick"), fit_rule(X[:300], 8, method="pca")])
    assert rules[0] == rules[1]


def test_tuning_stops_when_the_error_stops_falling(monkeypatch):
    steps, direction = [], Soap.direction
    monkeypatch.setattr(Soap, "direction", lambda *call: steps.append(1) or direction(*call))
    fit_rule(normal_rows(5000, 32), 256)
    assert 0 < len(steps) < 1000  # the effort allows over 5,000


def test_settings_hold_the_request_as_plain_json():
    rule = fit_rule(normal_rows(50, 2), gamma=np.float32(0.5), seed=np.int64(3), effort="none")
    assert rule.n_features == 1024
    assert json.loads(json.dumps(rule.settings)) == {
        "n_features": None,
        "sigma": None,
        "gamma": 0.5,
        "standardize": False,
        "method": "auto",
        "seed": 3,
        "target_error": None,
        "max_features": 16384,
        "radial_nodes": None,
        "effort": "none",
    }
    assert fit_rule(normal_rows(5, 2), 4).settings["sigma"] == "median"


@pytest.mark.parametrize("method", METHODS)
def test_a_named_method_is_not_tuned(method):
    rule = fit_rule(normal_rows(100, 3), method=method, seed=4)
    assert rule.method == method
    assert abs(rule.n_features - 1024) <= 12
    shells = np.linalg.norm(rule.nodes, axis=1).round(9)
    count = len(set(shells)) if method.startswith("sr-") and method != "sr-sorf" else None
    if method != "sr-sorf":
        assert rule == make_rule(3, rule.n_features, rule.sigma, method, count, 4)


def test_a_named_method_gets_more_shells_for_a_narrow_kernel():
    X = normal_rows(600, 2)
    fitted = fit_rule(X, 512, 0.7, method="sr-omc")
    assert dense_relative_error(X, fitted) < dense_relative_error(X, make_rule(2, 512, 0.7)) / 5
    assert fit_rule(X, 512, 0.7, method="sr-omc", radial_nodes=2) == make_rule(2, 512, 0.7)


AWKWARD = {
    "one row": normal_rows(1, 3),
    "two rows": normal_rows(2, 3),
    "all alike": np.full((100, 3), 0.1),
    "all zero, sparse": scipy.sparse.csr_array((100, 2000)),
    "two values": np.repeat([[0.0, 0], [1, 1]], 50, axis=0),
    "one differs": np.eye(200, 1),
    "constant column": normal_rows(100, 3) * [1, 0, 1],
    "more columns than rows": normal_rows(40, 90),
    "wide and repeated": np.repeat(normal_rows(2, 1100), 30, axis=0),
    "booleans": normal_rows(100, 5) > 0,
    "tiny": normal_rows(100, 3) * 1e-100,
    "huge": normal_rows(100, 3) * 1e100,
    "a wild row": np.vstack([normal_rows(99, 3), [1e30, 0, 0]]),
}


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize("standardize", [False, True])
def test_awkward_inputs_give_a_sound_rule(name, standardize):
    X = AWKWARD[name]
    with pytest.warns(SrffWarning, match="heavy") if name == "a wild row" else nullcontext():
        rule = fit_rule(X, 128, standardize=standardize, effort="quick")
    assert rule.weights.min() > 0
    assert rule.weights.sum() == pytest.approx(1)
    assert rule.validation_error < 0.15
    assert dense_relative_error(X.toarray() if scipy.sparse.issparse(X) else X, rule) < 0.15


@pytest.mark.parametrize("n_features", [2, 6, 1030])
@pytest.mark.parametrize("sigma", [1e-30, 1.0, 1e30])
def test_any_width_and_bandwidth(n_features, sigma):
    with pytest.warns(SrffWarning, match="rounding") if sigma < 1 else nullcontext():
        rule = fit_rule(normal_rows(64, 4), n_features, sigma, effort="quick")
    assert rule.n_features == n_features
    assert np.isfinite(rule.nodes).all()
    assert np.isfinite(rule.validation_error)


def test_very_wide_sparse_input_stays_sparse():
    rng = np.random.default_rng(0)
    entries = rng.random(60_000), (np.arange(60_000) // 20, rng.zipf(1.5, 60_000) % 100_000)
    X = scipy.sparse.csr_array(entries, shape=(3000, 100_000))
    tracemalloc.start()
    rule = fit_rule(X, 64, standardize=False, effort="quick")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6  # dense, the rows take 2.4 GB
    assert rule.method == "tuned"
    assert rule.validation_error < fit_rule(X, 64, method="rff").validation_error / 1.5


def test_hadamard_rotations_are_preferred_only_where_tuning_gains_little():
    flat = normal_rows(600, 256)
    assert fit_rule(flat, 512).method == "sr-sorf"
    assert fit_rule(scipy.sparse.csr_array(flat), 512).method != "sr-sorf"
    assert fit_rule(flat / np.arange(1, 257), 256).method == "tuned"


def test_column_names_are_kept_and_a_bad_value_is_named_by_its_true_row():
    frame = pd.DataFrame(normal_rows(100, 2), columns=["a", "b"])
    assert fit_rule(frame, 8, effort="none").columns == ("a", "b")
    frame = pd.DataFrame(normal_rows(100_000, 2), columns=["a", "b"])
    frame.loc[70_000:, "b"] = np.nan
    with pytest.raises(SrffError, match=r"row 7000\d, column 'b' is NaN"):
        fit_rule(frame, 8)


def test_progress_goes_to_standard_error_and_ends_once(capsys):
    X = normal_rows(3500, 2)
    fit_rule(X, 16, effort="quick")
    assert capsys.readouterr() == ("", "")
    fit_rule(X, 16, effort="quick", progress=True)
    out, err = capsys.readouterr()
    assert not out
    assert err.count("100%") == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma": "median", "gamma": 1}, "give only one"),
        ({"sigma": 1, "gamma": "scale"}, "give only one"),
        ({"n_features": 8, "target_error": 0.1}, "give only one"),
        ({"standardize": True, "length_scale": [1, 1]}, "give only one"),
        ({"sigma": "mean"}, "'median'"),
        ({"gamma": "auto"}, "'scale'"),
        ({"sigma": -1}, "positive"),
        ({"n_features": 7}, "use 6 or 8"),
        ({"standardize": [1, 2]}, "True or False"),
        ({"length_scale": [1, 2, 3]}, "each of the 2 columns"),
        ({"length_scale": [1, 0]}, "positive"),
        ({"method": "best"}, "method must be one of auto"),
        ({"effort": "max"}, "effort must be one of"),
        ({"target_error": 0}, "positive"),
        ({"target_error": 0.1, "method": "ssr", "max_features": 4}, "needs at least 8"),
        ({"method": "rff", "radial_nodes": 2}, "no radial rule"),
        ({"seed": -1}, "seed"),
    ],
)
def test_mistakes_are_refused_before_any_row_is_read(options, message):
    def unreadable(block):
        raise AssertionError("a row was read")

    X = da.zeros((10, 2)).map_blocks(unreadable, meta=np.empty((0, 0)))
    with pytest.raises(SrffError, match=message):
        fit_rule(X, **options)


def test_unusable_inputs_are_refused():
    with pytest.raises(SrffError, match="no rows"):
        fit_rule(np.empty((0, 3)))
    for options in {}, {"standardize": True}:
        with pytest.raises(SrffError, match="too large"):
            fit_rule(normal_rows(50, 2) * 1e200, **options)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_the_sample_that_preparing_read_is_the_one_that_a_second_read_gives(tmp_path, suffix):
    rng, path = np.random.default_rng(0), tmp_path / f"table.{suffix}"
    table = pd.DataFrame({"id": np.arange(17_000).astype(str), "x": rng.normal(size=17_000)})
    table["code"] = [f"{code:03}" for code in rng.integers(300, size=17_000)]
    table["day"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(400, size=17_000), "D")
    table = table.assign(id="row " + table["id"]).mask(rng.random(table.shape) < 0.05)
    table.to_csv(path, index=False) if suffix == "csv" else table.to_parquet(path)
    with pytest.warns(SrffWarning, match="left out 'id'"):
        rows, sample = rows_and_sample(path, None, None, True, Stated())
    again = draw_sample(rows, 16_384, 0)
    np.testing.assert_array_equal(sample.row_numbers, again.row_numbers)
    np.testing.assert_array_equal(sample.block, again.block, strict=True)
