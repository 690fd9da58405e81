"""Columns' own tests, saved references and windows."""

import datetime
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import srff_dask as srff
from srff_dask import SrffError, SrffWarning
from srff_dask.drift.columns import fisher_p_values, holm, sum_p_values

QUICK = {"n_features": 32, "effort": "none"}


def table(seed, n=800):
    rng = np.random.default_rng(seed)
    height = rng.normal(170, 10, n)
    return pd.DataFrame(
        {
            "height": height,
            "weight": height - 100 + rng.normal(0, 4, n),
            "salary": np.where(rng.random(n) < 0.1, np.nan, rng.lognormal(10, 1, n)),
            "rate": rng.choice([0.1, 0.2, 0.3], n),
            "shop": rng.choice(["Ayr", "Bath", "Ely", "Rye"], n, p=[0.5, 0.3, 0.19, 0.01]),
        }
    )


OLD, NEW, ROWS = table(0, 2000), table(1), np.arange(800)
REFERENCE = srff.fit_reference(OLD, **QUICK)
BOTH = pytest.mark.parametrize("old", [OLD, REFERENCE], ids=["table", "reference"])


def compared(old, new, **options):
    return srff.mmd(old, new, **options, **({} if old is REFERENCE else QUICK))


@BOTH
@pytest.mark.parametrize(
    ("column", "values", "words"),
    [
        ("salary", NEW["salary"] * 1.5, "median 2"),
        ("salary", NEW["salary"].mask(ROWS % 3 == 0), "missing values 1"),
        ("shop", NEW["shop"].mask(ROWS % 10 == 0, ROWS % 30), "3 new categories in 10% of rows"),
        ("shop", NEW["shop"].mask(ROWS % 5 == 0, "Ely"), "'Ely' 1"),
    ],
)
def test_the_column_that_changed_is_named_with_its_change(old, column, values, words):
    found = compared(old, NEW.assign(**{column: values}))
    assert found.p_value == 0.001 and next(iter(found.columns)) == column
    assert [name for name, p in found.p_values.items() if p < 0.01] == [column]
    assert found.changes[column].startswith(words)


@BOTH
def test_a_broken_relation_is_found_though_no_column_shows_it(old):
    found = compared(
        old, NEW.assign(weight=NEW["weight"].mask(ROWS < 120, NEW["weight"][::-1].values))
    )
    assert found.p_value <= 0.01 < min(found.p_values.values())


@BOTH
def test_other_types_digits_and_spellings_are_no_drift(old):
    again = OLD.sample(frac=1, random_state=0).astype({"rate": "float32"}).round({"height": 1})
    found = compared(old, again.assign(shop=again["shop"].str.upper()))
    assert found.p_value > 0.2 and max(found.columns.values()) < 0.05


@BOTH
def test_counts_of_rows_and_of_time_are_set_aside(old):
    def counted(rows, first):
        numbers = first + np.arange(len(rows))
        return rows.assign(n=numbers, at=pd.to_datetime(numbers, unit="h"))

    with pytest.warns(SrffWarning, match="set aside 'n', 'at'"):
        earlier = (
            srff.fit_reference(counted(OLD, 0), **QUICK) if old is REFERENCE else counted(OLD, 0)
        )
        found = srff.mmd(earlier, counted(NEW, 2000), **({} if old is REFERENCE else QUICK))
    assert found.p_value > 0.05 and set(found.columns) == set(OLD)


def test_the_level_holds_for_small_sorted_batches():
    rng, references = (
        np.random.default_rng(0),
        [srff.fit_reference(table(s), **QUICK) for s in range(10)],
    )
    p_values = [
        srff.mmd(
            references[i % 10], table(100 + i, rng.integers(10, 200)).sort_values("height")
        ).p_value
        for i in range(300)
    ]
    for level in 0.01, 0.05, 0.1:
        assert np.sum(np.array(p_values) <= level) <= scipy.stats.binom.ppf(0.99, 300, level)


def test_permuted_bins_scatter_as_the_statistic_does_on_sorted_rows():
    rng, rule = np.random.default_rng(0), srff.make_rule(1, 16)
    sides = [[np.sort(rng.normal(size=(n, 1)), axis=0) for n in (3000, 2500)] for _ in range(60)]
    results = [srff.mmd(*pair, rule, permutations=99) for pair in sides]
    assert scipy.stats.kstest([one.joint_p_value for one in results], "uniform").pvalue > 0.01


def test_tails_against_scipy():
    x, y = np.array([0, 30, 3, 50]), np.array([5, 60, 0, 48])
    exact = [
        2
        * min(
            scipy.stats.hypergeom(1500, a + b, 500).sf(b - 1),
            scipy.stats.hypergeom(1500, a + b, 500).cdf(b),
        )
        for a, b in zip(x, y, strict=True)
    ]
    ratios = fisher_p_values(x, y, 1000, 500) / np.minimum(exact, 1)
    assert (ratios > 1 - 1e-9).all() and (ratios < 1.1).all()
    rng, values = np.random.default_rng(0), np.random.default_rng(1).normal(size=300) ** 2
    sums = rng.permuted(np.tile(values, (20_000, 1)), axis=1)[:, :20].sum(axis=1)
    powers = np.array([[np.sum(values**k)] for k in (1, 2, 3)])
    assert sum_p_values(np.quantile(sums, [0.995]), powers, 280, 20) == pytest.approx(0.01, rel=0.3)
    np.testing.assert_allclose(holm(np.array([0.04, 0.01, 0.03])), [0.06, 0.03, 0.06])


