"""Files with text, gaps and a target, from the command line to the store."""

from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest

import srff_dask as srff
from srff_dask.dataset.rows import as_table
from srff_dask.dataset.sample import sample_cells
from srff_dask.errors import SrffWarning
from tests.io.reading import opened
from tests.support import dense_features, invoke, normal_rows, plain_features

X = normal_rows(120, 3)
SITES = np.array(["NA", "EU", "AS"] * 40)
FRAME = pd.DataFrame({"a": X[:, 0], "site": SITES, "b": np.where(X[:, 2] > 1, np.nan, X[:, 1])})
ENCODED = np.c_[X[:, 0], SITES[:, None] == ["AS", "EU", "NA"], FRAME.b.fillna(FRAME.b.mean())]
RULE = "--n-features", 32, "--effort", "none", "--chunk-rows", 16
ENCODE = "--missing", "mean", "--categorical", "auto"
WRITERS = {
    "csv": lambda path: FRAME.to_csv(path, index=False, na_rep="NA"),
    "tsv": lambda path: FRAME.to_csv(path, index=False, sep="\t", decimal=",", na_rep="-"),
    "xlsx": lambda path: FRAME.to_excel(path, index=False),
    "parquet": lambda path: FRAME.astype({"site": "category"}).to_parquet(path),
    "feather": FRAME.to_feather,
}


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_holds(store, rows):
    expected = dense_features(rows, srff.load_rule(store))
    np.testing.assert_allclose(plain_features(store), expected, atol=1e-9)


@pytest.mark.parametrize("suffix", WRITERS)
def test_text_and_gaps_are_encoded_on_request(small_blocks, suffix):
    WRITERS[suffix](path := f"in.{suffix}")
    assert "--categorical" in invoke("featurize", path, "z", *RULE)[1]["error"]
    assert "--missing" in invoke("featurize", path, "z", *RULE, *ENCODE[2:])[1]["error"]
    assert invoke("featurize", path, "z", *RULE, *ENCODE)[0] == 0
    assert_holds("z", ENCODED)
    assert invoke("featurize", path, "z", *RULE, *ENCODE)[1]["chunks_written"] == 0


def test_on_workers_and_in_a_job_array(small_blocks, client):
    WRITERS["csv"]("in.csv")
    assert invoke("featurize", "in.csv", "z", *RULE, *ENCODE)[0] == 0
    assert invoke("init", "in.csv", "parts", *RULE, *ENCODE)[0] == 0
    assert invoke("work", "parts", "--part", 0, "--of", 1)[0] == invoke("finalize", "parts")[0] == 0
    assert_holds("z", ENCODED)
    assert_holds("parts", ENCODED)


def test_the_command_says_what_it_filled_and_encoded():
    from click.testing import CliRunner

    from srff_dask.cli import main

    WRITERS["csv"]("in.csv")
    said = CliRunner().invoke(main, ["featurize", "in.csv", "z", *map(str, RULE), *ENCODE]).stdout
    assert "Input: imputed the missing values in 'b'; encoded 'site' as 3 columns" in said


def test_a_gap_that_the_rule_cannot_fill_makes_no_store(tmp_path):
    srff.make_rule(2, 16).save("rule.npz")
    WRITERS["csv"]("in.csv")
    _, values, _ = invoke("featurize", "in.csv", "z", "--rule", "rule.npz", "--drop", "site")
    assert "is missing" in values["error"] and not (tmp_path / "z").exists()


def test_positions_are_those_of_the_file_and_a_target_is_left_out():
    codes = np.arange(120) % 2
    np.savetxt("in.csv", np.c_[X[:, 2], np.sin(X[:, 0]), codes, X[:, :2]], delimiter=",")
    options = *RULE, "--drop", 0, "--target", 1, "--categorical", 2
    assert invoke("init", "in.csv", "z", *options)[0] == 0
    assert invoke("work", "z", "--part", 0, "--of", 1)[0] == invoke("finalize", "z")[0] == 0
    assert_holds("z", np.c_[1 - codes, codes, X[:, :2]])
    assert invoke("featurize", "in.csv", "z", *options)[1]["chunks_written"] == 0


