"""Free text as a kind of column, for rules and for models."""

import pickle
import uuid
from collections import Counter
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.linear_model import LogisticRegression

import srff_dask as srff
from srff_dask import SrffWarning
from srff_dask.preprocessing.column import Place
from srff_dask.preprocessing.kinds.text import Text, tokens_of
from srff_dask.rules.learning.likelihoods import LIKELIHOODS
from srff_dask.rules.learning.linear import Batch
from srff_dask.rules.learning.text_scores import _coefficients, scored_text

QUICK = {"n_features": 64, "effort": "none"}
SCRIPTS = {"latin": (0x61, 26, 5, " "), "chinese": (0x4E00, 400, 2, ""), "thai": (0xE01, 46, 4, "")}


def notes(n, script="latin", seed=0):
    """Each has eight words of 200, and one of three more that tell its class."""
    first, n_letters, length, space = SCRIPTS[script]
    letters = first + np.random.default_rng(0).integers(n_letters, size=(206, length))
    words, rng = (
        np.array(["".join(map(chr, word)) for word in letters]),
        np.random.default_rng(seed),
    )
    y = rng.integers(2, size=n)
    rows = np.column_stack([rng.integers(200, size=(n, 8)), 200 + 3 * y + rng.integers(3, size=n)])
    texts = [space.join(words[rng.permutation(row)]) for row in rows]
    return pd.DataFrame({"note": texts, "x": rng.normal(size=n)}), y


def kind_of(cells, **options):
    table = pd.DataFrame({"c": cells, "x": np.arange(len(cells)) % 7})
    return srff.fit_rule(table, 2, prepare=True, effort="none", **options).encoding.table()[0][1]


@given(st.lists(st.text("abAB .", max_size=20), max_size=5))
def test_tokens_are_the_words_their_stems_and_their_pairs(texts):
    found = tokens_of(texts)
    for row, text in enumerate(texts):
        words = text.lower().replace(".", " . ").split()
        stems = [("stem", word[:4]) for word in words if len(word) >= 4]
        wanted = Counter([*words, *stems, *pairwise(words)])
        assert sorted(found.counts[[row]].data) == sorted(wanted.values())
        assert found.n_words[row] == len(words)
        assert found.identities[row] == tokens_of([" ".join(words)]).identities[0]


@pytest.mark.parametrize("script", SCRIPTS)
def test_rules_and_models_read_text_in_any_script(script):
    table, y = notes(700, script)
    rule = srff.fit_rule(table[:500], 256, prepare=True, effort="none")
    Z = rule.transform(table)
    assert LogisticRegression(C=100).fit(Z[:500], y[:500]).score(Z[500:], y[500:]) > 0.9
    model = srff.fit_model(table[:500], y[:500] == 1, **QUICK)
    assert (model.predict(table[500:]) == y[500:]).mean() > 0.97


@pytest.mark.parametrize(
    "spell",
    [
        lambda i: str(uuid.UUID(int=i * 7919**9 % 2**128)),
        lambda i: f"Order number {i}",
        lambda i: f"GB{i % 90} WEST {i % 50} {i}",
        lambda i: f"user{i}@mail.example",
        lambda i: f"{chr(0x4E00 + i % 40)}{chr(0x4E80 + i // 40)}号{i}",
    ],
)
def test_an_id_is_still_an_id(spell):
    with pytest.warns(SrffWarning, match="an id"):
        assert kind_of([spell(i) for i in range(1000)]) == "left out"


def test_phrases_that_repeat_are_categories_unless_they_are_stated_as_text():
    titles = list(notes(100)[0]["note"]) * 10
    assert kind_of(titles) != "text"
    assert kind_of(titles, types={"c": "text"}) == "text"
    assert kind_of([f"{i}" for i in range(50)], types={"c": "text"}) == "text"


def test_a_saved_rule_reads_each_text_alike_in_any_block(tmp_path):
    table = notes(300)[0]
    table.loc[::7, "note"], table.loc[3, "note"] = None, "N/A"
    rule = srff.fit_rule(table, prepare=True, **QUICK)
    rule.save(tmp_path / "rule.npz")
    table.to_csv(tmp_path / "in.csv", index=False)
    Z = rule.transform(table)
    np.testing.assert_allclose(rule.transform(table[3:4].assign(note=None)), Z[3:4], atol=1e-12)
    for again in srff.load_rule(tmp_path / "rule.npz"), pickle.loads(pickle.dumps(rule)):
        shouted = table[40:45].assign(note=table["note"].str.upper())
        np.testing.assert_allclose(again.transform(shouted), Z[40:45], atol=1e-12)
    np.testing.assert_allclose(srff.featurize(tmp_path / "in.csv", rule), Z, atol=1e-12)
    assert '"format_version": 4' in np.load(tmp_path / "rule.npz")["metadata"].item()


