"""Models on tables as they come, and what each part of the recipe is for."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import srff_dask as srff
from srff_dask import SrffError, SrffWarning
from srff_dask.models.model import predictor_of
from srff_dask.rules.learning import settings
from srff_dask.rules.learning.linear import Batch
from srff_dask.rules.learning.sampling import split_rows
from srff_dask.sklearn import FourierPCA, FourierRidge, SphericalRadialFeatures
from tests.support import invoke

QUICK = {"n_features": 128, "effort": "quick"}


def plain(n, seed=0):
    """The target has a deviation of 1.25, of which 0.2 is noise."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(size=(n, 4)), columns=["load", "speed", "c", "d"])
    return table, np.sin(2 * table["load"]) + table["speed"] + 0.2 * rng.normal(size=n), rng


def error_on_the_rest(table, y, n, **options):
    model = srff.fit_model(table[:n], y[:n], **QUICK | options)
    return np.sqrt(np.mean((model.predict(table[n:]) - y[n:]) ** 2))


def test_skew_gaps_categories_dates_and_ids_need_no_care():
    table, y, rng = plain(4000)
    codes, hours, silent = (
        rng.integers(200, size=4000),
        rng.integers(8760, size=4000),
        table["c"] > 1,
    )
    y += rng.normal(size=200)[codes] + 2 * np.sin(hours * np.pi / 12) + 2 * silent
    table = table.assign(
        load=np.exp(3 * table["load"]),
        c=np.where(silent, np.nan, rng.normal(size=4000)),
        postcode=[f"PC{code}" for code in codes],
        time=pd.to_datetime(hours, unit="h").astype(str),
        customer=[f"C-{row}" for row in range(4000)],
    )
    with pytest.warns(SrffWarning, match="left out 'customer'"):
        assert error_on_the_rest(table, y, 3000) < 0.35


def test_rows_with_no_target_or_a_stated_missing_one_are_left_out():
    table, y, _ = plain(300)
    y = y + 10
    marked = table.assign(y=y.mask(table.index < 7).mask(table.index == 7, -9999))
    with pytest.warns(SrffWarning, match="8 of 300 rows have no target"):
        model = srff.fit_model(marked, "y", 32, effort="none", na_values={"y": [-9999]})
    np.testing.assert_allclose(
        model.predict(table),
        srff.fit_model(table[8:], y[8:], 32, effort="none").predict(table),
        atol=1e-6,
    )
    with pytest.warns(SrffWarning, match="8 of 300 rows have no target"):
        newer = model.update(marked)
    np.testing.assert_allclose(newer.predict(table), model.update(marked[8:]).predict(table))


def test_a_weight_is_no_copy_and_a_weight_of_zero_sets_nothing():
    table, y, _ = plain(300)
    once, fivefold = (
        srff.fit_model(table.round(1), y, 32, effort="none", sample_weight=w) for w in (1, 5)
    )
    assert fivefold.validation == pytest.approx(once.validation, rel=1e-4)
    junk = pd.concat([table.assign(k="a"), table.assign(speed=500.0, k="junk")])
    model = srff.fit_model(
        junk, np.tile(y, 2), 32, effort="none", sample_weight=np.arange(600) < 300
    )
    assert model.rule == srff.fit_model(junk[:300], y, 32, effort="none").rule


def test_labels_keep_their_spelling_from_train_to_predict(tmp_path):
    table, y, _ = plain(300)
    table.assign(region=["NA", "EU"] * 150, grade=np.where(y > 0, "01", "02")).to_csv(
        tmp_path / "in.csv", index=False
    )
    invoke(
        "train",
        tmp_path / "in.csv",
        tmp_path / "m",
        "--target=grade",
        "--effort=none",
        "--n-features=32",
    )
    invoke("predict", tmp_path / "in.csv", tmp_path / "m", tmp_path / "out.csv", "--keep=region")
    out = pd.read_csv(tmp_path / "out.csv", dtype=str, keep_default_na=False)
    assert set(out["prediction"]) == {"01", "02"} and set(out["region"]) == {"NA", "EU"}


def test_every_option_of_a_learned_rule_acts_or_is_named():
    table, y, _ = plain(100)
    assert srff.fit_rule(table, y=y, max_features=32, effort="none").n_features == 32
    with pytest.warns(SrffWarning, match="standardize has no effect"):
        srff.fit_rule(table, 16, y=y, standardize=True, effort="none")
    with pytest.raises(SrffError, match="16,384"):
        srff.fit_rule(table, 65536, y=y)


