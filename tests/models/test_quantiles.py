"""Uncertainty that follows the row: quantiles, counts, samples, hold-outs, updates and fading."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel
from sklearn.linear_model import Ridge

import srff_dask as srff
from srff_dask import SrffError, SrffWarning
from tests.support import invoke

QUICK = {"n_features": 128, "effort": "quick"}


def table(n, seed):
    """The noise is skewed, and grows with a column that the mean ignores."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(rng.normal(size=(n, 3)), columns=["load", "speed", "wear"])
    rows["town"] = rng.choice(["Ayr", "Bath", "Ely"], n)
    mean = np.sin(2 * rows["load"]) + rows["speed"] + 2 * (rows["town"] == "Ely")
    return rows.assign(y=mean + np.where(rows["wear"] > 0, 1, 0.1) * (rng.exponential(size=n) - 1))


OLD, NEW = table(4000, 0), table(4000, 1)


@pytest.fixture(scope="module")
def model():
    return srff.fit_model(OLD, "y", **QUICK)


def covered(model, rows, y=NEW["y"]):
    low, high = model.predict_quantiles(rows, [0.05, 0.95]).T
    return (low <= y) & (y <= high)


def test_quantiles_follow_noise_and_skew_and_never_cross(model):
    assert covered(model, NEW).groupby(NEW["wear"] > 0).mean().between(0.85, 0.95).all()
    found = model.predict_quantiles(NEW, [1e-6, 0.05, 0.5, 0.95, 1 - 1e-6])
    assert (np.diff(found) >= 0).all()
    below, above = np.median(np.diff(found[NEW["wear"] > 0.3, 1:4]), axis=0)
    np.testing.assert_allclose(
        [below, above], np.diff(scipy.stats.expon.ppf([0.05, 0.5, 0.95])), rtol=0.25
    )


@pytest.mark.parametrize(
    "change", [{"speed": np.nan}, {"town": "Frome"}, {"speed": np.nan, "load": np.nan}]
)
def test_gaps_and_unseen_categories_widen_them(model, change):
    assert 0.82 < covered(model, NEW.assign(**change)).mean() < 0.99


def test_a_far_column_fades_only_its_own_part(model):
    with pytest.warns(SrffWarning, match="4,000 of 4,000 rows .* column 'load'"):
        far = model.predict(NEW.assign(load=1e9))
    assert np.std(far - NEW["speed"] - 2 * (NEW["town"] == "Ely")) < 0.35
    assert np.std(model.predict(NEW.assign(wear=1e9)) - model.predict(NEW)) < 0.15


def test_counts_with_an_exposure(tmp_path):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"age": rng.normal(size=6000), "years": rng.uniform(0.1, 3, 6000)})
    means = rows["years"] * np.exp(2 + np.sin(2 * rows["age"]))
    rows["claims"] = rng.poisson(means * rng.gamma(5, 0.2, 6000))
    old, new = rows[:3000], rows[3000:]
    srff.fit_model(old, "claims", task="counts", exposure="years", **QUICK).save(tmp_path / "m")
    model = srff.load_model(tmp_path / "m")
    assert model.predict(old).sum() == pytest.approx(old["claims"].sum(), rel=1e-9)
    assert np.median(abs(model.predict(new) / means[3000:] - 1)) < 0.06
    np.testing.assert_allclose(
        model.predict(new.assign(years=2 * new["years"])), 2 * model.predict(new)
    )
    assert 0.88 < covered(model, new, new["claims"]).mean() < 0.96
    assert model.validation["deviance"] < model.validation["constant_deviance"] / 1.5
    with pytest.raises(SrffError, match="exposure of row 0 is 0"):
        model.predict(new.assign(years=0))
    for change, message in ({"claims": old["claims"] - 1}, "negative"), ({"years": -1}, "positive"):
        with pytest.raises(SrffError, match=message):
            srff.fit_model(old.assign(**change), "claims", task="counts", exposure="years")


def test_samples_have_the_covariance_of_the_gaussian_process():
    X, new = (
        OLD[["load", "speed"]].to_numpy()[:300],
        NEW[["load", "speed"]].to_numpy()[:30].clip(-2, 2),
    )
    y = np.sin(2 * X[:, 0]) * np.cos(X[:, 1]) + 0.2 * OLD["wear"].to_numpy()[:300]
    exact = GaussianProcessRegressor(ConstantKernel() * RBF([1, 1]) + WhiteKernel()).fit(X, y)
    wanted = exact.predict(new, return_cov=True)[1] - exact.kernel_.k2.noise_level * np.eye(30)
    model = srff.fit_model(X, y, 256, learn="scales", effort="quick")
    draws = model.sample(new, 4000, seed=1)
    assert np.linalg.norm(np.cov(draws) - wanted) < 0.25 * np.linalg.norm(wanted)
    np.testing.assert_allclose(draws.mean(axis=1), model.predict(new), atol=0.01)
    np.testing.assert_allclose(model.sample(new[10:], 4000, seed=1), draws[10:], atol=1e-10)


