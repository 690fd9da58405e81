"""Stated types, missing values and zones, and the warnings of the guesses that they settle."""

import pickle
import re
import shlex
import warnings
from contextlib import nullcontext

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.base import clone

import srff_dask as srff
from srff_dask import SrffError, SrffWarning
from srff_dask import sklearn as estimators
from srff_dask.cli.options import missing_values, stated_types
from srff_dask.preprocessing.spellings import from_local, utc_offsets
from srff_dask.rules.rule import to_record
from tests.preprocessing.test_kinds import HOURS, NOISE, N, encoded, kind, of_column, prepared
from tests.support import invoke

pytestmark = pytest.mark.filterwarnings("error::srff_dask.SrffWarning")

RNG = np.random.default_rng(1)
DAYS = HOURS.normalize()
BIRTHS = pd.Timestamp("1940-01-01") + pd.to_timedelta(RNG.integers(0, 60 * 365, N), "D")
HUMIDITY = np.where(np.arange(N) % 25 == 0, -200, RNG.uniform(0.2, 2, N))


def numbers_of(values, **options):
    return encoded(of_column(values, **options), values)


def version(rule):
    return to_record(rule)[0]["format_version"]


@pytest.mark.parametrize(
    ("values", "stated", "expected"),
    [
        (np.arange(N) % 5 * 1000, "category", "categories"),
        ([f"{i % 50:03}" for i in range(N)], "number", "numbers"),
        (pd.Categorical(np.arange(N) % 5), "number", "numbers"),
        (DAYS[:40].strftime("%Y-%m-%d"), "category", "categories"),
        ([f"{i % 20}:{i % 60:02}" for i in range(N)], "duration", "durations"),
    ],
)
def test_a_stated_type_overrules_the_guess(values, stated, expected):
    assert kind(of_column(values, types={"c": stated})) == expected != kind(of_column(values))


def test_stated_text_is_fitted_alike_from_any_frame():
    frame = pd.DataFrame({"c": RNG.choice(["very late", "on time", "late", "a bit late"], N)})
    one, other = (prepared(own, types={"c": "text"}) for own in (frame, pl.from_pandas(frame)))
    assert one.encoding == other.encoding and kind(one) == "text"


def test_a_stated_number_is_no_id():
    frame = pd.DataFrame({"row_id": np.arange(N), "x": NOISE})
    assert prepared(frame, types={"row_id": "number"}).dim == 2


