"""Each kind of column, through `fit_rule(prepare=True)`."""

import datetime
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import srff_dask as srff
from srff_dask import SrffError, SrffWarning
from srff_dask.preprocessing.column import Place
from srff_dask.preprocessing.encoding import READINGS, read_whole
from srff_dask.preprocessing.kinds.categories import ManyCategories
from srff_dask.preprocessing.spellings import iso_moments
from srff_dask.rules.rule import encoding_of
from tests.support import dense_features

pytestmark = pytest.mark.filterwarnings("error::srff_dask.SrffWarning")

N = 400
RNG = np.random.default_rng(0)
NOISE = RNG.normal(size=N)
HOURS = pd.Timestamp("2021-03-01") + pd.to_timedelta(RNG.integers(0, 20_000, N), "h")


def numbers(X, encoding):
    return read_whole(X, encoding)[0]


def prepared(X, **options):
    return srff.fit_rule(X, 16, prepare=True, effort="none", method="rff", **options)


def of_column(values, **options):
    return prepared(pd.DataFrame({"c": values, "x": NOISE[: len(values)]}), **options)


def encoded(rule, values):
    return numbers({"c": values, "x": np.zeros(len(values))}, encoding_of(rule))[:, :-1]


def kind(rule):
    return encoding_of(rule).table()[0][1]


@pytest.mark.parametrize("count", [5, 90])
def test_an_arrow_dictionary_reads_as_its_texts_do(count):
    texts = np.array([f"town {i % count}" if i % 11 else None for i in range(N)], object)
    rule, coded = of_column(texts), pa.array(["unused", *texts]).dictionary_encode()[1:]
    table = pa.table({"c": coded, "x": np.zeros(N)})
    np.testing.assert_array_equal(numbers(table, encoding_of(rule))[:, :-1], encoded(rule, texts))


def test_numbers_are_centred_scaled_clipped_filled_and_marked():
    values = np.where(np.arange(N) % 10 == 0, np.nan, 1000 + 50 * NOISE)
    present = np.sort(values[~np.isnan(values)])
    z = (np.nan_to_num(values, nan=np.median(present)) - np.median(present)) / present.clip(
        present[7], present[-8]
    ).std()
    wanted = np.column_stack([z / np.sqrt(1 + z**2 / 9), np.isnan(values)])
    rule = of_column(values)
    np.testing.assert_allclose(encoded(rule, values), wanted, atol=1e-12)
    frame = pd.DataFrame({"c": values, "x": NOISE})
    expected = dense_features(numbers(frame, encoding_of(rule)), rule)
    np.testing.assert_allclose(rule.transform(frame), expected, atol=1e-12)


def test_every_container_gives_the_same_bits():
    X = RNG.normal(size=(N, 3)) ** 3
    X[::7, 1] = np.nan
    frame = pd.DataFrame(X, columns=list("abc"))
    encoding = encoding_of(prepared(frame))
    others = X, np.asfortranarray(X), pa.table(frame), pl.from_pandas(frame), frame.to_dict("list")
    for other in others:
        np.testing.assert_array_equal(numbers(other, encoding), numbers(frame, encoding))
    assert prepared(dd.from_pandas(frame, 3)) == prepared(pa.table(frame)) == prepared(frame)


def test_a_sentinel_is_pointed_out_and_spoils_nothing():
    with pytest.warns(SrffWarning, match="'c' holds -9999"):
        rule = of_column(np.r_[-9999, NOISE[1:]])
    with_gap = of_column(np.r_[np.nan, NOISE[1:]])
    np.testing.assert_array_equal(encoded(rule, [-9999, 1.0]), encoded(with_gap, [np.nan, 1.0]))
    with pytest.warns(SrffWarning, match="holds 9999"):
        encoded(with_gap, [9999.0])


def test_infinity_is_refused_by_its_row():
    with pytest.raises(SrffError, match="row 1, column 'c' is infinite"):
        encoded(of_column(NOISE), [0, np.inf])


@pytest.mark.parametrize(
    "spell",
    [
        "{:.2f}".format,
        "${:,.2f}".format,
        " {:.2f} %".format,
        lambda v: f"{v:.2f}".replace(".", ","),
    ],
)
def test_numbers_as_text_are_numbers(spell):
    values = (5000 + 1000 * NOISE).round(2)
    texts = [" ", "NA", *map(spell, values[2:])]
    values[:2] = np.nan
    np.testing.assert_array_equal(
        encoded(of_column(texts), texts), encoded(of_column(values), values)
    )


def test_stray_words_are_named_and_another_column_is_refused():
    with pytest.warns(SrffWarning, match="'see note' where a number"):
        rule = of_column(["see note", *map(str, NOISE[1:])])
    with pytest.raises(SrffError, match="not a number"):
        encoded(rule, [f"town {i}" for i in range(20)])


