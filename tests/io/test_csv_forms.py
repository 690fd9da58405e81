"""A CSV as people save it gives the rows of a clean one, or a message that settles it."""

import gzip
import warnings

import numpy as np
import pandas as pd
import pytest

from srff_dask import featurize, make_rule, open_input, open_kept
from srff_dask.errors import SrffError, SrffWarning
from tests.io.reading import opened, read, values
from tests.support import shared_file

pytestmark = pytest.mark.filterwarnings("error::srff_dask.errors.SrffWarning")

ROWS = [[14.96, -41.5, 1024.07], [0.25, 62.0, 1020.04], [5.11, 3e-05, 998.0]]
NAMES = ("a", "b", "c")
BODY = "14.96,-41.5,1024.07\n0.25,62,1020.04\n5.11,3e-05,998\n"
CLEAN = "a,b,c\n" + BODY
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def each_line(template, text=CLEAN):
    return "".join(template.format(*line.split(",")) + "\n" for line in text.splitlines())


WITH_HEADER = {
    "clean": CLEAN,
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with a mark": CLEAN.encode("utf-16"),
    "utf-16 big-endian with a mark": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "utf-16 little-endian": CLEAN.encode("utf-16-le"),
    "utf-16 big-endian": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page in the title": ("Données\n" + CLEAN).encode("cp1252"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "decimal commas in quotes": each_line('"{}","{}","{}"').replace(".", ","),
    "thousands points": GERMAN.replace("1024", "1.024").replace("1020", "1.020"),
    "thousands spaces": GERMAN.replace("1024", "1\xa0024").replace("1020", "1 020"),
    "thousands commas": CLEAN.replace("1024.07", '"1,024.07"'),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", " "),
    "aligned": each_line("{:>8} {:>8}  {:<9}"),
    "padded": CLEAN.replace(",", " , "),
    "quoted": each_line('"{}","{}","{}"'),
    "quoted and padded": each_line('"{}", "{}", "{}"'),
    "signs": CLEAN.replace("-41", "−41").replace("62", "+62"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "cr cr lf": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "ctrl-z": CLEAN + "\x1a",
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "gzip in members": gzip.compress(CLEAN[:9].encode(), mtime=0)
    + gzip.compress(CLEAN[9:].encode()),
    "gzip padded": gzip.compress(CLEAN.encode(), mtime=0) + bytes(40),
    "everything": gzip.compress(("Titel\n\n" + GERMAN).replace("\n", "\r\n").encode("utf-16")),
    "title": "Plant readings\n" + CLEAN,
    "padded title": "Plant readings,,\n,,\n" + CLEAN,
    "title with commas and a gap": "Plant 7, hall B, hourly\n\n" + CLEAN,
    "preamble": "Exported,2024\nRows,3\nBy,me,\n" + CLEAN,
    "title over spaces": "The 3 best readings\n" + CLEAN.replace(",", " "),
    "title as wide as the table": "Report for 2024\n\n" + CLEAN.replace(",", " "),
    "comments": "# one, two, three\n# 1,2,3\n" + CLEAN,
    "numpy.savetxt": "# " + CLEAN.replace(",", " "),
    "excel's hint": "sep=;\n" + GERMAN,
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n \t\n"),
    "trailing delimiter": each_line("{},{},{},"),
    "trailing delimiter in the data": "a,b,c\n" + each_line("{},{},{},", BODY),
    "trailing delimiter in the header": "a,b,c,\n" + BODY,
    "margin": each_line(",{},{},{},,"),
}


@pytest.mark.parametrize("form", WITH_HEADER)
def test_every_form_gives_the_clean_rows(saved, form):
    rows = opened(saved(WITH_HEADER[form]))
    assert (rows.columns, values(rows).tolist()) == (NAMES, ROWS)
    assert rows.array.dtype == np.float64


@pytest.mark.parametrize(
    ("text", "options", "names", "expected"),
    [
        (BODY, {}, None, ROWS),
        (BODY.encode("utf-8-sig"), {}, None, ROWS),
        ("# made by a script, today\n" + BODY, {}, None, ROWS),
        (GERMAN.partition("\n")[2], {}, None, ROWS),
        ("7,8\n", {}, None, [[7, 8]]),
        ("1,2,3\n4,5,6\n", {}, None, [[1, 2, 3], [4, 5, 6]]),
        ("cat,1,5\ndog,2,6\n", {"drop": ["0"]}, None, [[1, 5], [2, 6]]),
        ("#12,1,5\n#13,2,6\n", {"drop": ["0"]}, None, [[1, 5], [2, 6]]),
        ("x\n1.5\n2\n\n\n", {}, ("x",), [[1.5], [2]]),
        ("x\r\r\n1.5\r\r\n2\r\r\n", {}, ("x",), [[1.5], [2]]),
        ('Title\n""\nair temp\n1.5\n', {}, ("air temp",), [[1.5]]),
        ("x\n1,5\n2\n", {"decimal": ","}, ("x",), [[1.5], [2]]),
        ("RI,Na\n1.5,13\n", {}, ("RI", "Na"), [[1.5, 13]]),
        ("a,b\nTrue,1\nfalse,2\n", {}, ("a", "b"), [[1, 1], [0, 2]]),
        (",0,1\n0,1.5,2\n", {"drop": ["Unnamed: 0"]}, ("0", "1"), [[1.5, 2]]),
        ("a\tb\nplot1\t5\t6\nplot2\t7\t8\n", {"columns": ["b"]}, ("b",), [[6], [8]]),
        ("  1.25D+00 -.5d-1\n  2.D2  3\n", {}, None, [[1.25, -0.05], [200, 3]]),
        ("a,,c\n1,2,4\n", {}, ("a", "Unnamed: 1", "c"), [[1, 2, 4]]),
        ('"a" "b"\n"r 1" 5 6\n', {"drop": ["Unnamed: 0"]}, ("a", "b"), [[5, 6]]),
        ('"a\nx","b, ""y"""\n1,2\n', {}, ("a\nx", 'b, "y"'), [[1, 2]]),
        ("n;x\nSmith, J;1,5\nDoe, A;2\n", {"drop": ["n"]}, ("x",), [[1.5], [2]]),
        ("s,x\n12345 Main St,3\n678 High St,4\n", {"drop": ["s"]}, ("x",), [[3], [4]]),
        ('s,x\n5" disk,3\n"a\n1,2",4\n3" disk,5\n', {"drop": ["s"]}, ("x",), [[3], [4], [5]]),
        ("a;b\n1,234;2,5\n", {}, ("a", "b"), [[1.234, 2.5]]),
        ("a;b\n1,234;2\n", {"decimal": ","}, ("a", "b"), [[1.234, 2]]),
        ("a;b\n1,234;2\n", {"decimal": "."}, ("a", "b"), [[1234, 2]]),
        ("a;b\n1.234;2,5\n", {"decimal": ","}, ("a", "b"), [[1234, 2.5]]),
        ("a:b\n1:2\n", {"delimiter": ":"}, ("a", "b"), [[1, 2]]),
        ("a\t\tb\n1\t2\n", {"delimiter": "space"}, ("a", "b"), [[1, 2]]),
        ("0,1\n5,7\n", {"header": True}, ("0", "1"), [[5, 7]]),
        ("0,1\n5,7\n", {"header": False}, None, [[0, 1], [5, 7]]),
        ("Sales\nid,2019\n5,7\n", {"header": True}, ("id", "2019"), [[5, 7]]),
        ("Title\n" + BODY, {"skip_rows": 1}, None, ROWS),
        ('"Title\nx,y,z\n' + CLEAN, {"skip_rows": 2}, NAMES, ROWS),
        ("a,b,c\nm,s,kg\n" + BODY, {"skip_rows": 2, "header": False}, None, ROWS),
        ("表,ポ\n1,2\n".encode("shift_jis"), {"encoding": "shift_jis"}, ("表", "ポ"), [[1, 2]]),
        (CLEAN, {"columns": ["c", "a"]}, ("c", "a"), [[r[2], r[0]] for r in ROWS]),
    ],
)
def test_small_tables(saved, text, options, names, expected):
    rows = opened(saved(text), **options)
    assert (rows.columns, values(rows).tolist()) == (names, expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2\n3,x\n", r"line 3, column 'b' holds text \('x'\).*mend the cell"),
        ("a,b,c\nx,2,y\nz,3,w\n", r"column 'a' holds text \(line 2 has 'x'\).*--drop a,c"),
        ("a,b\n2024-01-05,2\n", r"column 'a' holds dates or times \(line 2.*--drop a"),
        ("a;b\n05.01.2024;2,5\n", r"column 'a' holds dates or times \(line 2"),
        ("a,b\n\n1,2\r\n3,\n", "line 4, column 'b' is missing"),
        ("a\tb\tc\n1\t2\t3\n4\t\t6\n", "line 3, column 'b' is missing"),
        ("a,b\n1,NaN\n", "line 2, column 'b' is missing"),
        ("a,b\n1,1e999\n", "line 2, column 'b' is infinite"),
        ("a,b\n1,2\n3\n", "line 3 has 1 cell where the header has 2"),
        ("a,b\n1,2\n3,4,5\n6,7,8\n", "line 3 has 3 cells where the header has 2"),
        ("a,b\n1\n3,4\n5,6\n", "line 2 has 1 cell where the header has 2"),
        ("a b\n1 2\n3\n4 5\n", "line 3 has 1 cell"),
        ("a,b,\n" + "1,2,\n" * 300 + "3,4,5\n", "line 302 has '5' outside"),
        ("a,b\n1,2\na,b\n3,4\n", "line 3, column 'a' holds text"),
        ('a,b\n1,"2\n3,4\n', "line 2: a quote"),
        ('a,b\n1,"x\n3,"y"\n', "line 2: a quote"),
        # A damaged first row is neither a title nor a header.
        ("1,2\n3,4,5\n6,7,8\n", "line 1 has 2 cells where the other rows have 3"),
        ("1,,3\n4,5,6\n", "line 1, column 1 is missing"),
        ("NA,NA\n4,5\n", "line 1, column 0 is missing"),
        ("#N/A,2\n4,5\n", "line 1, column 0 is missing"),
        ("19O.68\n2.5\n", "line 1 may be a header"),
        ("1.5;2.5;", "line 1, column 2 is missing"),
        ('a,b\n1,2\n68.4",3\n', "line 3, column 'a' holds text"),
        ("1..5\n2.5\n", "line 1, column 0 holds text"),
        ("1,x,3\n4,5,6\n7,8,9\n", "line 1 may be a header.*--header or --no-header"),
        ("cat,1\ndog,2,3\nowl,4,5\n", "line 1 has 2 cells.*--skip-rows 1"),
        ("a,b\nNA,NA\n1,2\n", "line 2, column 'a' is missing"),
        ("a,b\nx,y\n1,2\n", "line 2, column 'a' holds text.*--skip-rows 1"),
        ("a,b\n1,2,3\n4,5,6\n", "line 1 has 2 cells and line 2 has 3"),
        ('"a","b"\n"1","2","3"\n', "line 1 has 2 cells and line 2 has 3"),
        # Headings that are numbers.
        ("0,1,2\n0.5,0.1,7\n", "--header or --no-header"),
        ('"5","20"\n3,4\n', "--header or --no-header"),
        ("0\n0.5\n", "--header or --no-header"),
        ("land,2019,2020\nChad,5,7\n", "--header or --no-header"),
        ("400,402,404\n0.5,0.1,0.7\n", "--header or --no-header"),
        # Marks that mean two things.
        ("a;b\n1,234;2\n", "line 2, column 'a' holds '1,234'.*--decimal"),
        ("a;b\n1.234;2\n", "line 2, column 'a' holds '1.234'.*--decimal"),
        ("a;b\n1.234;2,5\n", "line 2, column 'a' holds '1.234'.*--decimal"),
        ('a,b\n"1,234",2\n', "line 2, column 'a' holds '1,234'.*--decimal"),
        ("a;b\n1,5;2,5\n3.5;1\n", "line 3, column 'a' holds '3.5'.*--decimal"),
        ("x\n1,5\n2,25\n", "line 1 has 1 cell and line 2 has 2.*--decimal"),
        # One column, in which an empty row is an empty cell.
        ("x\n1\n\n2\n", "line 3 is empty"),
        ("x\n\n1\n", "line 2 is empty"),
        ('x\n1\n""\n', "line 3, column 'x' is missing"),
        ("# note\n" * 300 + CLEAN, "--skip-rows"),
        ("", "has no rows"),
        ("\n\n", "has no rows"),
        ("a,b\n", "has no rows"),
        (bytes(range(256)), "is not text"),
        (CLEAN.encode("utf-16")[:-1], "middle of a character"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-6], "is truncated"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-8] + bytes(8), "cannot read"),
    ],
    ids=lambda value: repr(value)[:40],
)
def test_faults_are_named(saved, text, message):
    warnings.filterwarnings("ignore", ".*row of units")
    # A gap is a fault only for a rule that does not fill it, so it is met when its block is read.
    with pytest.raises(SrffError, match=message) as caught:
        (read if "is missing" in message else opened)(saved(text))
    assert "data.csv" in str(caught.value)


