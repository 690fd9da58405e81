"""`--prepare` on files as they come."""

import numpy as np
import pandas as pd
import pytest

import srff_dask as srff
from tests.support import invoke, normal_rows, plain_features, shared_file

QUICK = "--prepare", "--n-features=16", "--effort=none"
TABLE = pd.DataFrame(normal_rows(60, 2).round(3) + 5, columns=["mass", "speed"])
TABLE.insert(0, "site", ["NA", "GB", "FR"] * 20)


def featurized(path, text, *options):
    path.write_text(text)
    status, values, said = invoke("featurize", path, f"{path}.zarr", *QUICK, *options)
    assert status == 0, said
    return plain_features(f"{path}.zarr"), values, said


@pytest.mark.parametrize("name", ["adult", "bike_hourly", "nyc_flights"])
def test_csv_and_parquet_give_equal_stores(tmp_path, name):
    table = pd.read_parquet(shared_file(f"data/tables/{name}.parquet"))[:5000]
    table.to_parquet(tmp_path / "t.parquet")
    Z = featurized(tmp_path / "t.csv", table.to_csv(index=False), "--keep=target")[0]
    invoke("featurize", tmp_path / "t.parquet", tmp_path / "z", *QUICK, "--keep=target")
    np.testing.assert_array_equal(Z, plain_features(tmp_path / "z"))
    for store in tmp_path / "z", tmp_path / "t.csv.zarr":
        assert srff.open_kept(store)["target"].compute().tolist() == table["target"].tolist()


def test_rows_of_units_and_totals_are_left_out_and_named(tmp_path):
    head, _, body = TABLE.to_csv(index=False).partition("\n")
    total = f"Total,{TABLE['mass'].sum():.3f},{TABLE['speed'].sum():.3f}\n"
    Z, _, said = featurized(tmp_path / "odd.csv", f"{head}\n,kg,m/s\n{body}{total}")
    np.testing.assert_array_equal(Z, featurized(tmp_path / "t.csv", f"{head}\n{body}")[0])
    assert "line 2 has 'kg'" in said and "line 63 is labelled 'Total'" in said


def test_a_rating_called_average_is_no_total(tmp_path):
    text = TABLE.assign(site=["good", "average"] * 30).to_csv(index=False)
    assert len(featurized(tmp_path / "t.csv", text)[0]) == 60


def test_the_table_of_columns_is_in_the_output_and_in_info(tmp_path):
    text = TABLE.assign(code=["007", "7", "70"] * 20).to_csv(index=False)
    values = featurized(tmp_path / "t.csv", text)[1]
    details = {column["name"]: column["details"] for column in values["prepared"]}
    assert details["site"] == "3: 'FR', 'GB', 'NA'" and details["code"] == "3: '007', '7', '70'"
    assert invoke("info", tmp_path / "t.csv.zarr")[1]["prepared"] == values["prepared"]
    assert featurized(tmp_path / "t.csv", text)[1]["chunks_written"] == 0


def test_a_word_far_down_a_column_of_numbers_is_a_gap_and_is_named(tmp_path):
    lines = TABLE.to_csv(index=False).splitlines()
    lines[40] = "GB,broken,5"
    Z, _, said = featurized(tmp_path / "word.csv", "\n".join(lines))
    lines[40] = "GB,,5"
    np.testing.assert_array_equal(Z, featurized(tmp_path / "gap.csv", "\n".join(lines))[0])
    assert "'mass' holds 'broken'" in said


def test_a_number_in_full_width_digits_is_that_number(tmp_path):
    lines = TABLE.to_csv(index=False).splitlines()
    found = []
    for name, cell in ("wide", "４．２５"), ("plain", "4.25"):
        lines[40] = f"GB,{cell},5"
        found.append(featurized(tmp_path / f"{name}.csv", "\n".join(lines))[0])
    np.testing.assert_array_equal(*found)