@pytest.mark.parametrize("n_others", [0, 100], ids=["few", "many"])
def test_one_category_stays_one(n_others):
    others = [f"v{i}" for i in range(n_others)]
    rule = of_column((["Ely", "007", "1", "NA", "ab", "AB", *others] * N)[:N])
    assert kind(rule) == ("many categories" if n_others else "categories")
    for spellings in ["Ely", " ely ", "ELY"], ["1", "1.0", 1, 1.0], ["007", " 007"]:
        assert len(np.unique(encoded(rule, spellings), axis=0)) == 1
    assert len(np.unique(encoded(rule, ["ab", "AB", "NA", "new", "Ely"]), axis=0)) == 5


def test_many_categories_take_a_fixed_width_and_stay_apart_in_float32():
    values = [f"PC{i}" for i in RNG.integers(3000, size=20_000)]
    rule = prepared({"c": values, "x": np.arange(20_000) % 7})
    points = encoded(rule, [f"PC{i}" for i in range(6000)])
    assert rule.dim == 3 and len(np.unique(points, axis=0)) == 6000
    np.testing.assert_array_equal(points.astype(np.float32), points)


def test_a_model_reads_many_categories_as_far_apart_as_few():
    cells = np.array([f"PC{i}" for i in range(300)], object)
    column, points = ManyCategories(300), np.empty((300, 32))
    column.write(points, column.read(cells, Place("c", None)), True)
    squares = ((points[:, None] - points) ** 2).sum(axis=2)[np.triu_indices(300, 1)]
    assert squares.min() > 0 and squares.mean() == pytest.approx(2, rel=0.02)


def test_an_instant_is_the_same_in_any_zone_unit_or_spelling():
    zoned = pd.Series(HOURS.tz_localize("UTC"))
    rule, tokyo = of_column(zoned), zoned.dt.tz_convert("Asia/Tokyo")
    assert "trend, day, week, year" in repr(rule)
    for other in (
        tokyo,
        tokyo.dt.as_unit("s"),
        tokyo.astype(str),
        [t.to_pydatetime() for t in tokyo],
    ):
        np.testing.assert_array_equal(encoded(rule, other), encoded(rule, zoned))
    frame = pd.DataFrame({"c": tokyo, "x": NOISE})
    for other in pa.table(frame), pl.from_pandas(frame):
        np.testing.assert_array_equal(rule.transform(other), rule.transform(frame))
    np.testing.assert_allclose(
        encoded(rule, zoned)[:, 1], np.cos(2 * np.pi * HOURS.hour / 24), atol=1e-9
    )
    with pytest.warns(SrffWarning, match="no time zone"):
        encoded(rule, HOURS.to_numpy())


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M",
        "%d/%m/%Y %H:%M",
        "%m/%d/%y %I:%M %p",
        "%d.%m.%Y %H:%M:%S",
        "%a, %d %b %Y %H:%M",
    ],
)
def test_times_as_text(form):
    texts = list(HOURS.strftime(form))
    wanted = encoded(of_column(HOURS), HOURS.to_numpy())
    np.testing.assert_array_equal(encoded(of_column(texts), texts), wanted)


def test_only_the_cycles_that_the_data_spans():
    days = [datetime.date(2020, 1, 1) + datetime.timedelta(i % 60) for i in range(N)]
    assert repr(of_column(days)).splitlines()[2].endswith("trend, week")


def test_the_order_of_day_and_month():
    with pytest.warns(SrffWarning, match="whether the day or the month"):
        of_column(["01/02/2020", "03/04/2020", "05/06/2021"])
    with pytest.raises(SrffError, match="day first in '13/02/2020' and the month first"):
        of_column(["13/02/2020", "02/14/2020"])
    with pytest.raises(SrffError, match="row 1, column 'c' holds '02/14/2020'"):
        encoded(of_column(["13/02/2020", "01/02/2020"]), ["01/02/2020", "02/14/2020"])


def test_durations_are_their_seconds():
    seconds = RNG.integers(-1000, 300_000, N)
    lengths = pd.Series(pd.to_timedelta(seconds, "s"))
    wanted = encoded(of_column(seconds), seconds)
    for values in lengths, lengths.astype(str), list(lengths.dt.to_pytimedelta()):
        rule = of_column(values)
        assert kind(rule) == "durations"
        np.testing.assert_allclose(encoded(rule, values), wanted)


@pytest.mark.parametrize(
    ("name", "values", "reason"),
    [
        ("code", [f"C-{i}" for i in range(N)], "an id"),
        ("customer_id", np.arange(N) * 7, "an id"),
        ("note", [f"the parcel came {i} hours late" for i in range(N)], "free text"),
        ("blank", [None] * N, "empty"),
        ("tags", [["a"]] * N, "lists or records"),
    ],
)
def test_what_is_left_out_is_named_and_need_not_come_again(name, values, reason):
    frame = pd.DataFrame({name: values, "x": NOISE})
    with pytest.warns(SrffWarning, match=rf"left out '{name}' \({reason}\)"):
        rule = prepared(frame)
    np.testing.assert_array_equal(rule.transform(frame), rule.transform(frame[["x"]]))
    with pytest.raises(SrffError, match="no column is left"):
        prepared(frame[[name]])