def test_a_score_does_not_change_with_its_own_target(monkeypatch):
    monkeypatch.setattr("srff_dask.rules.learning.settings.TEXT_PENALTIES", (0.1,))
    table, y = notes(200)
    cells, Y = table["note"].to_numpy(object), y[:, None] * 1.0
    likelihood = LIKELIHOODS["regression"].fit(Y, np.ones(200), 0)

    def scores(Y):
        column = scored_text(Text("", ""), Batch(cells, Y, np.ones(200)), likelihood, None)
        return column.read(cells, Place("note", None))[:, 1]

    is_same = scores(Y) == scores(np.where(np.arange(200)[:, None] == 5, 1 - Y, Y))
    assert is_same[5] and is_same.mean() < 0.2


def test_text_that_tells_nothing_is_not_trusted_in_training_or_in_an_update():
    (table, _), (new, _) = notes(600), notes(600, seed=1)
    y = table["x"] + np.random.default_rng(2).normal(size=600)
    model = srff.fit_model(table, y, **QUICK)
    for one in model, model.update(table, y):
        assert np.std(one.predict(table) - y) > 0.93 * np.std(table["x"] - y)
        assert np.std(one.predict(new) - new["x"]) < 0.25


def test_the_coefficients_are_those_of_logistic_regression():
    table, y = notes(300)
    tokens = tokens_of(list(table["note"]))
    X, Y = Text.of_vocabulary(tokens, 500).tf_idf(tokens), y[:, None] * 1.0
    np.testing.assert_allclose((X * X).sum(axis=1), 1)
    likelihood = LIKELIHOODS["classification"].fit(Y, np.ones(300), 2)
    found = _coefficients(Batch(X, Y, np.ones(300)), likelihood, 0.5)
    np.testing.assert_allclose(found[:-1].T, LogisticRegression(C=2).fit(X, y).coef_, atol=0.1)


def test_a_message_that_repeats_is_learned_from_its_copies():
    table, y = notes(1200)
    table.loc[::3, "note"] = np.resize(["card declined", "thank you", "who is this", "ok"], 400)
    y[::3] = np.resize([1, 0, 0, 1], 400)
    model = srff.fit_model(table[:900], y[:900] == 1, 64, effort="quick", learn="nodes")
    assert (model.predict(table[900:]) == y[900:]).mean() > 0.97


def test_the_scores_of_many_classes_reach_the_outputs_unharmed(tmp_path):
    rng = np.random.default_rng(0)
    y, topics = rng.integers(30, size=1500), rng.integers(600, size=(30, 6))
    words = np.column_stack(
        [rng.integers(600, size=(1500, 4)), topics[y, rng.integers(6, size=1500)]]
    )
    table = pd.DataFrame({"note": [" ".join(f"w{word}" for word in row) for row in words]})
    model = srff.fit_model(table[:1200], y[:1200], 32, task="classification", effort="none")
    model.update(table[:50], y[:50]).save(tmp_path / "model.npz")
    X = CountVectorizer().fit_transform(table["note"])
    wanted = LogisticRegression(C=3).fit(X[:1200], y[:1200]).score(X[1200:], y[1200:])
    assert (
        srff.load_model(tmp_path / "model.npz").predict(table[1200:]) == y[1200:]
    ).mean() > wanted - 0.1
    parts = model.explain(table[:3].assign(other=1))
    np.testing.assert_allclose(parts.values[:, 0], model.predict_proba(table[:3]) - parts.base)


def test_long_texts_are_read_in_batches_and_scored_on_a_bounded_sample(monkeypatch):
    table, y = notes(600)
    rule = srff.fit_rule(table, prepare=True, **QUICK)
    wanted = rule.transform(table)
    monkeypatch.setattr("srff_dask.preprocessing.kinds.text._BATCH_CHARACTERS", 1000)
    np.testing.assert_array_equal(rule.transform(table), wanted)
    monkeypatch.setattr("srff_dask.rules.learning.settings.TEXT_CHARACTERS", 15_000)
    model = srff.fit_model(table, y == 1, groups=np.arange(600) // 3, **QUICK)
    assert model.validation["accuracy"] > 0.9
