"""A training set and a test set in one feature space: fit the rule once, and pass it on."""

import tempfile
from pathlib import Path

from sklearn.datasets import load_digits
from sklearn.linear_model import RidgeClassifier
from sklearn.model_selection import train_test_split

import srff_dask as srff

X_train, X_test, y_train, y_test = train_test_split(*load_digits(return_X_y=True), random_state=0)

with tempfile.TemporaryDirectory() as folder:
    train_store, test_store = Path(folder, "train.zarr"), Path(folder, "test.zarr")
    rule = srff.fit_rule(X_train, n_features=512, effort="quick")
    Z_train = srff.featurize(X_train, rule, store=train_store)
    model = RidgeClassifier(alpha=0.01).fit(Z_train.compute(), y_train)

    # Later, or elsewhere: a store carries its rule. Fitting another would give other features.
    Z_test = srff.featurize(X_test, srff.load_rule(train_store), store=test_store)
    print(f"test accuracy: {model.score(Z_test.compute(), y_test):.3f}")
