from dataclasses import replace

import numpy as np
import pytest

from srff_dask.rules.tuning.descent import Schedule, descend
from srff_dask.rules.tuning.losses import PairModel, loss_on_rows, model_of_differences
from srff_dask.rules.tuning.probe import Probe, extrapolated_tail
from srff_dask.theory.kernels import GAUSSIAN, find_kernel
from tests.support import dense_kernel

MODEL = PairModel(
    np.array([0.3, 1.0, 2.0]), np.array([0.5, 2.0]), np.array([0.7, 0.3]), GAUSSIAN.mixture()
)
MATERN = find_kernel("matern", 1.5)
FLIPS = np.array([[1, 1, 1], [1, -1, 1], [1, 1, -1], [1, -1, -1]])


def random_rule(count, dim=3):
    rng = np.random.default_rng(count)
    return rng.standard_normal((count, dim)), rng.dirichlet(np.full(count, 5))


def check_gradients(loss, nodes, weights):
    _, by_nodes, by_weights = loss(nodes, weights)
    rng, step = np.random.default_rng(0), 1e-6
    for _ in range(5):
        move, shift = rng.standard_normal(nodes.shape), weights * rng.standard_normal(len(weights))
        along_nodes = [loss(nodes + h * move, weights)[0] for h in (step, -step)]
        along_weights = [loss(nodes, weights + h * shift)[0] for h in (step, -step)]
        for (up, down), slope in (
            (along_nodes, np.vdot(by_nodes, move)),
            (along_weights, by_weights @ shift),
        ):
            assert (up - down) / (2 * step) == pytest.approx(slope, rel=1e-5, abs=1e-9)


@pytest.mark.parametrize("count", [1, 7, 300])
@pytest.mark.parametrize("kind", ["plain", "rest", "mirrored", "matern"])
def test_model_gradients_match_finite_differences(count, kind):
    rest = 0.2 * np.random.default_rng(9).standard_normal((count, 5))
    changes = {
        "plain": {},
        "rest": {"rest_variance": 0.2, "rest_gram": rest @ rest.T},
        "mirrored": {"flips": FLIPS},
        "matern": {"mixture": MATERN.mixture()},
    }
    check_gradients(replace(MODEL, **changes[kind]).loss, *random_rule(count))


def test_a_mirrored_core_has_the_loss_of_all_its_images():
    nodes, weights = random_rule(50)
    images = np.vstack([nodes * flip for flip in FLIPS])
    expected = MODEL.loss(images, np.tile(weights / 4, 4))[0]
    assert replace(MODEL, flips=FLIPS).loss(nodes, weights)[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("kernel", "formula"),
    [
        (GAUSSIAN, lambda r: np.exp(-r * r / 2)),
        (MATERN, lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r)),
    ],
)
def test_model_loss_is_the_mean_over_simulated_differences(kernel, formula):
    rng, (nodes, weights) = np.random.default_rng(1), random_rule(70)
    multiples = rng.choice(MODEL.multiples, (100_000, 1), p=MODEL.shares)
    deltas = rng.standard_normal((100_000, 3)) * np.sqrt(multiples * MODEL.variances)
    errors = np.cos(deltas @ nodes.T) @ weights - formula(np.linalg.norm(deltas, axis=1))
    model = replace(MODEL, mixture=kernel.mixture())
    assert model.loss(nodes, weights)[0] == pytest.approx(np.mean(errors**2), rel=0.02)


def test_faint_axes_held_fixed_give_the_loss_of_the_full_model():
    nodes, weights = random_rule(70, 203)
    faint = np.full(200, 1e-3)
    full = replace(MODEL, variances=np.append(MODEL.variances, faint))
    gram = (nodes[:, 3:] * faint) @ nodes[:, 3:].T
    reduced = replace(MODEL, rest_variance=faint.sum(), rest_gram=gram)
    expected = full.loss(nodes, weights)[0]
    assert reduced.loss(nodes[:, :3], weights)[0] == pytest.approx(expected, rel=0.02)


def test_the_model_grows_far_components_only_under_heavy_tails():
    rng = np.random.default_rng(0)
    normal, heavy = rng.standard_normal((8000, 8)), rng.standard_t(2, (8000, 8))
    light, wide = (
        model_of_differences(np.ones(8), 0, (d**2).sum(axis=1), MODEL.mixture, rng)
        for d in (normal, heavy)
    )
    assert light.multiples == pytest.approx([0.8, 1, 1.25], rel=0.1)
    assert wide.multiples.max() > 100


@pytest.mark.parametrize("count", [9, 600])  # in one shard, and in two
def test_batch_loss_matches_its_definition_and_finite_differences(count):
    rng, (nodes, weights) = np.random.default_rng(2), random_rule(count)
    points, shares = rng.standard_normal((128, 3)), rng.random(128) / 64

    def loss(nodes, weights):
        row_losses, *gradients = loss_on_rows(
            dense_kernel(points, 1), points, shares, nodes, weights
        )
        return shares @ row_losses, *gradients

    residual = np.cos((points[:, None] - points) @ nodes.T) @ weights - dense_kernel(points, 1)
    assert loss(nodes, weights)[0] == pytest.approx(shares @ residual**2 @ shares)
    check_gradients(loss, nodes, weights)


def test_eigenbases_take_the_descent_far_below_plain_adam():
    start = random_rule(40)
    model = replace(MODEL, variances=MODEL.variances / 8)
    plain, rotated = (
        model.loss(*descend(model.loss, *start, Schedule(400, 0.1, axes, np.float64), np.ones(4)))[
            0
        ]
        for axes in ((), (0, 1))
    )
    assert plain < model.loss(*start)[0] / 100
    assert rotated < plain / 4


@pytest.mark.parametrize("rows", [1, 128, 300])
def test_the_probe_measures_the_error_of_the_whole_matrix(rows):
    rng, (nodes, weights) = np.random.default_rng(3), random_rule(600)
    weights[::7] *= -1
    points = rng.standard_normal((rows, 3))
    probe = Probe(GAUSSIAN, points, extrapolated_tail(points, 200, rng), rows)
    phases, exact = points @ nodes.T, dense_kernel(points, 1)
    approximate = sum(wave(phases) * weights @ wave(phases).T for wave in (np.cos, np.sin))
    expected = np.linalg.norm(approximate - exact) / np.linalg.norm(exact)
    assert probe.measure(nodes, weights).error == pytest.approx(expected)
