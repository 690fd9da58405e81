"""The check of new rows, on blocks and in predictions. The jobs' own tests show it in theirs."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import srff_dask as srff
from srff_dask.preprocessing.encoding import READINGS, read_whole
from srff_dask.rules.novelty import RowCheck
from srff_dask.rules.rule import encoding_of
from tests.support import invoke

QUICK = {"n_features": 8, "effort": "none", "method": "rff"}
NUMBERS = ["temp", "change", "rain", "count", "shuffled", "month"]


def night(day, n=200):
    rng, when = np.random.default_rng(day), pd.Timestamp("2024-01-01") + pd.Timedelta(days=day)
    return pd.DataFrame(
        {
            "temp": 10 - 12 * np.cos(day / 58) + rng.normal(0, 3, n),
            "change": rng.normal(size=n),
            "rain": rng.exponential(1 + day / 100, n) * (rng.random(n) < 0.15),
            "count": 1000.0 * day + np.sort(rng.uniform(0, 1000, n)),
            "shuffled": 1000.0 * day + rng.uniform(0, 1000, n),
            "month": when.month,
            "at": when + pd.to_timedelta(rng.integers(86400, size=n), "s"),
            "name": when.month_name(),
            "shop": rng.choice(["Ayr", "Bath", "Ely", f"new {day // 60}"], n, p=[0.3] * 3 + [0.1]),
        }
    )


OLD = pd.concat([night(day, 40) for day in range(20, 40)], ignore_index=True)
with warnings.catch_warnings(action="ignore", category=srff.SrffWarning):
    RULES = {
        "prepared": srff.fit_rule(OLD, prepare=True, **QUICK),
        "plain": srff.fit_rule(OLD[NUMBERS], **QUICK),
        "one-hot": srff.fit_rule(
            OLD.drop(columns="at"), missing="mean", categorical="auto", **QUICK
        ),
        "released": replace(srff.fit_rule(OLD[NUMBERS], standardize=True, **QUICK), _profile=None),
    }


def faults(rule, rows, n_blocks=1):
    encoding, check = encoding_of(rule), RowCheck(rule)
    readings = read_whole(rows, encoding.in_form(READINGS) if encoding.is_prepared else encoding)[0]
    return check.faults(sum(map(check.count, np.array_split(readings, n_blocks))))


@pytest.mark.parametrize("kind", RULES)
def test_later_dates_seasons_counters_and_a_few_new_categories_pass(kind):
    assert [faults(RULES[kind], night(day)) for day in range(20, 720, 35)] == [{}] * 20


@pytest.mark.parametrize("kind", RULES)
@pytest.mark.parametrize("n_blocks", [1, 25])
def test_a_column_on_another_scale_is_named(kind, n_blocks):
    new = night(45)
    for name, factor in [("temp", 1000), ("change", 100), ("rain", 1000), ("change", 0.001)]:
        if factor > 1 or kind != "released":
            found = faults(RULES[kind], new.assign(**{name: new[name] * factor}), n_blocks)
            assert found == {"is on another scale": [name]}
    assert faults(RULES[kind], new.assign(temp=new["temp"] * 1000)[:10]) == {}


@pytest.mark.parametrize("kind", ["prepared", "one-hot"])
def test_empty_and_recoded_columns_are_named_together(kind):
    new = night(45)
    new = new.assign(temp=np.nan, shop=new["shop"].mask(new["shop"] != "Ely", new["shop"] + "!"))
    expected = {"is empty": ["temp"], "holds mostly unseen categories": ["shop"]}
    assert faults(RULES[kind], new) == expected


def test_seasons_may_be_new_only_until_all_four_are_known():
    seasons = np.resize(["winter", "spring", "summer", "fall"], len(OLD))
    new = night(45).assign(season=np.resize(["S", "F"], 200))
    for known, expected in (seasons[:2], []), (seasons, [["season"]]):
        rule = srff.fit_rule(OLD.assign(season=np.resize(known, len(OLD))), prepare=True, **QUICK)
        assert list(faults(rule, new).values()) == expected


def test_a_column_that_was_mostly_empty_may_be_empty():
    rule = srff.fit_rule(OLD.assign(temp=OLD["temp"].where(OLD["rain"] > 0)), prepare=True, **QUICK)
    assert faults(rule, night(45).assign(temp=np.nan)) == {}


def test_the_profile_is_saved_and_changes_neither_format_nor_identity(tmp_path):
    RULES["plain"].save(tmp_path / "rule.npz")
    again, new = srff.load_rule(tmp_path / "rule.npz"), night(45)
    assert faults(again, new.assign(temp=new["temp"] / 1000)) == {"is on another scale": ["temp"]}
    assert again == replace(again, _profile=None)
    assert '"format_version": 1' in np.load(tmp_path / "rule.npz")["metadata"].item()


def test_predictions_warn_once_of_the_columns_that_matter(tmp_path):
    rng = np.random.default_rng(0)
    titles, old = rng.integers(100, size=1500), pd.DataFrame(rng.normal(size=(1500, 3)))
    old = old.set_axis(["years", "age", "idle"], axis=1).assign(title=[f"job {i}" for i in titles])
    y = rng.normal(size=100)[titles] + old["years"] + old["age"]
    model = srff.fit_model(old, y, n_features=64, effort="quick")
    good = old[:200].assign(idle=np.nan)
    bad = good.assign(years=np.nan, age=good["age"] * 1000, title=good["title"] + "!")
    with warnings.catch_warnings(action="error"):
        model.predict(good), model.predict(bad.assign(age=0.0)[:5])
    with pytest.warns(srff.SrffWarning) as caught:
        model.predict(bad)
    told = "'age' is on another scale; column 'years' is empty; column 'title' holds mostly unseen"
    assert len(caught) == 1 and told in str(caught[0].message)
    (days := tmp_path / "days").mkdir()
    for day, rows in enumerate([good, good, bad, good]):
        rows.to_parquet(days / f"{day}.parquet")
    model.save(tmp_path / "model.npz")
    said = invoke("predict", days, tmp_path / "model.npz", tmp_path / "out.csv")[2]
    assert said.count("Warning") == 1 and "rows of 2.parquet are far" in said and told in said
    with pytest.warns(srff.SrffWarning, match="rows of 2.parquet are far"):
        model.predict(days).compute()


@pytest.mark.parametrize(("wrong", "n_warnings"), [(slice(1000, None), 1), (slice(3500, None), 0)])
def test_a_long_file_is_judged_by_chunks_from_all_of_it(tmp_path, wrong, n_warnings):
    rows = night(45, 4000)[NUMBERS]
    rows.loc[wrong, "temp"] *= 1000
    with warnings.catch_warnings(record=True, action="always") as caught:
        srff.featurize(rows, RULES["plain"], tmp_path / "z", chunk_rows=32)
    assert sum("'temp' is on another scale" in str(one.message) for one in caught) == n_warnings
