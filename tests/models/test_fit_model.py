import pickle
import subprocess
import sys

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.kernel_approximation import RBFSampler
from sklearn.linear_model import Ridge, RidgeCV
from sklearn.pipeline import make_pipeline

import srff_dask as srff
from tests.support import dense_features, normal_rows, shared_file

SMALL = {"n_features": 64, "effort": "quick"}
X, NEW = normal_rows(2000, 5), normal_rows(2000, 5, seed=1)


def truth(X):
    return np.sin(2 * X[:, 0] + X[:, 1]) + X[:, 2] / 2


Y = truth(X) + 0.1 * normal_rows(2000, 1, seed=2)[:, 0]


def error(predicted, rows=NEW):
    return np.sqrt(np.mean((predicted - truth(rows)) ** 2))


@pytest.fixture(scope="module")
def model():
    return srff.fit_model(X, Y, **SMALL)


def test_it_errs_several_times_less_than_the_best_rbfsampler(model):
    samplers = (RBFSampler(gamma=g, n_components=64, random_state=0) for g in (0.03, 0.1, 0.3, 1))
    peers = [error(make_pipeline(s, RidgeCV()).fit(X, Y).predict(NEW)) for s in samplers]
    assert error(model.predict(NEW)) < min(peers) / 5


def test_the_learned_rule_serves_any_linear_model(tmp_path):
    rule = srff.fit_rule(X, 64, y=Y, effort="quick", learn="nodes")
    Z = srff.featurize(X, rule, tmp_path / "z.zarr").compute()
    np.testing.assert_allclose(Z, dense_features(X, rule), atol=1e-12)
    assert error(Ridge(0.01).fit(Z, Y).predict(rule.transform(NEW))) < 0.1
    with pytest.raises(srff.SrffError, match="nothing to compare"):
        srff.kernel_error(X, srff.load_rule(tmp_path / "z.zarr"))


def test_importance_follows_the_effect_and_not_the_slope():
    y = 3 * X[:600, 3] + np.sin(5 * X[:600, 1])
    shares = srff.fit_model(X[:600], y, **SMALL).importance
    np.testing.assert_allclose(shares, [0, 0.5 / 9.5, 0, 9 / 9.5, 0], atol=0.03)


def test_scores_come_from_rows_that_chose_nothing():
    """Thirty columns of noise are learned by heart, which scores on the same rows would show."""
    rows, y = normal_rows(900, 30), normal_rows(900, 1, seed=3)[:, 0]
    scores = srff.fit_model(rows, y, 256, learn="nodes", effort="quick").validation
    assert scores["n_rows"] == 99 and scores["rmse"] > 0.98 * scores["constant_rmse"]


def test_chunks_threads_and_clusters_give_the_same_model(model, client):
    lazy = da.from_array(X, chunks=((700, 0, 3, 1297), (2, 3))), da.from_array(Y, chunks=333)
    on_cluster = srff.fit_model(*lazy, **SMALL)
    with dask.config.set(scheduler="synchronous"):
        on_one_thread = srff.fit_model(*lazy, **SMALL)
    for other in on_cluster, on_one_thread:
        assert other.rule == model.rule
        np.testing.assert_allclose(other.predict(NEW), model.predict(NEW), atol=1e-9)


def test_dask_input_gives_lazy_predictions(model):
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("it computed")):
        lazy = model.predict(da.from_array(NEW, chunks=(300, 5)), return_std=True)
    np.testing.assert_allclose(dask.compute(*lazy), model.predict(NEW, return_std=True))


@pytest.mark.parametrize(
    "change",
    [
        lambda X: X * np.geomspace(1e-4, 1e4, 5) + [0, 0, 0, 1e6, 1e9],
        lambda X: np.hstack([X, X[:, :2], np.full((len(X), 2), [7, 1.7e18])]),
        lambda X: X.astype(np.float32),
        scipy.sparse.csr_array,
    ],
    ids=["scales", "repeated and constant", "float32", "sparse"],
)
def test_awkward_columns_need_no_care(change):
    order = np.argsort(Y)
    assert error(srff.fit_model(change(X[order]), Y[order], **SMALL).predict(change(NEW))) < 0.1