@pytest.mark.parametrize("kind", [SphericalRadialFeatures, FourierPCA, FourierRidge])
def test_estimators_prepare(kind):
    table, y, _ = plain(200)
    table = table.assign(town=np.where(y > 0, "Ayr", None), speed=1e6 * table["speed"])
    fitted = kind(gamma="scale", random_state=0, effort="none", prepare=True).fit(table, y)
    assert fitted.rule_.encoding == srff.fit_rule(table, 2, prepare=True, effort="none").encoding
    assert np.isfinite(getattr(fitted, "predict", getattr(fitted, "transform", None))(table)).all()


def test_times_and_groups_are_never_on_both_sides():
    numbers = np.arange(1000.0)
    rows, times, groups = (
        Batch(numbers[:, None], numbers[:, None], numbers + 1),
        numbers // 7,
        numbers % 40,
    )
    split = split_rows(rows, times, None, 0)
    parts = [part.X[:, 0] // 7 for part in (split.training, split.validation, split.calibration)]
    assert parts[0].max() < parts[1].min() and parts[1].max() < parts[2].min()
    split = split_rows(rows, None, groups, 0)
    assert (
        sum(len(set(p.X[:, 0] % 40)) for p in (split.training, split.validation, split.calibration))
        == 40
    )
    assert sorted(split.whole.X[:, 0]) == numbers.tolist()


@pytest.mark.parametrize(
    ("change", "factor"),
    [
        ({"input_dropout": 0.0}, 1.1),
        ({"sparsity": 0.0, "scale_rate": 0.0}, 1.1),
        ({"pilots": 0}, 1.1),
        ({"curve_rate": 0.0}, 1.1),
    ],
    ids=[
        "input dropout teaches missing values",
        "sparsity drops idle columns",
        "pilots find idle columns",
        "curves single out values",
    ],
)
def test_a_part_of_the_recipe_pays_where_it_is_meant_to(monkeypatch, change, factor):
    table, y, rng = plain(2200)
    if "input_dropout" in change:
        table["c"], table.loc[1200:, "speed"] = table["speed"] + 0.05 * table["c"], np.nan
    elif "sparsity" in change or "pilots" in change:
        table = table.join(pd.DataFrame(rng.normal(size=(2200, 30))).add_prefix("idle"))
    else:
        table["c"] = rng.integers(40, size=2200)
        y += 2 * (table["c"] % 7 == 3)
    # No other candidate may stand in for the members, with the part or without it.
    monkeypatch.setattr(settings, "MOST_FOR_PROCESS", 0)
    monkeypatch.setattr(settings, "LOW_NOISE", 0)
    if "sparsity" in change:  # Nor may the pilots.
        monkeypatch.setattr(
            settings, "ENSEMBLE", replace(settings.ENSEMBLE, pilots=0, start_size=2)
        )
    with_it = error_on_the_rest(table, y, 1200, learn="nodes")
    monkeypatch.setattr(settings, "ENSEMBLE", replace(settings.ENSEMBLE, **change))
    assert error_on_the_rest(table, y, 1200, learn="nodes") > factor * with_it


def test_a_date_singles_out_its_holidays_in_a_later_year():
    days = pd.Series(pd.date_range("2012-01-01", "2021-12-31"))
    is_holiday = days.dt.strftime("%m-%d").isin(["01-01", "05-01", "07-04", "10-03", "12-25"])
    noise = 0.1 * np.random.default_rng(0).normal(size=len(days))
    y, is_old = (days.dt.weekday > 4) + 2.0 * is_holiday + noise, days.dt.year < 2021
    model = srff.fit_model(days[is_old].to_frame("day"), y[is_old], 256, learn="nodes")
    effects = model.predict(days.to_frame("day")) - (days.dt.weekday > 4)
    # A knot for every third day leaves a holiday under 0.5 of its 2.
    assert effects[is_holiday & ~is_old].mean() > 0.7
    assert abs(effects[~is_holiday & ~is_old]).mean() < 0.15


def test_the_spelling_of_a_date_does_not_change_the_model():
    table, y, rng = plain(200)
    days = pd.Series(pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.permutation(200), "D"))
    typed, *others = (
        srff.fit_model(table.assign(day=own), y, 16, effort="none").predict(table.assign(day=days))
        for own in (days, days.dt.strftime("%Y/%m/%d"), days.dt.strftime("%d %b %Y"))
    )
    np.testing.assert_array_equal(others, [typed, typed])