def test_a_reference_is_saved_whole_without_rows_and_checked(tmp_path):
    REFERENCE.save(tmp_path / "r.npz")
    ours, again = (srff.mmd(r, NEW) for r in (REFERENCE, srff.load_reference(tmp_path / "r.npz")))
    assert (ours.p_values, ours.changes, ours.mmd2) == (again.p_values, again.changes, again.mmd2)
    members = dict(np.load(tmp_path / "r.npz"))
    assert not any(np.isin(OLD["height"], a).any() for a in members.values() if a.dtype == float)
    np.savez(tmp_path / "bad.npz", **members | {"total": members["total"] * np.nan})
    with pytest.raises(SrffError, match="damaged"):
        srff.load_reference(tmp_path / "bad.npz")


def test_columns_that_appear_vanish_or_change_type():
    with pytest.warns(SrffWarning, match="'extra' is not in the reference"):
        srff.mmd(REFERENCE, NEW.assign(extra=1))
    with pytest.raises(SrffError, match="lacks 'rate'"):
        srff.mmd(REFERENCE, NEW.drop(columns="rate"))
    with pytest.raises(SrffError, match="'height' holds text"):
        srff.mmd(REFERENCE, NEW.assign(height=[f"tall {i}" for i in ROWS]))
    with pytest.warns(SrffWarning, match="'rate' holds numbers in the first input and text"):
        assert compared(OLD, NEW.assign(rate="low")).p_value == 0.001


def test_each_window_is_tested_as_its_rows_alone_would_be():
    new = NEW.assign(
        store=ROWS % 2, at=pd.Timestamp("2024-01-31", tz="UTC") + pd.to_timedelta(ROWS % 4, "D")
    )
    new.loc[new["store"] == 1, "height"] += 5
    with warnings.catch_warnings(action="ignore", category=SrffWarning):
        found = srff.monitor(REFERENCE, new, by="store")
        months = srff.monitor(REFERENCE, new, by="at", every="1M")
    alone = srff.mmd(REFERENCE, new[new["store"] == 1][list(OLD)])
    assert list(found) == [0, 1] and found[0].p_value > 0.01
    assert found[1].p_values == alone.p_values and found[1].mmd2 == pytest.approx(alone.mmd2)
    starts = [datetime.datetime(2024, month, 1, tzinfo=datetime.UTC) for month in (1, 2)]
    assert {key: one.n_rows[1] for key, one in months.items()} == dict(
        zip(starts, [200, 600], strict=True)
    )


@BOTH
def test_the_column_of_the_windows_is_no_drift(old):
    found = srff.monitor(old, NEW, by="shop", **({} if old is REFERENCE else QUICK))
    assert list(found) == ["Ayr", "Bath", "Ely", "Rye"]
    assert all(one.p_value > 0.01 and "shop" not in one.columns for one in found.values())


def test_a_small_shift_is_found_if_a_related_column_did_not_follow_it():
    old, new = table(0), table(1)
    result = srff.mmd(old, new.assign(weight=new["weight"] + 1.2), **QUICK)
    assert result.p_value < 0.01 < min(result.p_values.values())
    both = new.assign(weight=new["weight"] + 0.3, height=new["height"] + 0.3)
    assert srff.mmd(old, both, **QUICK).p_value > 0.05


def test_a_shift_beyond_the_references_range_is_described_by_its_mean():
    old = table(0)[["height"]]
    text = srff.mmd(srff.fit_reference(old, **QUICK), old + 100).changes["height"]
    assert text == "mean {:.0f} → {:.0f}".format(*old["height"].mean() + np.array([0, 100]))


def test_unix_times_that_run_on_are_set_aside():
    seconds = 1_700_000_000 + np.random.default_rng(0).integers(900, size=1600).cumsum()
    old, new = table(0).assign(at=seconds[:800]), table(1).assign(at=seconds[800:])
    with pytest.warns(SrffWarning, match="set aside 'at'"):
        assert srff.mmd(old, new, **QUICK).p_value > 0.05


@pytest.mark.parametrize("is_sorted", [False, True])
def test_large_numbers_that_move_are_no_clock(is_sorted):
    sizes = np.random.default_rng(0).normal([[1.2e9], [1.8e9]], 3e7, (2, 500)).round()
    old, new = ({"size": np.sort(own) if is_sorted else own, "x": own % 7} for own in sizes)
    for found in srff.mmd(old, new, **QUICK), srff.mmd(srff.fit_reference(old, **QUICK), new):
        assert found.p_value == 0.001 and next(iter(found.columns)) == "size"


