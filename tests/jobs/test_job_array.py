"""Inputs that change under a job: between init and work, and after a bad row has stopped it."""

import os

import dask
import numpy as np
import pandas as pd
import pytest

import srff_dask as srff
from srff_dask.jobs import job_array
from tests.support import contents, dense_features, invoke, normal_rows, plain_features

RULE, X = srff.make_rule(3, 16), normal_rows(400, 3)
OPTIONS = "--rule=rule.npz", "--chunk-rows=50"


@pytest.fixture(autouse=True)
def _in_a_folder_with_an_input(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", X)
    RULE.save("rule.npz")


def work(part):
    return invoke("work", "z", "--part", part, "--of=2")[1].get("error")


def with_value(row, value):
    changed = X.copy()
    changed[row, 1] = value
    return changed


@pytest.mark.parametrize("is_large", [False, True])
def test_one_changed_value_between_the_probed_rows_is_refused(monkeypatch, is_large):
    if is_large:
        monkeypatch.setattr(job_array, "_WHOLLY_COMPARED_BYTES", 0)
    invoke("init", "x.npy", "z", *OPTIONS)
    changed = with_value(301, np.nextafter(X[301, 1], 9))
    np.save("x.npy", changed)
    assert (work(0) is None) == is_large
    assert "within rows 300 to 349" in work(1) and not os.path.exists("z/features/c/6")
    assert invoke("finalize", "z")[0] == 1
    assert invoke("init", "x.npy", "z")[0] == 0 and (work(0), work(1)) == (None, None)
    assert invoke("finalize", "z")[0] == 0
    np.testing.assert_allclose(plain_features("z"), dense_features(changed, RULE), atol=1e-14)


def test_an_init_that_was_cut_short_is_not_worked_on():
    invoke("init", "x.npy", "z", *OPTIONS)
    os.unlink("z/ledger/input")
    assert "run init again" in work(0)


def test_a_part_repairs_a_finalised_store():
    invoke("init", "x.npy", "z", *OPTIONS), work(0), work(1), invoke("finalize", "z")
    os.unlink("z/features/c/6/0")
    assert work(1) is None and invoke("finalize", "z")[0] == invoke("verify", "z")[0] == 0


def test_init_names_a_bad_row_before_any_part_is_queued():
    np.save("x.npy", with_value(301, np.nan))
    assert "row 301" in invoke("init", "x.npy", "z", *OPTIONS)[1]["error"]
    assert not contents("z")


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_removing_a_bad_row_of_a_table_resumes(suffix):
    """The bad row lies past what opening a file reads, and later chunks are written first."""

    def save(number, rows):
        frame, path = pd.DataFrame(rows, columns=list("abc")), f"in/{number}.{suffix}"
        frame.to_csv(path, index=False) if suffix == "csv" else frame.to_parquet(path)

    def last_first(graph, keys, **_):
        return [dask.get(graph, key) for key in reversed(keys)][::-1]

    os.mkdir("in")
    first, second = np.split(normal_rows(33_000, 3), [25_000])
    first[-9, 1] = np.nan
    save(0, X), save(1, first), save(2, second)
    with dask.config.set(scheduler=last_first):
        assert "'b'" in invoke("featurize", "in", "z", OPTIONS[0], "--chunk-rows=4096")[1]["error"]
    assert os.path.exists("z/features/c/7/0")
    save(1, first := np.delete(first, -9, axis=0))
    assert invoke("featurize", "in", "z")[0] == 0
    expected = dense_features(np.vstack([X, first, second]), RULE)
    np.testing.assert_allclose(plain_features("z"), expected, atol=1e-13)
