import warnings

import numpy as np
import pytest
from sklearn.datasets import load_digits

from benchmarks.datasets import SYNTHETIC
from srff_dask import SrffWarning, fit_rule, kernel_error, make_rule
from srff_dask.rules.tuning.selection import narrowest
from srff_dask.theory.quadrature.methods import Method
from tests.support import dense_relative_error, normal_rows, paper_data

pytestmark = pytest.mark.filterwarnings("error")


def fit_despite_tails(*arguments, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the input has heavy tails")
        return fit_rule(*arguments, **options)


@pytest.mark.parametrize(
    ("name", "sigma", "width", "ceiling"),
    [("powerplant", 1.41, 128, 2e-4), ("letter", 1.0, 512, 2e-3)],
)
def test_even_a_quick_fit_meets_the_ceiling_on_unseen_rows(name, sigma, width, ceiling):
    X = np.random.default_rng(1).permutation(paper_data(name))
    rule = fit_rule(X[1500:], width, sigma, effort="quick")
    error = dense_relative_error(X[:1500], rule)
    assert error < ceiling
    assert rule.validation_error == pytest.approx(error, rel=0.4)


@pytest.mark.parametrize("name", SYNTHETIC)
@pytest.mark.parametrize("multiple", [0.1, 1, 10])
def test_never_clearly_worse_than_a_rule_that_ignores_the_data(name, multiple):
    X = SYNTHETIC[name](np.random.default_rng(7), 1800)
    train, test = X[:1200], X[1200:]
    sigma = multiple * fit_despite_tails(train, 2, method="rff").sigma
    error = dense_relative_error(test, fit_despite_tails(train, 128, sigma))
    for method in ("rff", "orf", "sr-omc"):
        peers = [make_rule(X.shape[1], 128, sigma, method, seed=seed) for seed in range(1, 5)]
        assert error < 1.1 * max(dense_relative_error(test, peer) for peer in peers)


def test_more_effort_buys_accuracy():
    X = normal_rows(3000, 4)
    none, quick, normal = (
        dense_relative_error(X[:500], fit_rule(X[500:], 128, effort=effort))
        for effort in ("none", "quick", "normal")
    )
    assert normal < quick < none / 10


def test_a_wide_rule_built_from_mirror_images_beats_the_untuned_one():
    X = normal_rows(1500, 12) / np.arange(1, 13)
    tuned, untuned = (fit_rule(X[500:], 4102, effort=effort) for effort in ("normal", "none"))
    assert tuned.n_features == 4102
    assert tuned.weights.sum() == pytest.approx(1)
    assert dense_relative_error(X[:500], tuned) < dense_relative_error(X[:500], untuned) / 3


def test_wider_rules_do_not_level_off():
    X = normal_rows(4000, 12) / np.arange(1, 13) ** 0.5
    errors = [
        dense_relative_error(X[:500], fit_rule(X[500:], width, effort="quick"))
        for width in (512, 1024, 2048)
    ]
    assert errors[2] < errors[1] / 1.3 < errors[0] / 1.3**2


def test_small_wide_data_with_heavy_tails_gains():
    X = np.random.default_rng(0).permutation(load_digits().data)
    X = X[:, X.std(axis=0) > 0]
    X /= X.std(axis=0)
    rule = fit_despite_tails(X[:1000], 1024)
    paper = make_rule(X.shape[1], 1024, rule.sigma)
    assert dense_relative_error(X[1000:], rule) < dense_relative_error(X[1000:], paper) / 1.5


@pytest.mark.parametrize("options", [{"n_features": 128}, {"target_error": 1e-3}])
@pytest.mark.parametrize("seed", range(4))
def test_under_heavy_tails_the_error_is_as_stated_or_comes_with_a_warning(options, seed):
    X = np.random.default_rng(seed).standard_t(3, (2500, 3))
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        rule = fit_rule(X[:1000], sigma=12.0, effort="quick", max_features=256, **options)
    most = options.get("target_error", 2 * rule.validation_error)
    is_warned = any(warning.category is SrffWarning for warning in said)
    assert is_warned or dense_relative_error(X[1000:], rule) <= most


def test_hadamard_nodes_get_tuned_radii_and_keep_their_directions():
    X = normal_rows(900, 256)
    tuned, untuned = (
        fit_rule(X[300:], 512, kernel="matern", effort=effort) for effort in ("normal", "none")
    )
    assert tuned.method == untuned.method == "sr-sorf"
    stretches = (tuned.nodes * untuned.nodes).sum(axis=1) / (untuned.nodes**2).sum(axis=1)
    np.testing.assert_allclose(tuned.nodes, untuned.nodes * stretches[:, None], atol=1e-9)
    assert kernel_error(X[:300], tuned).relative < kernel_error(X[:300], untuned).relative / 1.3


def test_only_the_leading_axes_of_a_wide_input_need_tuning():
    X = normal_rows(1500, 10) @ normal_rows(10, 1200, 1) + 0.2 * normal_rows(1500, 1200, 2)
    tuned, untuned = (fit_rule(X[300:], 256, effort=effort) for effort in ("normal", "none"))
    assert dense_relative_error(X[:300], tuned) < dense_relative_error(X[:300], untuned) / 4


def test_shifted_rows_are_no_worse_off_than_under_random_features():
    X = normal_rows(1000, 5)
    rule = fit_rule(X, 128)
    wider = 2 * normal_rows(500, 5, 1) + 10
    peer = make_rule(5, 128, rule.sigma, "rff")
    assert dense_relative_error(wider, rule) < dense_relative_error(wider, peer)


@pytest.mark.parametrize(("target", "method"), [(2e-2, "auto"), (1e-3, "auto"), (2e-2, "orf")])
def test_the_target_is_met_on_unseen_rows_without_waste(target, method):
    X = normal_rows(3000, 4)
    rule = fit_rule(X[1000:], target_error=target, method=method, effort="quick")
    assert target / 4 < dense_relative_error(X[:1000], rule) <= target
    assert rule.settings["n_features"] is None


def test_a_missed_target_warns_and_gives_the_widest_rule():
    with pytest.warns(SrffWarning, match="of 100 columns, reached"):
        rule = fit_rule(normal_rows(300, 6), target_error=1e-9, max_features=101, effort="quick")
    assert rule.n_features == 100
    assert rule.validation_error > 1e-9


@pytest.mark.parametrize("method", ["sr-omc", "sr-somc", "ssr"])
@pytest.mark.parametrize("power", [0.5, 1, 4])
@pytest.mark.parametrize("needed", [1, 5, 64, 700, 9000, 10**6])
def test_the_search_ends_near_the_narrowest_width_in_a_few_fits(method, power, needed):
    recipe, tried = Method(method), []

    def fit(width):
        recipe.check_width(11, width)
        tried.append(width)
        return width, (needed / width) ** power

    widest = recipe.nearest_widths(11, 16384)[0]
    width = narrowest(fit, 1.0, recipe, 11, widest)
    assert min(needed, widest) <= width <= max(1.3 * needed, recipe.nearest_widths(11, needed)[-1])
    assert len(tried) <= 9