def test_an_update_is_the_solve_on_all_rows(tmp_path):
    old, new = OLD[:300], NEW[:500]
    old.to_csv(tmp_path / "old.csv", index=False)
    new.to_csv(tmp_path / "new.csv", index=False)
    invoke(
        "train",
        tmp_path / "old.csv",
        tmp_path / "m",
        "--target=y",
        "--n-features=32",
        "--effort=none",
    )
    assert invoke("update", tmp_path / "new.csv", tmp_path / "m")[0] == 0
    newer, both = srff.load_model(tmp_path / "m"), pd.concat([old, new])
    ridge = Ridge(newer._predictor.penalty).fit(newer.rule.transform(both), both["y"])
    np.testing.assert_allclose(
        newer.predict(both), ridge.predict(newer.rule.transform(both)), atol=1e-8
    )
    options = tmp_path / "new.csv", tmp_path / "m", tmp_path / "out.csv", "--quantiles=0.05,0.95"
    assert invoke("predict", *options)[1]["columns"][-2:] == ["quantile_0.05", "quantile_0.95"]
    np.testing.assert_allclose(
        pd.read_csv(options[2]).iloc[:, -2:], newer.predict_quantiles(new, [0.05, 0.95])
    )


def test_an_update_of_classes_learns_and_refuses_a_new_one():
    model = srff.fit_model(OLD[:60].drop(columns="y"), OLD["y"][:60] > 0, 32, effort="none")
    newer = model.update(NEW.drop(columns="y"), NEW["y"] > 0)
    before, after = (np.mean(m.predict(OLD) != (OLD["y"] > 0)) for m in (model, newer))
    assert after < before
    with pytest.raises(SrffError, match="none of its classes"):
        model.update(NEW[:2].drop(columns="y"), ["maybe", "maybe"])


def test_the_score_with_groups_is_that_of_new_groups(tmp_path):
    def patients(seed):
        rng, who = np.random.default_rng(seed), np.repeat(np.arange(800), 4)
        rows = pd.DataFrame(rng.normal(size=(800, 3))[who], columns=list("abc"))
        return rows.assign(
            patient=[f"P{i}" for i in who],
            y=rows["a"] + rng.normal(size=800)[who] + 0.1 * rng.normal(size=3200),
        )

    old, new = patients(0), patients(1)
    model = srff.fit_model(old, "y", groups="patient", **QUICK)
    assert model.validation["rmse"] == pytest.approx(np.std(model.predict(new) - new["y"]), rel=0.2)
    assert "patient" not in model.rule.columns
    old.assign(day=pd.date_range("2020", periods=3200)).to_csv(tmp_path / "in.csv", index=False)
    said = invoke(
        "train",
        tmp_path / "in.csv",
        tmp_path / "m",
        "--target=y",
        "--effort=none",
        "--n-features=16",
    )[2]
    assert "--groups patient" in said and "--time day" in said
    with pytest.raises(SrffError, match="a single group"):
        srff.fit_model(old.assign(patient="P"), "y", groups="patient")


def test_tomorrow_keeps_todays_cycles():
    hours = np.arange(2400)
    rows = pd.DataFrame({"time": pd.to_datetime(hours, unit="h"), "wind": OLD["load"][:2400]})
    y = 3 * np.sin(hours * np.pi / 12) + rows["wind"] + 0.3 * OLD["wear"][:2400]
    model = srff.fit_model(rows[:2000], y[:2000], time="time", **QUICK)
    assert np.std(model.predict(rows[2000:]) - y[2000:]) < 0.4 and model.validation["rmse"] < 0.4


@pytest.mark.parametrize("levels", [0, [0.5, 1], [], "median", [np.nan], 95])
def test_levels_must_lie_between_0_and_1(model, levels):
    with pytest.raises(SrffError, match="between 0 and 1"):
        model.predict_quantiles(NEW, levels)


def test_a_model_shows_itself(model):
    assert "rmse=" in repr(model) and "%  speed" in repr(model)
    assert "Calibration" in model.plot().axes[1].get_title()


def test_any_altered_array_of_a_saved_model_is_refused(model, tmp_path):
    model.save(tmp_path / "m.npz")
    members = dict(np.load(tmp_path / "m.npz"))
    np.testing.assert_array_equal(
        srff.load_model(tmp_path / "m.npz").predict(NEW, True), model.predict(NEW, True)
    )
    for name in (name for name, array in members.items() if array.dtype == float and array.size):
        np.savez(tmp_path / "bad.npz", **members | {name: members[name] * np.nan})
        with pytest.raises(SrffError, match="damaged"):
            srff.load_model(tmp_path / "bad.npz")


@pytest.mark.parametrize("seed", [1, 3])
def test_a_target_of_0_and_1_gets_deviations_of_the_size_of_its_errors(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(3000, 3))
    y = (X[:, 0] + X[:, 1] + 0.3 * rng.normal(size=3000) > 0).astype(float)
    means, deviations = srff.fit_model(X[:1500], y[:1500], **QUICK).predict(
        X[1500:], return_std=True
    )
    errors = y[1500:] - means
    assert np.mean(deviations**2) < 2.5 * np.mean(errors**2)
    assert np.mean(abs(errors) < 1.96 * deviations) > 0.92