@pytest.mark.parametrize(
    ("values", "stated"),
    [
        (HOURS.strftime("%Y|%j|%H"), "%Y|%j|%H"),
        (HOURS.strftime("%y%m%d%H").astype(int), "%y%m%d%H"),
        ((HOURS - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D"), "excel"),
        (((HOURS - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D")).astype(str), "excel"),
        (HOURS.as_unit("s").astype(int), "unix"),
        (HOURS.as_unit("ns").astype(int), "unix-ns"),
        (HOURS, "%d/%m/%Y"),
    ],
)
def test_stated_times_give_the_numbers_of_typed_ones(values, stated):
    rule = of_column(values, types={"c": stated})
    np.testing.assert_allclose(encoded(rule, values), numbers_of(HOURS), atol=1e-12)
    assert version(rule) == 4


@pytest.mark.parametrize(
    ("values", "form", "meant"),
    [
        (["01/02/2020", "03/04/2020", "05/06/2021"], "%d/%m/%Y", None),
        (pd.date_range("2022-01-01", periods=90).strftime("%y-%m-%d"), "%y-%m-%d", None),
        (BIRTHS.strftime("%d/%m/%y"), "%d/%m/%y from 1940", BIRTHS),
        (BIRTHS.strftime("%d-%b-%y %H:%M"), "%d-%b-%y %H:%M from 1940", BIRTHS),
        (np.r_[-9999, NOISE[1:]], None, None),
        (["see note", *map(str, NOISE[1:])], None, None),
        (HUMIDITY, None, np.where(HUMIDITY < 0, np.nan, HUMIDITY)),
        (["9999-12-31", *DAYS[1:].strftime("%Y-%m-%d")], None, None),
    ],
)
def test_the_flag_that_a_warning_names_settles_it(values, form, meant):
    with pytest.warns(SrffWarning) as caught:
        of_column(values)
    flag, *words = shlex.split(re.search(r"\(('?--.*?)\)", str(caught[0].message))[1])
    if form is None:
        options = {"na_values": missing_values(None, None, [flag.removeprefix("--na-values=")])}
    else:
        options = {"types": stated_types(None, None, words)}
        assert options["types"] == {"c": form}
    found = numbers_of(values, **options)
    if meant is not None:
        np.testing.assert_array_equal(found, numbers_of(meant))


def test_times_that_are_counted_in_another_unit_than_the_stated_one_are_refused():
    counts = HOURS.as_unit("ms").astype(int)
    for values in counts, counts.astype(str):
        with pytest.raises(SrffError, match="not a time in the form unix"):
            of_column(values, types={"c": "unix"})


def test_numbers_stated_as_times_are_read_by_their_size():
    for values in (DAYS - pd.Timestamp("1899-12-30")).days, DAYS.strftime("%Y%m%d").astype(int):
        with pytest.warns(SrffWarning, match="c=(excel|%Y%m%d)"):
            found = numbers_of(values, types={"c": "time"})
        np.testing.assert_array_equal(found, numbers_of(DAYS))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"types": {"cc": "number"}}, "lacks 'cc'.*did you mean 'c'"),
        ({"types": {"c": "integer"}}, "must be one of number, category"),
        ({"types": ["c"]}, "must map columns"),
        ({"types": {"c": "%Q"}}, "no format of times"),
        ({"types": {"c": "number"}}, "'c' is stated as 'number', but holds '0"),
        ({"types": {"c": "%m/%d/%Y"}}, "'c' is stated as '%m/%d/%Y', but holds"),
        ({"types": {"c": "time"}, "categorical": ["c"]}, "leave out one"),
        ({"na_values": {"nowhere": [1]}}, "lacks 'nowhere'"),
        ({"na_values": [[1]]}, "must list values"),
        ({"timezone": "Europe/Atlantis"}, "must name a zone"),
    ],
)
def test_a_wrong_statement_is_refused(options, message):
    with pytest.raises(SrffError, match=message):
        of_column(DAYS.sort_values().strftime("%d/%m/%Y"), **options)


@pytest.mark.parametrize(
    ("values", "code"),
    [
        (NOISE, -200),
        (NOISE.astype(np.float32), -99.9),
        (np.arange(N), "-1"),
        (NOISE.astype(str).astype(object), "unknown"),
        (np.array(["a", "b"] * (N // 2), object), "-200.0"),
        (HOURS.to_numpy(), np.datetime64("2000-01-01")),
    ],
)
def test_stated_missing_values_are_read_like_empty_cells(values, code, tmp_path):
    coded, is_missing = values.copy(), np.arange(N) % 3 == 0
    coded[is_missing] = code
    expected = numbers_of(pd.Series(values).mask(is_missing))
    rule = of_column(coded, na_values=[code])
    rule.save(tmp_path / "rule")
    for own in rule, srff.load_rule(tmp_path / "rule"), pickle.loads(pickle.dumps(rule)):
        np.testing.assert_allclose(encoded(own, coded), expected, atol=1e-6)
        assert own == rule and version(own) == 4


def test_missing_values_of_one_column_leave_the_others_alone():
    frame = pd.DataFrame({"a": [0, 1, 2, 3], "b": [0, 1, 2, 3], "c": ["007", "7", "x", "x"]})
    rule = prepared(frame, na_values={"A": [0], "c": [7]})
    assert rule.encoding.names == ("a", "a is missing", "b", "c=007", "c=x", "c is missing")


def test_statements_without_prepare():
    frame = pd.DataFrame({"a": [1.0, -200, 3, 5], "zip": [10, 20, -200, 10]})
    options = {"types": {"zip": "category"}, "na_values": [-200], "effort": "none"}
    rule = srff.fit_rule(frame, 16, missing="mean", **options)
    by_hand = np.array([[1.0, 1, 0], [3, 0, 1], [3, 0, 0], [5, 1, 0]])
    np.testing.assert_allclose(rule.transform(frame), rule.transform(by_hand))
    with pytest.raises(SrffError, match="missing"):
        srff.fit_rule(frame, 16, **options)
    with pytest.raises(SrffError, match=r"'a' is stated as 'excel'.*prepare=True"):
        srff.fit_rule(frame, 16, types={"a": "excel"})


@pytest.mark.parametrize(
    "values",
    [
        RNG.lognormal(0, 2, N),
        np.where(NOISE > 0, 0, 1000 + 10 * NOISE),
        RNG.integers(-1, 40, N),
        NOISE.clip(-1, 1),
        np.where(NOISE > 1, -200, NOISE > 0),
        pd.date_range("1960-01-01", "1980-01-01", periods=N).normalize().insert(0, "1970-01-01"),
        DAYS.strftime("%d/%m/%y"),
    ],
)
def test_no_code_is_seen_where_there_is_none(values):
    rule = of_column(values[:N])
    assert not rule.encoding.filled and version(rule) == 3


@pytest.mark.parametrize("placeholder", ["9999-12-31T23:59:59", "0001-01-01", "1900-01-01"])
def test_a_placeholder_date_is_missing(placeholder):
    times = HOURS.to_numpy().astype("datetime64[s]")
    is_open = np.arange(N) % 10 == 0
    expected = numbers_of(np.where(is_open, np.datetime64("NaT"), times))
    times[is_open] = placeholder
    for values in times, times.astype(str):
        with pytest.warns(SrffWarning, match=f"holds '{placeholder[:10]}'"):
            np.testing.assert_array_equal(numbers_of(values), expected)


def test_a_placeholder_that_comes_later_is_named_and_a_date_of_zeros_is_missing():
    texts = list(DAYS.strftime("%Y-%m-%d"))
    with pytest.warns(SrffWarning, match="holds 9999-12-31.*--na-values=c=9999-12-31"):
        encoded(of_column(texts), ["2022-01-01", "9999-12-31"])
    zeros, empty = ([code] * 100 + texts[100:] for code in ("0000-00-00", None))
    np.testing.assert_array_equal(numbers_of(zeros), numbers_of(empty))


def test_years_of_two_digits_stay_in_one_run():
    with pytest.warns(SrffWarning, match="read as 1940 to 1999"):
        found = numbers_of(BIRTHS.strftime("%d/%m/%y"))
    np.testing.assert_array_equal(found, numbers_of(BIRTHS))
    early = BIRTHS[BIRTHS.year < 1968]
    with pytest.warns(SrffWarning, match="read as 2040 to 2067"):
        of_column(early.strftime("%d/%m/%y"))


@pytest.mark.parametrize("zone", ["America/New_York", "Australia/Lord_Howe", "Africa/Casablanca"])
def test_offsets_from_utc_are_those_of_pandas(zone):
    utc = pd.date_range("2018-01-01", "2020-01-01", freq="30min", tz="UTC", unit="s")
    seconds, local = utc.astype(int), utc.tz_convert(zone).tz_localize(None).astype(int)
    np.testing.assert_array_equal(utc_offsets(np.array(seconds, float), zone), local - seconds)
    once = ~local.duplicated(keep=False)
    np.testing.assert_array_equal(from_local(np.array(local[once], float), zone), seconds[once])


def test_the_daily_cycle_follows_the_local_clock():
    zoned = pd.Series(HOURS[HOURS.hour > 8].tz_localize("UTC").tz_convert("America/New_York"))
    hours, stated = zoned.dt.hour.to_numpy(), {"timezone": "America/New_York"}
    rules = [of_column(zoned), of_column(zoned.dt.tz_convert("UTC"), **stated)]
    rules += [
        of_column(zoned.dt.tz_localize(None), **stated),
        of_column(zoned.astype(str), **stated),
    ]
    expected = encoded(rules[0], zoned)
    np.testing.assert_allclose(expected[:, 1], np.cos(2 * np.pi * hours / 24), atol=1e-9)
    for rule in rules:
        np.testing.assert_array_equal(encoded(rule, zoned.dt.tz_convert("Asia/Tokyo")), expected)
        is_guessed = rule is rules[0]
        with pytest.warns(SrffWarning, match="count as America") if is_guessed else nullcontext():
            np.testing.assert_array_equal(encoded(rule, zoned.dt.tz_localize(None)), expected)
    frame = pd.DataFrame({"c": zoned, "x": NOISE[: len(zoned)]})
    for other in pa.table(frame), pl.from_pandas(frame):
        assert prepared(other).encoding == rules[0].encoding
    with pytest.warns(SrffWarning, match="follows UTC.*--timezone"):
        of_column(zoned.astype(str))


@pytest.mark.parametrize(("zone", "followed"), [("CET", "CET"), ("GB", "GB"), ("Etc/UTC", None)])
def test_a_column_brings_its_own_zone_even_from_a_winter(zone, followed):
    winter = pd.date_range("2024-01-01", periods=100, freq="5h", tz=zone)
    assert of_column(winter).encoding.fitted[0].zone == followed


def test_long_ids_and_codes_stay_apart():
    ids = 1_700_000_000_000_000_001 + np.arange(N) % 3
    codes = np.array(["250.1", "250.10", "01", "1"] * (N // 4), object)
    for values, options in (ids, {}), (ids.astype(str), {}), (codes, {"types": {"c": "category"}}):
        assert len(np.unique(numbers_of(values, **options), axis=0)) == len(set(values))
    assert kind(of_column(HOURS.as_unit("ns").astype(int))) == "numbers"


def test_a_column_that_is_constant_only_in_the_sample_counts(monkeypatch):
    flag = np.zeros(250_000, np.int8)
    flag[100_001:100_011] = 1
    table = {"c": flag, "x": np.arange(len(flag)) % 7, "year": np.full(len(flag), 2024)}
    rule = prepared(table)
    assert [column.is_constant for column in rule.encoding.fitted] == [False, False, True]
    monkeypatch.setattr("srff_dask.dataset.encoding._MOST_ROWS_CHECKED", 1000)
    with pytest.warns(SrffWarning, match="'c', 'year' had one value"):
        prepared(table)


def test_a_constant_date_is_said_to_have_no_effect():
    rule = of_column(["2026-12-02"] * 50)
    assert rule.encoding.table()[0][2] == "always 2026-12-02, so its value has no effect"
    assert np.array_equal(*encoded(rule, ["2026-12-02", "2027-03-09"]))


def test_a_command_takes_statements_and_checks_them_on_a_rerun(tmp_path):
    days = (DAYS - pd.Timestamp("1899-12-30")).days
    table = pd.DataFrame({"zip": ["01", "1"] * (N // 2), "day": days, "wet": HUMIDITY.round(3)})
    table.to_csv(tmp_path / "in.csv", index=False)
    command = "featurize", tmp_path / "in.csv", tmp_path / "z", "--prepare", "--effort", "none"
    flags = "--type", "zip=category", "--type", "day=excel", "--na-values=-200", "--timezone", "CET"
    assert invoke(*command, "--n-features", 16, *flags)[0] == 0
    options = {"types": {"zip": "category", "day": "excel"}, "na_values": [-200], "timezone": "CET"}
    rule = srff.load_rule(tmp_path / "z")
    assert rule.encoding == prepared(table, **options).encoding
    np.testing.assert_allclose(srff.open_features(tmp_path / "z"), rule.transform(table), atol=1e-9)
    with warnings.catch_warnings(action="ignore"):
        assert invoke(*command)[0] == invoke(*command, *flags)[0] == 0
        for other in ["--type", "zip=number"], ["--na-values=-1"], ["--timezone", "UTC"]:
            status, said, _ = invoke(*command, *other)
            assert status == 1 and "was made with" in str(said)


def test_a_model_takes_statements_of_its_features_and_its_target():
    table = pd.DataFrame({"zip": np.arange(N) % 4, "wet": HUMIDITY, "y": HUMIDITY[::-1]})
    options = {"types": {"zip": "category"}, "na_values": [-200]}
    with pytest.warns(SrffWarning, match="16 of 400 rows have no target"):
        model = srff.fit_model(table, "y", 16, effort="none", **options)
    assert [row[1] for row in model.rule.encoding.table()] == ["categories", "numbers"]
    assert model.rule.settings["types"] == options["types"] and model.predict(table).min() > 0
    np.testing.assert_array_equal(model.predict(table), model.predict(table.replace(-200, np.nan)))


@pytest.mark.parametrize(
    "name", ["SphericalRadialFeatures", "FourierPCA", "FourierRidge", "FourierRegressor"]
)
def test_an_estimator_takes_statements(name):
    options = {"types": {"zip": "category"}, "na_values": {"wet": [-200]}, "timezone": "CET"}
    more = {} if name == "FourierRegressor" else {"prepare": True, "gamma": "scale"}
    more |= {"n_features": 16} if name == "FourierPCA" else {}
    estimator = clone(getattr(estimators, name)(n_components=4, effort="none", **options, **more))
    rule = estimator.fit(pd.DataFrame({"zip": np.arange(N) % 4, "wet": HUMIDITY}), NOISE).rule_
    assert rule.encoding.categories == {0: ("0", "1", "2", "3")} and rule.encoding.filled == (
        "wet",
    )
    assert rule.settings["timezone"] == "CET"


def test_the_default_gamma_is_warned_of_where_prepared_rows_would_all_be_unlike():
    X, options = RNG.normal(size=(N, 15)), {"n_components": 16, "effort": "none", "prepare": True}
    with pytest.warns(SrffWarning, match='give gamma="scale"'):
        estimators.SphericalRadialFeatures(**options).fit(X)
    estimators.SphericalRadialFeatures(**options).fit(X[:, :2])
    estimators.SphericalRadialFeatures(**options, gamma="scale").fit(X)


def test_missing_values_of_all_columns_leave_other_codes_as_numbers_but_named():
    values = np.r_[9999, HUMIDITY[1:]]
    with pytest.warns(SrffWarning, match="holds 9999"):
        assert not numbers_of(values, na_values=[-200])[0, 1]
    ends = np.r_[np.datetime64("9999-12-31T23:59:59"), HOURS.to_numpy("datetime64[s]")[1:]]
    with pytest.warns(SrffWarning, match="holds '9999-12-31'"):
        guessed = numbers_of(ends, na_values=[-200])
    for values in ends, ends.astype(str):
        np.testing.assert_array_equal(numbers_of(values, na_values={"c": "9999-12-31"}), guessed)


def test_amounts_in_a_csv_are_numbers_with_its_stated_decimal_mark(tmp_path):
    prices = RNG.integers(500, 3000, 50)
    (tmp_path / "a.csv").write_text(
        "c;x\n" + "".join(f"{p:_} €;0,5\n" for p in prices).replace("_", ".")
    )
    rule = prepared(srff.open_input(tmp_path / "a.csv", decimal=","))
    assert rule.encoding.fitted[0].centre == np.median(prices)


def german_file(path, prices, form):
    rows = (f"{form.format(price)};{i / 7:.2f}\n" for i, price in enumerate(prices))
    path.write_text("c;x\n" + "".join(rows).replace(".", ","))
    return path


def features_of(table, rule):
    return srff.featurize(table, rule).compute()


@pytest.mark.parametrize("decimal", [",", None])
def test_numbers_that_later_get_a_currency_sign_are_not_misread_silently(tmp_path, decimal):
    prices = RNG.integers(1500, 2200, 50) / 1000
    rule = prepared(german_file(tmp_path / "plain.csv", prices, "{:.3f}"))
    signed = german_file(tmp_path / "signed.csv", prices, "{:.3f} €")
    with pytest.warns(
        SrffWarning, match=r"'c' holds text such as '.,... €', which is read as \d{4}"
    ):
        features_of(srff.open_input(signed, delimiter=";", decimal=decimal), rule)


def test_points_that_may_group_thousands_get_a_warning_until_the_mark_is_stated(tmp_path):
    rows = (f"{price:_} €;0,5\n".replace("_", ".") for price in range(500, 9000, 100))
    (tmp_path / "a.csv").write_text("c;x\n" + "".join(rows))
    with pytest.warns(SrffWarning, match="'1.000 €', which is read as 1, .* --decimal ,"):
        prepared(tmp_path / "a.csv")
    assert (
        prepared(srff.open_input(tmp_path / "a.csv", decimal=",")).encoding.fitted[0].centre == 4700
    )


def test_a_stated_mark_holds_where_only_some_files_have_a_currency_sign(tmp_path):
    prices = np.arange(1400, 1461) / 1000
    german_file(tmp_path / "a.csv", prices, "{:.3f}")
    german_file(tmp_path / "b.csv", prices, "{:.3f} €")
    rule = prepared(srff.open_input(tmp_path, delimiter=";", decimal=","))
    assert rule.encoding.fitted[0].centre == pytest.approx(1.43)


def test_one_mistyped_amount_changes_no_other_row(tmp_path):
    table = pd.DataFrame({"c": [f"1,{a} €" for a in range(400, 420)] * 3 + ["1,5 €"], "x": 0.25})
    table.to_csv(tmp_path / "a.csv", index=False)
    table.replace("1,5 €", "1.5 €").to_csv(tmp_path / "b.csv", index=False)
    with warnings.catch_warnings(action="ignore", category=SrffWarning):
        rule = prepared(tmp_path / "a.csv")
        found = [features_of(tmp_path / name, rule)[:60] for name in ("a.csv", "b.csv")]
    np.testing.assert_array_equal(*found)


@pytest.mark.parametrize("zone", ["America/Los_Angeles", "Europe/Berlin"])
def test_a_missing_date_is_one_day_of_its_columns_own_clock(zone):
    times = pd.date_range("2024-01-01", periods=240, freq="h", tz=zone)
    rule = of_column(times, na_values={"c": ["2024-01-05"]})
    assert rule.encoding.fitted[0].gap_share * 240 == pytest.approx(24)


def test_dates_of_digits_are_read_from_a_file_that_pandas_wrote_with_a_missing_one(tmp_path):
    table = pd.DataFrame({"c": [None if i % 9 == 5 else 20240101 + i % 28 for i in range(120)]})
    table.assign(x=NOISE[:120]).to_csv(tmp_path / "a.csv", index=False)
    rule = prepared(tmp_path / "a.csv", types={"c": "%Y%m%d"})
    assert rule.encoding == prepared(table.assign(x=NOISE[:120]), types={"c": "%Y%m%d"}).encoding


@pytest.mark.parametrize("decimal", [",", None])
def test_dollars_keep_the_point_that_they_show_in_a_file_of_decimal_commas(tmp_path, decimal):
    table = pd.DataFrame({"c": RNG.integers(2000, 9000, 50) / 2, "x": np.arange(50) + 0.5})
    rows = (f"${c:,};{x:.0f},25\n".replace(".0;", ";") for c, x in table.to_numpy())
    (tmp_path / "a.csv").write_text("c;x\n" + "".join(rows))
    file = srff.open_input(tmp_path / "a.csv", delimiter=";", decimal=decimal)
    table["x"] = table["x"].round() + 0.25
    rule = prepared(table)
    np.testing.assert_allclose(features_of(file, rule), rule.transform(table), atol=1e-12)


@pytest.mark.parametrize("has_vectors", [True, False])
def test_stated_missing_values_hold_for_a_vector_and_for_its_items_as_columns(has_vectors):
    items = RNG.normal(size=(60, 3))
    items[::7, 1] = -200
    forms = [pd.DataFrame({"v": list(items)}), items]
    fitted, other = forms if has_vectors else forms[::-1]
    rule = srff.fit_rule(fitted, 16, na_values=[-200], missing="mean", effort="none")
    imputed = np.where(items == -200, items[items[:, 1] > -200, 1].mean(), items)
    for table in fitted, other:
        np.testing.assert_allclose(rule.transform(table), rule.transform(imputed), atol=1e-12)
        np.testing.assert_allclose(features_of(table, rule), rule.transform(imputed), atol=1e-12)


def test_many_codes_stay_apart_beyond_the_sample():
    codes = ["250.1", "250.10", *(f"{i}.5" for i in range(98))] * 4
    rule = of_column(codes, types={"c": "category"})
    assert len(np.unique(encoded(rule, ["401.9", "401.90", "7", "07"]), axis=0)) == 4


@pytest.mark.parametrize(
    ("usual", "cell", "code", "types"),
    [
        ([f"{i},5" for i in range(90)], "-200,0", -200, None),
        ([f"${i}.50" for i in range(90)], "-$9,999", -9999, None),
        (DAYS[::3].strftime("%d/%m/%Y"), "31/12/9999", "9999-12-31", None),
        (np.arange(45000.0, 45090), 2958465, "9999-12-31", {"c": "excel"}),
        (np.arange(1.0, 90), 1e-30, 1e-30, None),
        (np.arange(1.0, 90), -1e300, -1e300, None),
    ],
)
def test_a_stated_missing_value_is_found_however_it_is_spelled(usual, cell, code, types):
    options = {"na_values": {"c": [code]}, "types": types}
    expected = numbers_of([*usual, *[None] * 9], **options)
    np.testing.assert_array_equal(numbers_of([*usual, *[cell] * 9], **options), expected)


@pytest.mark.parametrize("form", ["%H%M", "%H%M%S", "%d%m%Y", "%m%d%y"])
def test_times_in_digits_may_have_lost_their_leading_zeros(form):
    texts = pd.date_range("2020-01-01", periods=N, freq="1471min").strftime(form)
    rule = of_column(texts, types={"c": form})
    np.testing.assert_array_equal(encoded(rule, list(map(int, texts))), encoded(rule, texts))


@pytest.mark.parametrize("count", [5, 90])
def test_integer_codes_stay_apart_beyond_28_digits(count):
    codes = [10**30 + i % count for i in range(N)]
    assert len(np.unique(numbers_of(codes, types={"c": "category"}), axis=0)) == count


def test_stated_text_of_invisible_characters_is_empty():
    with pytest.warns(SrffWarning, match=r"left out 'c' \(empty\)"):
        of_column(["\u200b", "\ufeff"] * 20, types={"c": "text"})