def test_a_very_wide_sparse_input_gets_one_length():
    rows = scipy.sparse.hstack([X[:300, 2:3], scipy.sparse.csr_array((300, 5000))], format="csr")
    model = srff.fit_model(rows, np.sin(X[:300, 2]), **SMALL)
    assert model.validation["r2"] > 0.9 and model.importance.argmax() == 0


def test_text_and_gaps_in_a_frame_with_a_named_target():
    site = np.array(["north", "south", "east"])[np.arange(2000) % 3]
    table = pd.DataFrame(X, columns=list("abcde")).assign(site=site, y=Y + 3 * (site == "east"))
    table.loc[::7, "e"] = np.nan
    model = srff.fit_model(table, "y", **SMALL)
    assert model.rule.columns[model.importance.argmax()] == "site" and model.targets == ("y",)
    reordered = table[["site", *"edcba"]]
    assert error(model.predict(reordered) - 3 * (site == "east"), X) < 0.12


def test_several_targets_keep_their_own_units():
    model = srff.fit_model(X, np.column_stack([Y, 1e6 * (X[:, 3] + Y - truth(X))]), **SMALL)
    mean, std = model.predict(NEW, return_std=True)
    assert error(mean[:, 0]) < 0.1 and np.std(mean[:, 1] / 1e6 - NEW[:, 3]) < 0.1
    np.testing.assert_allclose(np.median(std, axis=0), [0.11, 0.11e6], rtol=0.25)
    assert model.importance[3] == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("little", [0, 1e-6])
def test_rows_of_little_weight_teach_nothing(little):
    wrong = np.arange(2000) % 3 == 0
    weights = np.where(wrong, little, 1)
    model = srff.fit_model(X, np.where(wrong, -Y, Y), sample_weight=weights, **SMALL)
    assert error(model.predict(NEW)) < 0.1


def test_a_table_of_few_distinct_rows_is_learned_whole():
    bits = (X[:, :3] > 0) * 1.0
    parity = bits.sum(axis=1) % 2
    np.testing.assert_allclose(
        srff.fit_model(bits, parity, **SMALL).predict(bits), parity, atol=0.01
    )


def test_discrete_rows_are_learned_at_any_weight_and_in_one_column():
    levels = np.arange(2000)[:, None] % 6
    y = np.array([3, 1, 4, 1, 5, 9.0])[levels[:, 0]]
    for rows in levels, np.hstack([levels, 2 * levels]):
        np.testing.assert_allclose(srff.fit_model(rows, y, **SMALL).predict(rows), y, atol=0.01)
    bits = (X[:, :2] > 0) * 1.0
    chances = 0.1 + 0.5 * bits[:, 0]
    drawn = np.random.default_rng(0).random(2000) < chances
    model = srff.fit_model(bits, drawn, sample_weight=np.full(2000, 0.3), **SMALL)
    np.testing.assert_allclose(model.predict_proba(bits)[:, 1], chances, atol=0.06)


def test_one_wild_target_widens_the_intervals_wherever_it_falls():
    for row in range(12):
        y = np.where(np.arange(300) == row, 1000, np.sin(X[:300, 0]))
        model = srff.fit_model(X[:300, :2], y, 32, effort="none")
        mean, std = model.predict(NEW[:, :2], return_std=True)
        assert np.mean(abs(mean - np.sin(NEW[:, 0])) < 1.96 * std) > 0.85


def test_repeated_rows_do_not_flatter_the_scores():
    rows, y = np.tile(X[:200], (10, 1)), np.tile(NEW[:200, 0], 10)
    assert srff.fit_model(rows, y, 256, effort="quick").validation["r2"] < 0.3


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (np.full(2000, 3.0), {}, "y is constant, 3"),
        (np.full(2000, "cat"), {}, "only one class, 'cat'"),
        (np.where(np.arange(2000) == 17, np.inf, Y), {}, "row 17"),
        (np.full(2000, np.nan), {}, "no row has a target"),
        (None, {}, "y is None"),
        (Y[:5], {}, "5 rows"),
        (Y, {"task": "classification"}, "2,000 classes"),
        (Y, {"n_features": 63}, "must be even"),
        (Y, {"learn": "all"}, "learn must be one of"),
        (Y, {"learn": "nodes", "effort": "none"}, "raise it"),
        (Y, {"class_weight": "balanced"}, "is for classes"),
        (Y > 0, {"class_weight": {"yes": 2}}, "the classes are"),
        (Y > 0, {"class_weight": {True: "much"}}, "finite number"),
        (Y * 1e155, {}, "rescale"),
        (Y, {"sample_weight": np.full(2000, 1e-200)}, "rescale"),
        (Y, {"sample_weight": -np.ones(2000)}, "not negative"),
    ],
)
def test_mistakes_are_named(y, options, message):
    with pytest.raises(srff.SrffError, match=message):
        srff.fit_model(X, y, **options)


