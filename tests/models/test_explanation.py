"""Explanations, the parts of a time, and the scores of a validation."""

from itertools import combinations
from math import comb
from pathlib import Path

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

import srff_dask as srff
from srff_dask import SrffError, SrffWarning
from srff_dask.models.scores import score_sums, scores_of
from tests.support import invoke

RELEASED = Path(__file__).parents[1] / "released"
SMALL = {"n_features": 128, "effort": "none"}


def rows(n, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(size=(n, 3)), columns=["a", "b", "noise"])
    return table.assign(town=rng.choice(["Ayr", "Ely", "Rye"], n), years=rng.uniform(1, 3, n))


def terms(table):
    by_town = table["town"].map({"Ayr": -1.0, "Ely": 0.0, "Rye": 2.0})
    return np.column_stack([np.sin(2 * table["a"]), table["b"], 0 * by_town, by_town, 0 * by_town])


@pytest.fixture(scope="module")
def additive():
    table = rows(1500)
    y = terms(table).sum(axis=1) + 0.1 * np.random.default_rng(1).normal(size=1500)
    return srff.fit_model(table.assign(y=y), "y", 128, effort="quick", learn="nodes")


def test_the_effects_of_an_additive_target_are_its_terms(additive):
    parts, wanted = (
        additive.explain(new := rows(300, 1)),
        terms(new) - terms(rows(1500)).mean(axis=0),
    )
    assert parts.columns == tuple(new.columns)
    np.testing.assert_allclose(
        parts.base + parts.values.sum(axis=1), additive.predict(new), atol=1e-12
    )
    errors = np.sqrt(np.mean((parts.values - wanted) ** 2, axis=0))
    assert errors.max() < 0.08 and errors[[2, 4]].max() < 0.015


def exact_shapley(predict, row, background):
    """By the definition, with every subset of the columns."""
    names = list(row.index)
    subsets = [own for size in range(len(names) + 1) for own in combinations(names, size)]
    mixed = pd.concat([background.assign(**row[list(own)]) for own in subsets])
    means = predict(mixed).reshape(len(subsets), len(background), -1).mean(axis=1)
    worth = dict(zip(map(frozenset, subsets), means, strict=True))
    return [
        sum(
            (worth[own | {name}] - worth[own]) / (len(names) * comb(len(names) - 1, len(own)))
            for own in worth
            if name not in own
        )
        for name in names
    ]


@pytest.mark.parametrize("task", ["regression", "targets", "classification", "counts"])
def test_effects_are_the_exact_shapley_values(task):
    table, rng = rows(500), np.random.default_rng(2)
    f = (table["a"] * table["b"] + table["a"] * (table["town"] == "Ayr") + table["b"]).to_numpy()
    y, options = {
        "regression": (np.maximum(f, 0), {}),
        "targets": (np.column_stack([f, table["a"]]), {}),
        "classification": (np.digitize(f + rng.logistic(size=500), [-1, 1]), {"task": task}),
        "counts": (
            rng.poisson(table["years"] * np.exp(f / 3)),
            {"task": task, "exposure": "years"},
        ),
    }[task]
    model, new, background = srff.fit_model(table, y, **SMALL, **options), rows(4, 3), rows(128, 4)
    predict = model.predict_proba if task == "classification" else model.predict
    wanted = np.array([exact_shapley(predict, row, background) for _, row in new.iterrows()])
    for parts, error in (model.explain(new, background=background), 0.1), (model.explain(new), 0.3):
        np.testing.assert_allclose(parts.base + parts.values.sum(axis=1), predict(new), atol=1e-12)
        found = parts.values.reshape(wanted.shape)
        assert np.linalg.norm(found - wanted) < error * np.linalg.norm(wanted)


def test_large_input_is_explained_lazily_and_alike(additive, tmp_path):
    (new := rows(50, 1).assign(a=lambda t: t["a"].mask(t.index == 3))).to_csv(
        tmp_path / "in.csv", index=False
    )
    additive.save(tmp_path / "model.npz")
    lazy, wanted = (
        srff.load_model(tmp_path / "model.npz").explain(tmp_path / "in.csv"),
        additive.explain(new),
    )
    assert isinstance(lazy.values, da.Array) and lazy.base == wanted.base
    np.testing.assert_allclose(lazy.values, wanted.values, atol=1e-5)
    np.testing.assert_allclose(additive.explain(new.iloc[7]).values, wanted.values[7:8], atol=1e-5)
    said = invoke(
        "predict", *(tmp_path / n for n in ("in.csv", "model.npz", "out.csv")), "--explain"
    )
    out = pd.read_csv(tmp_path / "out.csv")
    np.testing.assert_allclose(out[[f"effect_{name}" for name in new]], wanted.values, atol=1e-5)
    assert said[1]["base"] == [wanted.base]


