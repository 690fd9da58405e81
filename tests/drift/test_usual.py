"""References that know how far their own windows stray, and references for a model."""

import json
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import log_loss, mean_squared_error

import srff_dask as srff
from benchmarks.windows import series
from srff_dask import SrffError, SrffWarning
from tests.support import invoke

pytestmark = pytest.mark.filterwarnings("ignore:set aside")

QUICK = {"n_features": 32, "effort": "none", "method": "orf"}
TABLE = series(77, 1095, 8).assign(year=lambda table: table["when"].dt.year)
OLD, NEW = TABLE[TABLE["year"] < 2023], TABLE[TABLE["year"] == 2023]
MAY = NEW[NEW["when"].dt.month == 5]


@pytest.fixture(scope="module")
def reference():
    return srff.fit_reference(OLD, by="when", every="1M", **QUICK)


def only(reference, rows):
    (found,) = srff.monitor(reference, rows, "when", "1M").values()
    return found


def test_seasons_a_meter_and_a_new_year_are_usual_though_every_p_value_is_tiny(reference):
    months = srff.monitor(reference, NEW, "when", "1M").values()
    assert len(months) == 12 and sum(month.is_unusual for month in months) <= 1
    assert {month.p_value for month in months} == {0.001}
    assert not any(
        month.is_unusual for month in srff.monitor(reference, OLD, "when", "1M").values()
    )
    assert only(reference, MAY[:24]).is_unusual is False
    assert srff.mmd(reference, OLD).is_unusual is False


@pytest.mark.parametrize(
    ("column", "values", "words"),
    [
        ("temp", MAY["temp"] * 1.8 + 32, "me"),
        ("price", MAY["price"] / 100, "mean"),
        ("meter", MAY["meter"] * 1000, "mean"),
        ("sensor", np.nan, "missing values"),
        ("sky", MAY["sky"].replace("clear", "sunny"), "1 new category"),
        ("shop", MAY["shop"].str.replace(" ", "-"), "new categories in 100%"),
    ],
)
def test_a_fault_is_unusual_and_its_column_comes_first(reference, column, values, words):
    found = only(reference, MAY.assign(**{column: values}))
    assert found.is_unusual and found.unusual_columns == (column,)
    assert next(iter(found.columns)) == next(iter(found.changes)) == column
    assert words in found.changes[column]


def test_the_references_own_windows_are_the_default(reference, tmp_path):
    months = list(srff.monitor(reference, NEW, "when", "1M"))
    assert (
        list(srff.monitor(reference, NEW)) == list(srff.monitor(reference, NEW, "when")) == months
    )
    assert len(srff.monitor(reference, MAY, every="1D")) == 31
    reference.save(tmp_path / "r.npz")
    NEW.to_parquet(tmp_path / "new.parquet")
    found = invoke("drift", tmp_path / "r.npz", tmp_path / "new.parquet", "--by", "when")[1]
    assert (found["every"], len(found["windows"])) == ("1M", 12)


def test_windows_leave_the_p_values_as_they_were(reference):
    plain = srff.mmd(
        srff.fit_reference(OLD.drop(columns="when"), **QUICK), MAY.drop(columns="when")
    )
    found = only(reference, MAY)
    assert plain.is_unusual is None and plain.scores is None
    assert found.p_values == plain.p_values and found.mmd2 == pytest.approx(plain.mmd2)