def test_a_nameless_input_loses_the_same_column_every_time():
    X = np.column_stack([NOISE, np.full(N, np.nan), NOISE**2])
    with pytest.warns(SrffWarning, match="left out '1'"):
        rule = prepared(X)
    np.testing.assert_array_equal(rule.transform(X), rule.transform(X[:, [0, 2]]))


def test_a_prepared_rule_is_format_3_and_survives_saving(tmp_path):
    frame = pd.DataFrame(
        {"t": HOURS, "k": np.where(NOISE > 0, "a", None), "v": list(RNG.normal(size=(N, 3)))}
    )
    rule = prepared(frame)
    rule.save(tmp_path / "rule")
    assert '"format_version": 3' in str(np.load(tmp_path / "rule")["metadata"])
    for other in srff.load_rule(tmp_path / "rule"), pickle.loads(pickle.dumps(rule)):
        assert other == rule and repr(other) == repr(rule)
        np.testing.assert_array_equal(other.transform(frame), rule.transform(frame))


def test_without_prepare_one_error_names_every_column():
    frame = pd.DataFrame({"town": "a", "sold": HOURS, "age": np.r_[np.nan, NOISE[1:]], "x": NOISE})
    with pytest.raises(SrffError, match=r"'town'.*'sold'.*missing values in 'age'.*prepare=True"):
        srff.fit_rule(frame)
    with pytest.raises(SrffError, match=r"'age' is NaN.*prepare=True.*missing values in 'z'"):
        srff.fit_rule(frame[["age", "x"]].assign(z=np.r_[NOISE[1:], np.nan]))


def test_a_column_that_dominates_is_named():
    frame = pd.DataFrame({"salary": 15_000 * NOISE, "age": 10 * NOISE[::-1]})
    with pytest.warns(SrffWarning, match="'salary' alone"):
        srff.fit_rule(frame, 16, effort="none")
    srff.fit_rule(frame, 16, effort="none", standardize=True)


def test_a_debit_in_brackets_is_negative():
    values = np.arange(-20, 20) * 111.5
    texts = [f"({-value:,.2f})" if value < 0 else f"{value:,.2f}" for value in values]
    rule = srff.fit_rule({"x": texts}, 16, prepare=True, effort="none")
    np.testing.assert_array_equal(rule.transform({"x": texts}), rule.transform({"x": values}))


def test_dates_that_may_start_with_a_short_year_are_told_of():
    days = pd.date_range("2022-01-01", periods=90).strftime("%y-%m-%d")
    with pytest.warns(srff.SrffWarning, match="four digits"):
        srff.fit_rule({"day": days}, 16, prepare=True, effort="none")


def test_a_row_of_totals_in_a_frame_is_told_of():
    table = pd.DataFrame(np.random.default_rng(0).uniform(size=(50, 2)))
    table.loc[50] = table.sum()
    with pytest.warns(srff.SrffWarning, match="row of totals"):
        srff.fit_rule(table, 16, prepare=True, effort="none")


@pytest.mark.parametrize(
    "form", ["%F", "%FT%H:%M", "%FT%TZ", "%F %T.%f-05:30", "%F %T.%f789+01:00"]
)
def test_iso_times_read_at_one_go_are_those_of_the_standard_library(form):
    times = pd.Timestamp("1800-01-01") + pd.to_timedelta(RNG.integers(9 * 10**15, size=N), "us")
    texts = list(times.strftime(form))
    parsed = map(datetime.datetime.fromisoformat, texts)
    expected = [time.replace(tzinfo=time.tzinfo or datetime.UTC).timestamp() for time in parsed]
    found = iso_moments([*texts, None, "2020-1-1", texts[0] + "x"])[:, 0]
    np.testing.assert_array_equal(found, [*expected, np.nan, np.nan, np.nan])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("names", ["ab", "abctvm"])
def test_the_numbers_of_any_rows_of_readings_are_the_encoded_ones(names, dtype):
    columns = NOISE, NOISE**3, np.where(NOISE > 0, "x", "y"), HOURS, list(np.c_[NOISE, -NOISE])
    frame = pd.DataFrame(dict(zip("abctv", columns, strict=True)), index=range(N))
    frame = frame.assign(m=[f"m{i % 100}" for i in range(N)])[list(names)]
    encoding = encoding_of(prepared(frame))
    later = frame.mask(RNG.random(frame.shape) < 0.1)
    readings = encoding.in_form(READINGS).encode(later, np.dtype(np.float64))
    expected = encoding.encode(later, np.dtype(dtype))
    for rows in slice(None), slice(7, 8), slice(100, 300), slice(0):
        for layout in readings[rows], np.ascontiguousarray(readings[rows]):
            np.testing.assert_array_equal(encoding.numbers(layout, dtype), expected[rows])