@pytest.mark.parametrize("n_classes", [2, 3])
def test_a_file_gets_the_effects_on_the_second_of_two_classes_or_the_predicted_one(
    n_classes, tmp_path
):
    table = rows(200)
    model = srff.fit_model(table, pd.qcut(table["a"], n_classes, [*"xyz"][:n_classes]), **SMALL)
    base = srff.write_predictions(table, model, tmp_path / "out.csv", explain=True).base
    effects, chances = (
        pd.read_csv(tmp_path / "out.csv").filter(like="effect_"),
        model.predict_proba(table),
    )
    lazy = model.explain(dd.from_pandas(table, 2).query("a < 9")).values
    np.testing.assert_allclose(lazy.compute(), model.explain(table).values, atol=1e-5)
    shown = 1 if n_classes == 2 else chances.argmax(axis=1)
    np.testing.assert_allclose(
        effects.sum(axis=1), (chances - base)[np.arange(200), shown], atol=1e-9
    )


def test_what_a_far_value_takes_from_a_prediction_is_put_down_to_its_column(additive):
    near = rows(5, 1)
    with pytest.warns(SrffWarning, match="far beyond"):
        parts, wanted = additive.explain(near.assign(b=1e3)), additive.predict(near.assign(b=1e3))
    np.testing.assert_allclose(parts.base + parts.values.sum(axis=1), wanted, atol=1e-12)
    np.testing.assert_allclose(parts.values[:, 3], additive.explain(near).values[:, 3], atol=0.15)


@pytest.mark.filterwarnings("ignore:.*far beyond the training range")
def test_models_of_earlier_releases_say_what_they_need():
    old, new = (pd.read_parquet(RELEASED / f"format_3/{name}.parquet") for name in ("rows", "new"))
    model = srff.load_model(RELEASED / "format_3/regression_model.npz")
    with pytest.raises(SrffError, match=r"earlier release.*train it again.*background"):
        model.explain(new)
    parts = model.explain(new, background=old)
    np.testing.assert_allclose(parts.base + parts.values.sum(axis=1), model.predict(new))
    with pytest.raises(SrffError, match=r"earlier release.*train it again"):
        srff.load_model(RELEASED / "format_2/regression_model.npz").explain(new)


def test_a_time_is_split_into_its_parts_by_train_info_and_the_plot(tmp_path):
    rng = np.random.default_rng(0)
    when = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(3 * 8760, size=4000), "h")
    # The variances are 2, 1 and 1, and 1 again for the trend.
    y = 2 * np.cos(when.hour * np.pi / 12) + 2.21 * (when.weekday > 4)
    y += 2**0.5 * np.cos(when.dayofyear * np.pi / 182.6) + 0.1 * rng.normal(size=4000)
    y += (when - when.min()).days / 1095 * 12**0.5
    pd.DataFrame({"when": when, "y": y}).to_parquet(source := tmp_path / "in.parquet")
    options = "--target=y", "--n-features=128", "--effort=quick", "--learn=nodes"
    trained = invoke("train", source, path := tmp_path / "model.npz", *options)[1]
    wanted = {"trend": 0.2, "hour": 0.4, "weekday": 0.2, "season": 0.2}
    for said in trained, invoke("info", path)[1]:
        assert said["time_importance"]["when"] == pytest.approx(wanted, abs=0.04)
    model = srff.load_model(path)
    assert "100%  when (trend " in repr(model)
    curves = {axes.get_xlabel(): axes.lines[0].get_xydata() for axes in model.plot().axes[1:]}
    (hours, by_hour), by_day = curves["when: hour"].T, curves["when: weekday"][:, 1]
    np.testing.assert_allclose(by_hour - by_hour.mean(), 2 * np.cos(hours * np.pi / 12), atol=0.2)
    np.testing.assert_allclose(by_day - by_day[0], [0, 0, 0, 0, 0, 2.21, 2.21], atol=0.2)