def with_total(table):
    return pd.concat([table, table.sum().to_frame().T], ignore_index=True)


@pytest.mark.parametrize(
    ("spoil", "told"),
    [
        (with_total, "sum of the others"),
        (
            lambda t: t.assign(y=t["y"].mask(t.index == 7, -9999).mask(t.index == 9, -999)),
            "-9999 and -999",
        ),
    ],
    ids=["a total", "two sentinels"],
)
def test_an_odd_target_is_named_even_beyond_the_sample_and_its_row_is_kept(spoil, told):
    table, y, _ = plain(40_000)
    table, options = table.assign(y=y + 10), {"n_features": 32, "effort": "none"}
    with pytest.warns(SrffWarning) as said:
        model = srff.fit_model(spoil(table), "y", **options)
        model.update(spoil(table[:300]), "y")
    assert sum(told in str(warning.message) for warning in said) == 2
    # A fit by least squares has the mean of all the rows that it was given.
    means = predictor_of(model).likelihood.mean(predictor_of(model).moments.y_mean)
    assert means == pytest.approx(spoil(table)["y"].mean())


def test_a_price_of_all_nines_among_its_like_is_a_price():
    prices = np.tile([9.99, 19.99, 29.99, 99.99], 50)
    table = pd.DataFrame({"plan": [*"abcd"] * 50, "y": prices})
    found = srff.fit_model(table, "y", 32, effort="none").predict(table)
    np.testing.assert_allclose(found, prices, atol=0.5)


def test_an_update_needs_the_exposure_and_the_weights_that_training_had():
    table, _, rng = plain(1000)
    years = rng.uniform(5, 15, 1000)
    counts, options = rng.poisson(2 * years), {"n_features": 16, "effort": "none"}
    model = srff.fit_model(table, counts, task="counts", exposure=years, **options)
    with pytest.raises(SrffError, match="with an exposure"):
        model.update(table, counts)
    assert abs(model.update(table, counts, exposure=years).predict(table).mean() - 2) < 0.05
    with pytest.warns(SrffWarning, match="each weighs 1"):
        srff.fit_model(table, counts, sample_weight=years, **options).update(table, counts)


def test_amounts_are_a_quantity_and_padding_makes_no_new_class():
    table, y, _ = plain(200)
    options = {"n_features": 32, "effort": "none"}
    amounts = [f"${value:,.0f}" for value in 1000 * (y + 10)]
    assert abs(srff.fit_model(table, amounts, **options).predict(table).mean() - 10_000) < 300
    labels = pd.Series(np.where(y > 0, "yes", "no"))
    model = srff.fit_model(table, labels, **options)
    found = (model.update(table, new) for new in (labels, labels.str.upper() + " "))
    np.testing.assert_array_equal(*(one.predict_proba(table) for one in found))


def patients(count, seed):
    """Each has 15 rows, and an effect of its own with a deviation of 1."""
    rng, numbers = np.random.default_rng(seed), np.arange(count).repeat(15)
    table = pd.DataFrame(rng.normal(size=(count, 3))[numbers], columns=[*"abc"])
    y = table["a"] + rng.normal(size=count)[numbers] + 0.1 * rng.normal(size=len(table))
    return table.assign(patient=numbers, y=y)


def test_few_groups_still_give_intervals_that_hold_for_new_ones():
    new, covered = patients(400, 99), []
    for seed in range(8):
        model = srff.fit_model(patients(60, seed), "y", groups="patient", **QUICK)
        low, high = model.predict_quantiles(new, [0.05, 0.95]).T
        covered.append(new["y"].between(low, high).mean())
    assert np.mean(covered) > 0.8
    assert min(covered) > 0.6


def test_entities_numbered_from_zero_get_the_hint(tmp_path):
    patients(60, 0).to_csv(source := tmp_path / "in.csv", index=False)
    words = "train", source, tmp_path / "m.npz", "--target=y", "--n-features=16", "--effort=none"
    assert "--groups patient" in invoke(*words)[2]
