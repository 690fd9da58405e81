import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import srff_dask as srff
from srff_dask import SrffError, SrffWarning
from tests.io.containers.entries import ENTRIES, LABELLED, assert_features
from tests.support import normal_rows

X = normal_rows(40, 3) * [1, 2, 3]
FRAME = pd.DataFrame(X, columns=list("abc"))
LABELS = {
    "years": [2019, 2020, 2021],
    "two levels": [("a", "mean"), ("a", "max"), ("b", "mean")],
    "mixed": ["age", 0, 1],
    "wavelengths": [450.0, 450.5, 451.0],
    "dates": pd.date_range("2020-01-01", periods=3),
    "numbering": range(3),
    "numbers out of order": [1, 2, 0],
}


def fitted(data):
    return srff.fit_rule(data, 16, sigma=3.0, method="rff")


@pytest.mark.parametrize("kind", LABELLED)
def test_names_are_kept_and_matched_in_every_container(kind):
    wrap = LABELLED[kind]
    rule = fitted(wrap(FRAME))
    assert rule.columns == ("a", "b", "c") and rule == fitted(FRAME)
    assert_features(wrap(FRAME.assign(other=1.0)[["c", "other", "a", "b"]]), rule, X)
    assert_features(wrap(FRAME.rename(columns=str.upper)[["B", "C", "A"]]), rule, X)
    for entry in ENTRIES.values():
        with pytest.raises(SrffError, match="lacks 'b'"):
            entry(wrap(FRAME.rename(columns={"b": "d"})), rule)


@pytest.mark.parametrize("labels", LABELS)
@pytest.mark.parametrize("kind", ["pandas", "dask", "xarray"])
def test_labels_of_any_type_are_matched(labels, kind, tmp_path):
    frame, wrap = pd.DataFrame(X, columns=pd.Index(LABELS[labels])), LABELLED[kind]
    fitted(wrap(frame)).save(tmp_path / "rule.npz")
    rule = srff.load_rule(tmp_path / "rule.npz")
    for order in ([2, 0, 1], [1, 2, 0]):
        assert_features(wrap(frame.iloc[:, order]), rule, X)


def test_a_list_of_labelled_rows_is_matched():
    assert_features([row for _, row in FRAME[list("cab")].iterrows()], fitted(FRAME), X)


def test_other_years_are_not_the_same_columns():
    rule = fitted(pd.DataFrame(X, columns=LABELS["years"]))
    assert_features(pd.DataFrame(X[:, ::-1], columns=["2021", "2020.0", "2019"]), rule, X)
    with pytest.raises(SrffError, match="lacks '2019'"):
        rule.transform(pd.DataFrame(X, columns=[2020, 2021, 2022]))


def test_a_side_without_labels_goes_by_position():
    assert fitted(pd.DataFrame(X)) == fitted(X) and fitted(pd.DataFrame(X)).columns is None
    assert_features(pd.DataFrame(X), fitted(FRAME), X)
    assert_features(FRAME, fitted(pd.DataFrame(X)), X)
    assert_features(pd.DataFrame(X, columns=[2, 0, 1]), fitted(X), X)


def test_letter_case_is_passed_over_only_where_that_is_not_ambiguous():
    rule = fitted(FRAME.set_axis(["ab", "t", "T"], axis=1))
    assert_features(FRAME.set_axis(["AB", "t", "T"], axis=1).iloc[:, ::-1], rule, X)
    with pytest.raises(SrffError, match="several columns named 'AB', 'Ab'"):
        rule.transform(FRAME.set_axis(["AB", "t", "T"], axis=1).assign(Ab=0))
    with pytest.raises(SrffError, match="lacks 'T'"):
        rule.transform(FRAME.set_axis(["ab", "t", "u"], axis=1))
    with pytest.raises(SrffError, match="could be 'ab' or 'AB'"):
        fitted(FRAME.set_axis(["ab", "AB", "c"], axis=1)).transform(FRAME.assign(Ab=0))


def test_repeated_names_are_read_only_as_they_lie():
    frame = FRAME.set_axis(["a", "a", "b"], axis=1)
    assert_features(frame, rule := fitted(frame), X)
    with pytest.raises(SrffError, match="several columns named 'a'"):
        rule.transform(frame.iloc[:, ::-1])


def test_each_partition_is_matched_by_its_own_labels(tmp_path):
    FRAME[:20].to_csv(tmp_path / "day0.csv", index=False)
    FRAME[20:][list("cab")].to_csv(tmp_path / "day1.csv", index=False)
    frame = dd.read_csv(tmp_path / "day*.csv")
    assert_features(frame, fitted(FRAME), X)
    assert_features(frame, fitted(X), X)
    assert_features(frame, fitted(FRAME[["c", "a"]]), X[:, [2, 0]])


def test_a_partition_that_lacks_a_column_is_refused():
    pieces = FRAME, FRAME.rename(columns={"b": "d"})
    frame = dd.from_map(pieces.__getitem__, range(2), meta=FRAME[:0], enforce_metadata=False)
    with pytest.raises(SrffError, match="a partition of the input lacks 'b'"):
        srff.featurize(frame, fitted(FRAME)).compute()


def test_a_saved_index_is_told_of():
    shuffled = FRAME.sample(frac=1, random_state=0)
    for name, data in {
        "__index_level_0__": pa.Table.from_pandas(shuffled),
        "plot": pa.Table.from_pandas(shuffled.rename_axis("plot")),
        "Unnamed: 0": shuffled.reset_index(names="Unnamed: 0"),
    }.items():
        with pytest.warns(SrffWarning, match=f"'{name}' looks like a saved index"):
            fitted(data)


def test_a_rule_without_names_resumes_on_a_frame_with_labels(tmp_path):
    rule, frame = fitted(X), pd.DataFrame(X, columns=LABELS["years"])
    first = srff.featurize(X[:30], rule, tmp_path / "z", chunk_rows=8).compute()
    assert np.array_equal(srff.featurize(frame, rule, tmp_path / "z")[:30].compute(), first)


def test_labels_are_found_as_other_readers_spell_them():
    reordered = FRAME[["c", "a", "b"]]
    array = LABELLED["xarray"](reordered)
    for data in (
        reordered.add_prefix(" "),
        reordered.set_axis(pd.MultiIndex.from_arrays([reordered.columns]), axis=1),
        reordered.to_dict("records"),
        array.drop_indexes("column"),
    ):
        assert_features(data, fitted(FRAME), X)
    dated = FRAME.set_axis(LABELS["dates"], axis=1)
    assert_features(dated.rename(columns=lambda d: str(d.date())).iloc[:, ::-1], fitted(dated), X)


@pytest.mark.parametrize("labels", [[5, 6, 7], LABELS["dates"], [f"column_{i}" for i in range(3)]])
def test_names_meet_numbers_by_position_with_a_warning(labels):
    other = FRAME.set_axis(labels, axis=1)
    for data, rule in (other, fitted(FRAME)), (FRAME, fitted(other)):
        with pytest.warns(SrffWarning, match="taken by position"):
            assert_features(data, rule, X)
    with pytest.raises(SrffError, match="lacks"):
        fitted(other).transform(FRAME.set_axis([15, 16, 17], axis=1))
