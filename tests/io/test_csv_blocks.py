"""Files of many blocks: wherever the cuts fall, the rows and the line numbers are the same."""

import csv
import gzip
import io
import zlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from srff_dask.errors import BadRowError, SrffError
from srff_dask.io.formats import csv as reader
from srff_dask.io.formats.csv import text as content
from srff_dask.io.formats.csv.text import find_records
from tests.io.reading import opened, read, values
from tests.support import normal_rows

pytestmark = [
    pytest.mark.usefixtures("small_blocks"),
    pytest.mark.filterwarnings("ignore:.*row number"),
]

numbers = st.floats(allow_nan=False, allow_infinity=False)
notes = st.text('ab ,;\t"\n\rĊਢ😀', max_size=30)


@settings(max_examples=80)
@given(
    rows=st.lists(st.tuples(numbers, notes, numbers), min_size=1, max_size=30),
    delimiter=st.sampled_from(",;\t"),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-16", "utf-16-be", "utf-32"]),
    pack=st.sampled_from([bytes, gzip.compress]),
)
def test_what_the_csv_module_writes_is_read_exactly(
    saved, rows, delimiter, line_end, encoding, pack
):
    text = io.StringIO()
    writer = csv.writer(
        text, delimiter=delimiter, lineterminator=line_end, quoting=csv.QUOTE_NONNUMERIC
    )
    writer.writerows([("x", "note", "y"), *rows])
    path = saved(pack(text.getvalue().encode(encoding)))
    assert read(path, drop=["note"], decimal=".").tolist() == [[x, y] for x, _, y in rows]


@settings(max_examples=300)
@given(st.text('a,"\n', max_size=20))
def test_records_end_where_the_csv_module_ends_them(text):
    table = csv.reader(io.StringIO(text))
    last_lines = [table.line_num for _ in table]
    try:
        records = find_records(text.encode(), ",", 1, True, "the text")
    except SrffError:
        with pytest.raises(csv.Error):
            list(csv.reader(io.StringIO(text), strict=True))
    else:
        assert (records.lines[1:] - 1).tolist() == last_lines


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("bad", "message"),
    [("x,1,oops", "line 302, column 'b' holds text"), ("x,1", "line 302 has 2 cells")],
)
def test_a_late_fault_is_named_by_its_line(saved, line_end, bad, message):
    text = "note,a,b\n" + '"two\nlines",1.5,2\n\n' * 100 + bad + "\n" + "x,1,2\n" * 50
    rows = opened(saved(text.replace("\n", line_end)), drop=["note"])
    assert rows.n_rows == 151
    with pytest.raises(SrffError, match=f"data.csv, {message}"):
        values(rows)


@pytest.mark.parametrize("before", range(125, 131))
def test_an_empty_row_of_one_column_is_found_at_any_cut(saved, before):
    with pytest.raises(BadRowError, match=f"line {before + 2} is empty"):
        opened(saved("x\n" + "7\n" * before + "\n" + "7\n"))


def test_a_decimal_mark_that_comes_late_is_judged_there(saved):
    whole = "a;b\n" + "5;7\n" * 200
    assert read(saved(whole + "1,5;2\n"))[-1].tolist() == [1.5, 2]
    for cell in ("1,234", "1.234"):
        with pytest.raises(BadRowError, match=r"line 202.*--decimal"):
            read(saved(f"{whole}{cell};2\n"))


def test_rows_stay_the_same_when_the_file_grows(saved):
    lines = [f"{x!r},{y!r}\n" for x, y in normal_rows(60, 2).tolist()]
    for n_rows in (1, 2, 7, 59, 60):
        assert np.array_equal(read(saved("".join(lines[:n_rows]))), normal_rows(60, 2)[:n_rows])


def test_skipped_lines_may_be_many_and_long(saved):
    text = "x" * 300_000 + "\r\n" + "junk\r\n" * 50_000 + "a,b\r\n1,2\r\n"
    assert read(saved(text), skip_rows=50_001).tolist() == [[1, 2]]


@pytest.mark.parametrize("order", ["forward", "backward", "shuffled"])
def test_gzip_is_not_inflated_from_the_top_for_each_block(tmp_path, monkeypatch, order):
    X = normal_rows(1000, 2)
    np.savetxt(path := tmp_path / "data.csv.gz", X, delimiter=",")
    monkeypatch.setattr(reader, "TEXT_BLOCK_BYTES", 1024)
    monkeypatch.setattr(content, "_SPREAD_BOOKMARKS", 64)
    monkeypatch.setattr(content, "_RECENT_BOOKMARKS", 4)
    rows = opened(path)
    content._bookmarks.cache_clear()
    pieces, add = [], content._Bookmarks.add
    monkeypatch.setattr(content._Bookmarks, "add", lambda *a: pieces.append(add(*a)))
    blocks = np.arange(rows.array.numblocks[0])
    shuffled = np.random.default_rng(0).permutation(blocks)
    for i in {"forward": blocks, "backward": blocks[::-1], "shuffled": shuffled}[order]:
        block = rows.array.blocks[i].compute(scheduler="sync")
        assert np.array_equal(block, X[rows.edges[i] : rows.edges[i + 1]])
    n_pieces = len(zlib.decompress(path.read_bytes(), 31)) / content.PIECE_BYTES
    assert len(blocks) > 40
    assert n_pieces < len(pieces) < 3 * n_pieces