def test_a_broken_relation_is_unusual_with_no_column_named():
    x = np.random.default_rng(0).normal(size=(2, 4000))
    table = pd.DataFrame({"a": x[0], "b": x[0] + 0.1 * x[1], "shop": np.arange(4000) // 400})
    reference = srff.fit_reference(table[:3200], by="shop", **QUICK)
    new = table[3200:].assign(b=table["b"].mask(table["shop"] == 9, -table["b"]))
    found = srff.monitor(reference, new, "shop")
    assert [(one.is_unusual, one.unusual_columns) for one in found.values()] == [
        (False, ()),
        (True, ()),
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "when", "every": "1Y"}, "at least 3 windows"),
        ({"every": "1M"}, "name its column with by"),
        ({"model": 3}, "model must come from"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(SrffError, match=message):
        srff.fit_reference(OLD, **options, **QUICK)


def sales(seed, n, start="2024-01-01"):
    """The price acts only above zero, the shop matters a little, and the noise not at all."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(size=(n, 3)), columns=["price", "size", "noise"])
    table["shop"] = rng.choice(["Ayr", "Ely"], n)
    table["day"] = pd.Timestamp(start) + pd.to_timedelta(np.arange(n) // 200, "D")
    effects = 4 * table["price"].clip(0) + table["size"] + (table["shop"] == "Ely")
    return table.assign(sold=effects + 0.1 * rng.normal(size=n))


TRAINING, LIVE = sales(0, 1600), sales(1, 600, "2024-02-01")


@pytest.fixture(scope="module")
def model():
    return srff.fit_model(TRAINING.drop(columns="day"), "sold", n_features=64, effort="quick")


@pytest.fixture(scope="module")
def served(model):
    return srff.fit_reference(TRAINING, model=model, by="day", every="1D", **QUICK)


def test_shifts_are_ranked_by_what_they_do_to_the_predictions(model):
    reference, live = srff.fit_reference(TRAINING, model=model, **QUICK), sales(2, 2000)
    moved = live.assign(size=live["size"] + 0.6, noise=live["noise"] + 2)
    moved["price"] = live["price"].mask(live["price"] < -0.3, live["price"] - 1)
    found, before = srff.mmd(reference, moved), model.predict(TRAINING)
    assert next(iter(found.columns)) == "size" and max(found.p_values["noise"], 0) < 1e-9
    assert found.columns["size"] == pytest.approx(0.6 / before.std(), rel=0.25)
    assert set(found.columns) == {"price", "size", "noise", "shop"}
    expected = before.mean(), model.predict(moved).mean()
    assert found.predictions["prediction"] == pytest.approx(expected, abs=0.1)


def test_windows_with_the_target_are_scored_and_the_others_need_none(model, served, tmp_path):
    served.save(tmp_path / "r.npz")
    assert json.loads(np.load(tmp_path / "r.npz")["metadata"].item())["format_version"] == 4
    live = LIVE.assign(sold=LIVE["sold"].mask(LIVE.index >= 300))
    live["size"] = live["size"].mask(live.index >= 400)
    for reference in srff.load_reference(tmp_path / "r.npz"), pickle.loads(pickle.dumps(served)):
        first, second, third = srff.monitor(reference, live, "day", "1D").values()
        error = mean_squared_error(live["sold"][:200], model.predict(live[:200])) ** 0.5
        assert first.scores["rmse"] == pytest.approx(error) and second.scores["n_rows"] == 100
        assert third.scores is None and third.unusual_columns == ("size",) and not first.is_unusual
    bare = srff.monitor(served, live.drop(columns="sold"), "day", "1D").values()
    assert [(one.scores, one.is_unusual) for one in bare] == [(None, n == 2) for n in range(3)]


def test_a_classifier_on_arrays_without_names():
    X, y = TRAINING[["price", "size"]].to_numpy(), (TRAINING["sold"] > 1).to_numpy()
    model = srff.fit_model(X, y, n_features=32, effort="none")
    found = srff.mmd(srff.fit_reference(X, model=model, **QUICK), X + np.array([0, 1]))
    assert next(iter(found.columns)) == 1 and found.scores is None
    assert found.predictions["probability_True"][1] > found.predictions["probability_True"][0] + 0.1


def test_a_classifiers_scores_are_those_of_its_probabilities():
    old, new = (t.assign(sold=np.where(t["sold"] > 1, "yes", "no")) for t in (TRAINING, LIVE))
    model = srff.fit_model(old.drop(columns="day"), "sold", n_features=32, effort="none")
    found = srff.mmd(srff.fit_reference(old, model=model, **QUICK), new)
    assert found.scores["log_loss"] == pytest.approx(
        log_loss(new["sold"], model.predict_proba(new))
    )


def test_a_model_is_no_reference(model, tmp_path):
    with pytest.raises(SrffError, match=r"is a model.*model=model"):
        srff.mmd(model, LIVE)
    model.rule.save(tmp_path / "rule.npz")
    with pytest.raises(SrffError, match=r"second input: .*rule.npz is a rule"):
        srff.mmd(LIVE, tmp_path / "rule.npz")


def test_a_change_of_exposure_moves_the_predictions():
    rows = TRAINING[["size"]].assign(years=np.exp(TRAINING["noise"] / 4))
    rows["claims"] = np.random.default_rng(0).poisson(rows["years"] * np.exp(rows["size"] / 4))
    model = srff.fit_model(
        rows, "claims", exposure="years", task="counts", n_features=16, effort="none"
    )
    found = srff.mmd(
        srff.fit_reference(rows, model=model, **QUICK), rows.assign(years=rows["years"] * 1.2)
    )
    assert found.columns["years"] > 0.3 > 0.1 > found.columns["size"]


def test_new_years_week_is_usual():
    table = TABLE[["when", "price"]].assign(years=TABLE["year"] - 2021)
    reference = srff.fit_reference(table[: len(OLD)], by="when", every="1W", **QUICK)
    weeks = srff.monitor(reference, table[len(OLD) - 48 :][:200], "when", "1W")
    assert [week.is_unusual for week in weeks.values()] == [False] * 4


def test_the_commands(model, tmp_path):
    import matplotlib

    old, new, saved, plot = (tmp_path / n for n in ("old.csv", "new.csv", "r.npz", "plot.svg"))
    TRAINING.to_csv(old, index=False)
    LIVE.assign(size=LIVE["size"] * np.where(LIVE.index >= 400, 100, 1)).to_csv(new, index=False)
    model.save(tmp_path / "m.npz")
    windows, light = ("--by", "day", "--every", "1D"), ("--n-features", 32, "--effort", "none")
    assert "is a model" in invoke("drift", tmp_path / "m.npz", new)[1]["error"]
    assert invoke("reference", old, saved, *light)[0] == 0
    status, found, _ = invoke("drift", saved, new, *windows, "--fail-unusual")
    assert status == 1 and "make a new reference" in found["error"]
    assert invoke("reference", old, saved, "--model", tmp_path / "m.npz", *windows, *light)[0] == 0
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        status, found, _ = invoke("drift", saved, new, *windows, "--fail-unusual", "--plot", plot)
    assert status == 3 and [one["unusual_columns"] for one in found["windows"]] == [
        [],
        [],
        ["size"],
    ]
    assert found["windows"][2]["scores"]["rmse"] > 2 * found["windows"][0]["scores"]["rmse"]
    assert "The mean prediction" in plot.read_text() and ">rmse<" in plot.read_text()
    assert invoke("drift", saved, old, *windows, "--fail-unusual")[0] == 0
    assert invoke("drift", old, new, *windows, "--fail-unusual", *light)[0] == 3


def test_a_dropped_column_need_not_be_there(tmp_path):
    TRAINING.drop(columns="day").to_csv(old := tmp_path / "old.csv", index=False)
    LIVE.drop(columns=["day", "sold"]).to_csv(new := tmp_path / "new.csv", index=False)
    live = srff.open_input(new, drop=["sold"])
    with pytest.warns(SrffWarning, match="'sold' is dropped"):
        found = srff.mmd(srff.fit_reference(old, **QUICK), live)
    assert found.p_value > 0.05 and "sold" not in found.columns
    assert srff.mmd(srff.open_input(old, drop=["sold"]), live, **QUICK).p_value > 0.05


def test_workers_give_what_threads_give(served, request):
    def outcome():
        windows = srff.monitor(served, dd.from_pandas(LIVE, 4), "day", "1D").values()
        return [(one.columns, one.is_unusual, one.scores["rmse"]) for one in windows]

    on_threads = outcome()
    request.getfixturevalue("client")
    assert outcome() == on_threads