def test_train_offers_a_date_and_not_the_time_of_day_as_the_order_of_the_rows(tmp_path):
    when = pd.date_range("2024-01-01", periods=720, freq="h")
    table = pd.DataFrame({"Date": when.strftime("%Y-%m-%d"), "Clock": when.strftime("%H:%M:%S")})
    table.assign(y=when.hour + when.day / 7).to_csv(tmp_path / "in.csv", index=False)
    options = "--target=y", "--effort=none", "--n-features=16"
    said = invoke("train", tmp_path / "in.csv", tmp_path / "model.npz", *options)[2]
    assert "--time Date" in said and "--time Clock" not in said


def class_rows(n_classes, seed, n=1000):
    rng = np.random.default_rng(seed)
    chances = rng.dirichlet(np.arange(1, n_classes + 1) ** 1.5 / 2, n)
    return chances, (chances.cumsum(axis=1) < rng.random((n, 1))).sum(axis=1)


def scored(outputs, truth, guess, weights=1.0, units=None):
    count, classes = len(truth), np.array([*"xyz"][: len(guess)]) if truth.ndim == 1 else None
    units = np.arange(count) if units is None else units
    return scores_of(
        score_sums(outputs, truth, weights * np.ones(count), guess, units), "counts", classes
    )


@pytest.mark.parametrize("n_classes", [2, 3])
def test_scores_of_classes_are_those_of_scikit_learn(n_classes):
    (chances, y), weights = class_rows(n_classes, 0), np.linspace(0.5, 2, 1000)
    found, predicted = scored(chances, y, chances.mean(axis=0), weights), chances.argmax(axis=1)
    own = chances[:, 1] if n_classes == 2 else chances
    auc = metrics.roc_auc_score(y, own, multi_class="ovr", sample_weight=weights)
    assert found["auc"] == pytest.approx(auc, abs=1e-3)
    for name, score in ("recall", metrics.recall_score), ("precision", metrics.precision_score):
        wanted = score(y, predicted, average=None, sample_weight=weights)
        assert [found[f"{name}_{label}"] for label in "xyz"[:n_classes]] == pytest.approx(wanted)


@pytest.mark.parametrize("kind", ["classes", "numbers", "groups"])
def test_a_standard_error_is_the_scatter_of_its_score_over_samples(kind):
    def sample(seed):
        if kind == "classes":
            return scored(*class_rows(2, seed), np.array([0.3, 0.7]))
        rng, units = np.random.default_rng(seed), np.arange(1000) // (20 if kind == "groups" else 1)
        means = rng.uniform(5, 9, (1000, 1))[units]
        truth = means + rng.normal(size=(1000, 1))[units]
        return scored(np.hstack([means, 0 * means + 0.8]), truth, np.array([7.0]), units=units)

    found = pd.DataFrame(map(sample, range(150))).drop(columns="n_rows")
    for name in (name for name in found if not name.endswith("_standard_error")):
        assert found[f"{name}_standard_error"].mean() == pytest.approx(found[name].std(), rel=0.2)


def test_the_standard_errors_of_predict_do_not_shrink_in_a_sorted_file(additive, tmp_path):
    table = rows(6400, seed=2)
    table["y"] = terms(table).sum(axis=1) + np.linspace(0, 20, len(table))
    table.to_parquet(tmp_path / "in.parquet")
    additive.save(tmp_path / "m.npz")
    found = invoke("predict", *(tmp_path / n for n in ("in.parquet", "m.npz", "out.parquet")))[1]
    errors = abs(table["y"] - pd.read_parquet(tmp_path / "out.parquet")["prediction"])
    assert found["scores"]["mae_standard_error"] == pytest.approx(errors.sem(), rel=0.3)


@pytest.mark.parametrize("seed", range(3))
def test_the_base_of_a_model_on_text_is_its_mean_prediction(seed):
    rng = np.random.default_rng(seed)
    words = rng.choice(["broken", *(f"word{i}" for i in range(20))], (1500, 8))
    table = pd.DataFrame({"note": [" ".join(own) for own in words], "x": rng.normal(size=1500)})
    y = 20 * (words == "broken").any(axis=1) + table["x"]
    model = srff.fit_model(table, y, **SMALL)
    assert model.explain(table[:1]).base == pytest.approx(model.predict(table).mean(), abs=0.3)


def test_the_plot_has_no_curve_for_a_column_that_is_nearly_always_missing():
    rng, rare = np.random.default_rng(0), np.full(3000, np.nan)
    rare[::700], a = rng.normal(5, 1, 5), rng.normal(size=3000)
    model = srff.fit_model({"rare": rare, "a": a}, a + 5 * np.nan_to_num(rare), 32, effort="none")
    assert model.importance[0] > 0.01
    assert [axes.get_xlabel() for axes in model.plot().axes[3:]] == ["a"]
