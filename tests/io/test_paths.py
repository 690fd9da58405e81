"""Every function that takes a table takes files too, and reads them as the commands do."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import srff_dask as srff
from srff_dask import sklearn as estimators
from tests.support import invoke, normal_rows

pytestmark = pytest.mark.filterwarnings("ignore::srff_dask.SrffWarning")
X = normal_rows(80, 2).round(3)
Y = (X[:, 0] + X[:, 1] ** 2).round(3)
# Read as plain numbers, this table would lose its zeros and its Namibia, and gain a row of totals.
RAW = pd.DataFrame({"a": X[:, 0], "code": ["07", "7"] * 40, "land": ["NA", "Peru"] * 40})
QUICK = {"n_features": 16, "effort": "none"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paths")
    text = RAW.assign(y=Y).to_csv(sep=";", decimal=",", index=False)
    (folder / "raw.csv").write_text(f"{text};;Total;\n")
    np.save(folder / "plain.npy", X)
    np.savez(folder / "both.npz", X=X, y=Y)
    return folder


@pytest.fixture(scope="module")
def raw(folder):
    return srff.open_input(folder / "raw.csv", drop="y", decimal=",")


@pytest.fixture(scope="module")
def rule():
    return srff.fit_rule(RAW, prepare=True, **QUICK)


def test_a_rule_is_that_of_the_frame_and_of_the_command(folder, raw, rule):
    flags = "--prepare", "--drop=y", "--decimal=,", "--n-features=16", "--effort=none"
    assert invoke("featurize", folder / "raw.csv", folder / "z.zarr", *flags)[0] == 0
    for fitted in srff.fit_rule(raw, prepare=True, **QUICK), srff.load_rule(folder / "z.zarr"):
        assert np.allclose(fitted.transform(RAW), rule.transform(RAW))


@pytest.mark.parametrize(
    "call",
    [
        lambda X, rule: srff.featurize(X, rule),
        lambda X, rule: srff.plan(X, rule).n_rows,
        lambda X, rule: np.vstack([Z for Z, _ in srff.batches(X, rule, keep="code")]),
        lambda X, rule: srff.kernel_error(X, rule).relative,
        lambda X, rule: srff.spectral_deviation(X, rule, ridge=0.1).deviation,
        lambda X, rule: srff.mmd(RAW[:40], X, rule, permutations=0).mmd2,
    ],
    ids=["featurize", "plan", "batches", "kernel_error", "spectral_deviation", "mmd"],
)
def test_with_a_rule(folder, raw, rule, call):
    assert np.allclose(call(raw, rule), call(RAW, rule))


def test_a_path_is_a_str_a_path_or_a_glob(folder):
    plain = srff.make_rule(2, 8, sigma=1.0)
    for path in str(folder / "plain.npy"), folder / "plain.npy", f"{folder}/pl*.npy":
        assert np.allclose(srff.featurize(path, plain), plain.transform(X))


def test_compare(raw):
    options = {"methods": ["rff"], "widths": [8], "seeds": 1, "prepare": True}
    ours, theirs = (srff.compare(table, **options).errors[0].mean for table in (raw, RAW))
    assert ours == pytest.approx(theirs)


def test_drift(raw):
    ours, theirs = (srff.fit_reference(table, **QUICK) for table in (raw, RAW))
    assert srff.mmd(ours, RAW[:30]).mmd2 == pytest.approx(srff.mmd(theirs, RAW[:30]).mmd2)
    assert srff.mmd(raw, raw, **QUICK).n_rows == (80, 80)
    windows = srff.monitor(theirs, raw, by="code")
    assert {key: found.n_rows[1] for key, found in windows.items()} == {"07": 40, "7": 40}


def test_a_model_finds_its_target_though_it_is_dropped_or_lies_beside(folder, raw):
    model, twin = srff.fit_model(raw, "y", **QUICK), srff.fit_model(RAW, Y, **QUICK)
    assert np.allclose(model.predict(raw).compute(), twin.predict(RAW))
    assert np.allclose(model.update(raw, "y").predict(RAW), twin.update(RAW, Y).predict(RAW))
    beside = srff.fit_model(folder / "both.npz", "y", **QUICK)
    assert np.allclose(beside.predict(X), srff.fit_model(X, Y, **QUICK).predict(X))


@pytest.mark.parametrize(
    ("name", "options", "method"),
    [
        ("SphericalRadialFeatures", {"prepare": True}, "transform"),
        ("FourierRidge", {"prepare": True}, "predict"),
        ("FourierRegressor", {"effort": "none"}, "predict"),
    ],
)
def test_estimators(raw, name, options, method):
    estimator = getattr(estimators, name)(n_components=16, random_state=0, **options)
    ours, theirs = (getattr(clone(estimator).fit(X, Y), method)(X) for X in (raw, RAW))
    assert np.allclose(ours, theirs, atol=1e-5)