@pytest.mark.parametrize("labels", [None, [False, True], ["=no", "yes"], np.array([3, 7], object)])
def test_a_saved_model_predicts_the_same_without_pickle_or_rows(labels, tmp_path):
    y = Y[:200] if labels is None else np.take(labels, Y[:200] > 0)
    task = None if labels is None else "classification"
    model = srff.fit_model(X[:200], y, 32, effort="none", task=task)
    model.save(tmp_path / "model")
    for other in srff.load_model(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
        np.testing.assert_array_equal(other.predict(NEW), model.predict(NEW))
        assert (other.rule, other.validation) == (model.rule, model.validation)
    with np.load(tmp_path / "model", allow_pickle=False) as saved:
        values = np.concatenate([a.ravel() for a in saved.values() if a.dtype == float])
    assert not np.isin(X[:200], values).all(axis=1).any()


def test_what_is_no_model_is_refused(model, tmp_path):
    model.rule.save(tmp_path / "rule")
    np.savez(tmp_path / "new.npz", metadata='{"format_version": 99}')
    for name, message in ("rule", "load_rule"), ("new.npz", "upgrade"), ("absent", "absent"):
        with pytest.raises(srff.SrffError, match=message):
            srff.load_model(tmp_path / name)


def test_it_needs_no_scikit_learn(tmp_path):
    script = (
        "import sys; sys.modules['sklearn'] = None; import numpy as np, srff_dask as s\n"
        "X = np.arange(50.0)[:, None]; s.fit_model(X, X[:, 0] > 9, 16, effort='none').save('m')\n"
        "assert s.load_model('m').predict([[1.0], [40.0]]).tolist() == [False, True]"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


def test_it_finds_the_few_columns_that_matter_in_pumadyn():
    data = np.load(shared_file("data/pumadyn32nm.npz"))
    X, y, test = data["X"], data["y"], data["test"] != 0
    mean, std = srff.fit_model(X[~test], y[~test], 256).predict(X[test], return_std=True)
    assert np.sqrt(np.mean((mean - y[test]) ** 2)) < 0.235 * y.std()
    assert 0.92 <= np.mean(abs(mean - y[test]) < 1.96 * std) <= 0.98


def test_few_noisy_rows_are_not_fitted_by_a_length_for_each_column():
    ratios = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        rows = rng.standard_normal((2100, 20))
        y = rows @ rng.standard_normal(20) + 3 * rng.standard_normal(2100)
        both = (
            srff.fit_model(rows[:100], y[:100], 256, effort="quick"),
            RidgeCV().fit(rows[:100], y[:100]),
        )
        ours, linear = (np.std(model.predict(rows[100:]) - y[100:]) for model in both)
        ratios.append(ours / linear)
    assert max(ratios) < 1.08


def test_labels_get_cautious_lengths_that_still_single_out_their_columns():
    rows, new = normal_rows(300, 6), normal_rows(2000, 6, seed=1)
    inside, new_inside = (np.hypot(*part.T[:2]) < 1.2 for part in (rows, new))
    free, cautious = (
        srff.fit_model(rows, inside, 256, learn=learn, effort="quick")
        for learn in ("scales", "auto")
    )
    spreads = [np.log(model.rule.scale).std() for model in (free, cautious)]
    assert 0.3 < spreads[1] / spreads[0] < 0.7
    assert cautious.rule.scale[2:].min() > 2 * cautious.rule.scale[:2].max()
    assert np.mean(cautious.predict(new) != new_inside) < 0.06
