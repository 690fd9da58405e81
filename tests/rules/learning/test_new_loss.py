"""A loss that is added as docs/architecture.md says gives a whole model."""

import numpy as np
import pytest

import srff_dask as srff
from srff_dask.rules.learning.likelihoods import LIKELIHOODS, GaussianLikelihood
from tests.support import normal_rows


class PseudoHuber(GaussianLikelihood):
    task = "huber"
    steps_from_scratch, passes = 5, 2

    def _roots(self, outputs, Y):
        return np.hypot(1, 20 * self.residuals(outputs, Y))

    def loss(self, outputs, Y):
        return (self._roots(outputs, Y) - 1).sum(axis=1) / 400

    def gradient(self, outputs, Y):
        return -self.residuals(outputs, Y) / self._roots(outputs, Y)

    def curvature(self, outputs, Y):
        return 1 / self._roots(outputs, Y).min(axis=1)


def test_a_new_loss_is_scored_saved_and_has_the_deviation_of_the_noise(monkeypatch, tmp_path):
    monkeypatch.setitem(LIKELIHOODS, "huber", PseudoHuber)
    monkeypatch.setattr("srff_dask.dataset.examples.TASKS", tuple(LIKELIHOODS))
    X, noise = normal_rows(1000, 2), 0.3 * normal_rows(1000, 1, 1)[:, 0]
    model = srff.fit_model(X, X[:, 0] + noise, 32, task="huber", effort="none")
    assert 0.25 < model.validation["rmse"] < 0.4
    model.save(tmp_path / "model.npz")
    _, deviations = srff.load_model(tmp_path / "model.npz").predict(X, return_std=True)
    assert 0.25 < np.median(deviations) < 0.4

    monkeypatch.undo()
    with pytest.raises(srff.SrffError, match="unknown task, 'huber'; upgrade"):
        srff.load_model(tmp_path / "model.npz")