@pytest.mark.parametrize(
    "options",
    [
        {"delimiter": "::"},
        {"delimiter": "."},
        {"decimal": ";"},
        {"encoding": "klingon"},
        {"encoding": "cp037"},
        {"encoding": "utf-16"},
        {"skip_rows": -1},
        {"array": "X"},
    ],
)
def test_bad_options_are_named(saved, options):
    with pytest.raises(SrffError, match="--" + next(iter(options)).replace("_", "-")):
        opened(saved(CLEAN), **options)


def test_a_title_does_not_pass_for_the_header_that_was_promised(saved):
    path = saved("Spectra,,\n5,10,30\n1,2,4\n")
    with pytest.raises(SrffError, match="--skip-rows 1"):
        opened(path, header=True)
    assert read(path, header=True, skip_rows=1).tolist() == [[1, 2, 4]]


def test_a_legacy_code_page_is_assumed_with_a_warning(saved):
    path = saved("Température;€\n1,5;1\xa0200\n".encode("cp1252"))
    with pytest.warns(SrffWarning, match="--encoding"):
        rows = opened(path)
    assert (rows.columns, values(rows).tolist()) == (("Température", "€"), [[1.5, 1200]])


def test_rows_of_bare_delimiters_are_skipped_with_a_warning(saved):
    with pytest.warns(SrffWarning, match="skipped 2 rows of empty cells, first on line 3"):
        assert read(saved('a,b\n1,2\n,\n3,5\n"",""\n')).tolist() == [[1, 2], [3, 5]]


