import dask.array as da
import numpy as np
import pytest
from sklearn.linear_model import RidgeClassifier
from sklearn.metrics import recall_score

import srff_dask as srff
from srff_dask.sklearn import FourierClassifier, FourierRidgeClassifier
from tests.support import normal_rows

X, RULE = normal_rows(600, 3), srff.make_rule(3, 32, sigma=2.0)
Z, LABELS = RULE.transform(X), np.array(["rare", "usual", "some"])[np.digitize(X[:, 0], [-1.5, 1])]


@pytest.mark.parametrize("class_weight", ["balanced", {"rare": 9.0}, {"usual": 0}])
@pytest.mark.parametrize("weights", [None, np.linspace(0.5, 2, 600)])
def test_class_weights_are_those_of_ridge_classifier(class_weight, weights):
    ours = FourierRidgeClassifier(rule=RULE, class_weight=class_weight)
    ours.fit(da.from_array(X, chunks=(77, 3)), LABELS, weights)
    theirs = RidgeClassifier(class_weight=class_weight).fit(Z, LABELS, weights)
    np.testing.assert_allclose(ours.decision_function(X), theirs.decision_function(Z), atol=1e-8)


@pytest.mark.parametrize("class_weight", [None, "balanced"])
@pytest.mark.parametrize("n_labels", [2, 3])
def test_several_labels_a_row(class_weight, n_labels):
    tags = (X[:, :n_labels] > 0.5).astype(int)
    ours = FourierRidgeClassifier(rule=RULE, class_weight=class_weight).fit(X, tags)
    theirs = RidgeClassifier(class_weight=class_weight).fit(Z, tags)
    np.testing.assert_array_equal(ours.predict(da.from_array(X, (100, 3))), theirs.predict(Z))
    assert ours.score(X, tags) == theirs.score(Z, tags)


def test_balanced_weights_find_a_rare_class():
    rows = normal_rows(3000, 3)
    rare = rows[:, 0] + normal_rows(3000, 1, seed=1)[:, 0] > 2.3
    recalls = [
        recall_score(rare, model.fit(rows, rare).predict(rows))
        for model in (
            FourierClassifier(32, effort="none", class_weight=w) for w in (None, "balanced")
        )
    ]
    assert recalls[0] < 0.4 and recalls[1] > 0.75