@pytest.mark.parametrize("digits", ["%.6g", "%.3f", "%.2f"])
def test_rounded_shares_are_no_shift(digits):
    exact = np.resize([1 / 7, 3 / 7, 2 / 3], 800)
    rounded = np.char.mod(digits, exact).astype(float)
    found = srff.mmd(table(0).assign(share=exact), NEW.assign(share=rounded), **QUICK)
    assert found.p_values["share"] == 1 and found.columns["share"] < 0.05


@pytest.mark.parametrize(
    ("written", "keys"),
    [
        (
            ["1700000000000000001", "1700000000000000002"],
            ["1700000000000000001", "1700000000000000002"],
        ),
        (["01", "1"], ["01", "1"]),
        (["250.1", "250.10"], ["250.1", "250.10"]),
        (["2.50", "10.00", "NA"], [2.5, 10]),
        (["3", "3.0", "4"], [3, 4]),
    ],
)
@pytest.mark.filterwarnings("ignore:.* rows have no 'code'")
def test_windows_by_the_codes_of_a_text_file(tmp_path, written, keys):
    NEW[:60].assign(code=np.resize(written, 60)).to_csv(tmp_path / "new.csv", index=False)
    assert list(srff.monitor(REFERENCE, tmp_path / "new.csv", by="code")) == keys


@pytest.mark.parametrize("odd", ["0001-01-01", "0001-01-03", "9999-12-31"])
@pytest.mark.parametrize("every", ["5D", "1M"])
@pytest.mark.filterwarnings("ignore:.* far from its other dates")
def test_windows_with_dates_at_the_ends_of_the_calendar(odd, every):
    new = NEW[:60].assign(seen=np.resize([odd, "2024-05-01", "2024-05-01"], 60))
    with pytest.warns(SrffWarning, match="in no window|are empty"):
        found = srff.monitor(REFERENCE, new, by="seen", every=every)
    assert [one.n_rows[1] for key, one in found.items() if key.year == 2024] == [40]


def test_windows_follow_the_clock_of_a_stated_zone(tmp_path):
    hours = pd.date_range("2024-03-30", "2024-04-01 23:00", freq="h", tz="Europe/Rome")
    new = NEW[: len(hours)].assign(at=hours.tz_convert("UTC"))
    srff.fit_reference(OLD, timezone="Europe/Rome", **QUICK).save(tmp_path / "r.npz")
    stated = srff.monitor(REFERENCE, new, "at", "1D", timezone="Europe/Rome")
    for found in stated, srff.monitor(tmp_path / "r.npz", new, "at", "1D"):
        assert {key: one.n_rows[1] for key, one in found.items()} == dict(
            zip(hours[hours.hour == 0], [24, 23, 24], strict=True)
        )


def test_stated_types_and_missing_values_are_compared_as_stated():
    old = table(0).assign(code=ROWS % 3, height=table(0)["height"].mask(ROWS % 10 == 0, -200))
    new = NEW.assign(code=ROWS % 3 * 5, height=NEW["height"].mask(ROWS % 10 == 0))
    stated = {"types": {"code": "category"}, "na_values": [-200], **QUICK}
    for found in srff.mmd(old, new, **stated), srff.mmd(srff.fit_reference(old, **stated), new):
        assert found.p_values["height"] > 0.05 and "2 new categories" in found.changes["code"]


def test_a_change_is_told_in_the_plainest_words():
    rng = np.random.default_rng(0)
    year = rng.permutation(np.r_[rng.normal(291, 5, 2000), rng.normal(274, 8, 2000)])
    stuck = np.where(rng.random(900) < 0.3, 280, year[:900])
    found = srff.mmd({"a": year, "b": year}, {"a": rng.normal(273, 4, 900), "b": stuck}, **QUICK)
    assert found.changes["a"].startswith("median 28") and found.changes["a"].endswith("→ 273")
    assert found.changes["b"].startswith(("rows near 279.", "rows near 280"))


def notes(seed, words=8, commonest=0):
    """Texts over one vocabulary, with Zipf's law, of which the commonest words can change."""
    numbers = (np.random.default_rng(seed).zipf(1.3, (300, words)) + commonest) % 200
    return {
        "note": [" ".join(f"w{i}" for i in row) for row in numbers],
        "x": table(seed, 300).height,
    }


@pytest.mark.parametrize("is_saved", [False, True])
def test_text_that_goes_empty_or_changes_its_words(is_saved):
    old, options = (srff.fit_reference(notes(0), **QUICK), {}) if is_saved else (notes(0), QUICK)
    assert srff.mmd(old, notes(1), **options).p_value > 0.05
    changed = {
        "missing values 0% → 100%": notes(1) | {"note": [None] * 300},
        "words": notes(1, commonest=5),
        "words in a typical text 8 → 16": notes(1, words=16),
    }
    for words, new in changed.items():
        found = srff.mmd(old, new, **options)
        assert found.p_values["note"] < 0.001 and words in found.changes["note"]


def test_a_saved_reference_says_that_it_ignores_categorical():
    with pytest.warns(SrffWarning, match="categorical is ignored"):
        srff.monitor(REFERENCE, NEW, by="shop", categorical=["salary"], permutations=0)