def test_dashes_under_the_header_warn(saved):
    with pytest.warns(SrffWarning, match="row of units"):
        opened(saved("a,b,c\n-,-,-\n" + BODY))


def test_a_row_number_warns_until_it_is_dropped(tmp_path):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(9, 2)), columns=["a", "b"])
    frame.to_csv(path := tmp_path / "data.csv")
    with pytest.warns(SrffWarning, match="row number.*--drop 'Unnamed: 0'"):
        assert opened(path).n_columns == 3
    assert np.array_equal(read(path, drop=["Unnamed: 0"]), frame)
    assert np.array_equal(read(path, drop=[""]), frame)


def test_limits(saved):
    with pytest.raises(SrffError, match="limit of 100,000"):
        opened(saved("1," * 200_000 + "1\n"))
    with pytest.raises(SrffError, match="line 2 is longer than the limit"):
        opened(saved(gzip.compress(b"a\n" + b"1" * 2**25, 1, mtime=0)))


def test_a_table_wider_than_the_sample(tmp_path):
    X = np.random.default_rng(0).normal(size=(3, 7000))
    np.savetxt(path := tmp_path / "wide.txt", X, header="note\n" * 6)
    assert np.array_equal(read(path), X)


@pytest.mark.parametrize("name", ["powerplant", "letter"])
def test_the_paper_data_equals_pandas(name):
    path = shared_file(f"data/{name}.csv")
    frame = pd.read_csv(path).select_dtypes("number")
    with warnings.catch_warnings(action="ignore"):
        rows = opened(path, drop=["class"] if name == "letter" else None)
    assert rows.columns == tuple(frame.columns)
    assert np.array_equal(values(rows), frame)


def test_blanks_within_quotes_are_kept_where_blanks_part_the_cells(tmp_path):
    notes = ["two  spaces", "a\ttab", 'a ""quote""   too', "one space"]
    lines = [f'  {number}.5 \t "{note}"  ' for number, note in enumerate(notes)]
    (tmp_path / "rows.txt").write_text("\n".join(["x note", *lines, '9.5  5"disk']))
    rows = open_input(tmp_path / "rows.txt", delimiter="space")
    featurize(rows, make_rule(1, 4), tmp_path / "z", keep="note")
    kept = np.asarray(open_kept(tmp_path / "z")["note"]).tolist()
    assert kept == [*(note.replace('""', '"') for note in notes), '5"disk']