@pytest.mark.filterwarnings("ignore:.*several arrays")
def test_a_target_may_lie_beside_the_matrix(tmp_path):
    np.savez("in.npz", X=X, y=SITES)
    with h5py.File("in.h5", "w") as file:
        file["X"], file["y"] = X, SITES.astype("S")
    obs = pd.DataFrame({"y": pd.Categorical(SITES)}, index=[f"cell{i}" for i in range(120)])
    anndata.AnnData(X, obs=obs).write_h5ad("in.h5ad")
    for name in "in.npz", "in.h5", "in.h5ad":
        table = as_table(name, also=["y"])
        assert (table.width, table.array_beside("y").tolist()) == (3, SITES.tolist())


@pytest.mark.parametrize("n_rows", [6, 40_000])
@pytest.mark.parametrize("label", ["Grand Total", ""])
def test_a_row_of_totals_is_told_of(n_rows, label):
    frame = pd.DataFrame(normal_rows(n_rows, 3).round(6) + 5).add_prefix("x").assign(site="north")
    frame.loc[n_rows] = [*frame.iloc[:, :3].sum(), label]
    frame.to_csv("in.csv", index=False)
    with pytest.warns(SrffWarning, match=f"line {n_rows + 2} .*row of totals"):
        assert opened("in.csv", drop=["site"]).n_rows == n_rows + 1


@pytest.mark.filterwarnings("error::srff_dask.SrffWarning")
def test_no_row_is_left_out_for_its_numbers(small_blocks, recwarn):
    """A counter ends far above the top of its file, and a ledger may end with its own sum."""
    steps = np.arange(1, 2001)
    np.savetxt("log.csv", np.c_[steps, steps**2], "%d", ",", header="id,odometer", comments="")
    assert as_table("log.csv", raw=True).n_rows == 2000 and not recwarn
    Path("ledger.csv").write_text("a,b\n1,2\n2,3\n3,5\n4,1\n10,11\n")
    with pytest.warns(SrffWarning, match="line 6 looks like a row of totals; it is read"):
        assert as_table("ledger.csv", raw=True).n_rows == 5


def test_ids_that_a_float_cannot_tell_apart_are_text_when_prepared():
    ids = [str(1_700_000_000_000_000_001 + i % 3) for i in range(30)]
    Path("in.csv").write_text("x,id\n" + "".join(f"{i / 7},{own}\n" for i, own in enumerate(ids)))
    assert sample_cells(as_table("in.csv", raw=True), 30, seed=0)[0][1].tolist() == ids


def test_a_rating_of_average_in_the_last_row_is_no_total():
    frame = pd.DataFrame(normal_rows(30, 2)).add_prefix("x")
    frame.assign(site="north", roof="tiles", state=["Good", "Average"] * 15).to_csv(
        "in.csv", index=False
    )
    assert opened("in.csv", drop=["site", "roof", "state"]).n_rows == 30


def test_a_few_words_among_levels_are_categories_and_among_measurements_a_fault():
    doors, weight = np.array(["2", "3", "4", "5more"] * 30), X[:, 0].astype(str)
    weight[7] = "heavy"
    prices = [f"${x:.2f}" for x in X[:, 1]]
    pd.DataFrame({"doors": doors, "weight": weight, "price": prices}).to_csv("in.csv", index=False)
    for drop, message in [("price", "line 9, column 'weight' holds text"), ("weight", "amounts")]:
        assert message in invoke("featurize", "in.csv", "z", *ENCODE, "--drop", drop)[1]["error"]
    assert (
        invoke("featurize", "in.csv", "z", *RULE, *ENCODE, "--columns=doors", "--dtype=float64")[0]
        == 0
    )
    assert_holds("z", doors[:, None] == ["2", "3", "4", "5more"])


def test_each_block_is_parsed_once_for_the_fit_and_the_features(small_blocks, monkeypatch):
    from srff_dask.io.formats.csv import _CsvReader

    spans, read = [], _CsvReader.__call__
    monkeypatch.setattr(_CsvReader, "__call__", lambda *a: spans.append(a[1:]) or read(*a))
    np.savetxt("in.csv", X, delimiter=",")
    assert invoke("featurize", "in.csv", "z", *RULE)[0] == 0
    assert len(spans) == len(set(spans)) > 10
    assert_holds("z", X)
