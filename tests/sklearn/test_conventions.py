import subprocess
import sys

import numpy as np
import pytest
from sklearn import feature_selection
from sklearn.utils import estimator_checks

from srff_dask.sklearn import (
    FourierClassifier,
    FourierRegressor,
    FourierRidge,
    FourierRidgeClassifier,
    SphericalRadialFeatures,
)

# Narrower than by default, and tuned only once, because the checks fit hundreds of times.
ESTIMATORS = [
    SphericalRadialFeatures(n_components=17),
    FourierRidge(n_components=64, effort="none"),
    FourierRidgeClassifier(n_components=64, effort="none"),
    FourierRegressor(64, effort="none"),
    FourierClassifier(64, effort="none"),
]


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=lambda estimator: type(estimator).__name__)
def test_every_check_of_scikit_learn_passes(estimator, monkeypatch):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")  # without it, one check skips itself
    results = estimator_checks.check_estimator(estimator)
    others = {result["check_name"] for result in results if result["status"] != "passed"}
    # That check skips itself where there are several labels and no probabilities.
    is_ridge = isinstance(estimator, FourierRidgeClassifier)
    assert others == (
        {"check_classifiers_multilabel_output_format_predict_proba"} if is_ridge else set()
    )
    estimator_checks.check_dataframe_column_names_consistency(type(estimator).__name__, estimator)


@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
@pytest.mark.parametrize(
    "check",
    [
        estimator_checks.check_transformer_get_feature_names_out_pandas,
        estimator_checks.check_set_output_transform_pandas,
    ],
)
def test_feature_names_and_set_output(check):
    check("SphericalRadialFeatures", SphericalRadialFeatures(n_components=7))


def test_a_missing_scikit_learn_names_the_extra():
    script = "import sys; sys.modules['sklearn'] = None; import srff_dask.sklearn"
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "its 'sklearn' extra" in result.stderr.splitlines()[-1]


@pytest.mark.parametrize("selector", ["SelectFromModel", "RFE"])
def test_selectors_use_importances_and_never_the_coefficients_of_features(selector):
    X = np.random.default_rng(0).normal(size=(200, 3))
    select, y = getattr(feature_selection, selector), np.sin(2 * X[:, 1])
    chosen = select(FourierRegressor(32, effort="quick", random_state=0)).fit(X, y)
    assert chosen.get_support().tolist() == [False, True, False]
    with pytest.raises(ValueError, match="coef_"):
        select(FourierRidge(n_components=32, effort="none")).fit(X, y).transform(X)
