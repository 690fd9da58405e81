"""A workbook as people save it gives the rows of a clean one, or a message that settles it."""

import datetime

import openpyxl
import pytest

from srff_dask.errors import SrffError, SrffWarning
from tests.io.reading import opened, read, values

pytestmark = pytest.mark.filterwarnings("error::srff_dask.errors.SrffWarning")

NAMES = ["# of rooms", "b", "c"]
ROWS = [[14.96, -41.5, 1.234], [0.25, 62, 1020.04], [5.11, 3e-05, 998]]
CLEAN = [NAMES, *ROWS]


@pytest.fixture
def workbook(tmp_path):
    def save(hidden=(), **sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            sheet.sheet_state = "hidden" if name in hidden else "visible"
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


FORMS = {
    "clean": CLEAN,
    "titles": [["Plant readings"], ["Exported", datetime.date(2024, 1, 5)], [], *CLEAN],
    "empty rows": [[], NAMES, [], ROWS[0], [None, " "], *ROWS[1:], [""]],
    "margin": [[], *([None, None, *row] for row in CLEAN)],
    "spacer": [[row[0], None, *row[1:]] for row in CLEAN],
    "text": [[f" {cell}" for cell in row] for row in CLEAN],
    "some text with commas": [NAMES, ["14,96", -41.5, 1.234], [0.25, "62", "1.020,04"], ROWS[2]],
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_rows(workbook, form):
    rows = opened(workbook(Data=FORMS[form], Empty=[]))
    assert (list(rows.columns), values(rows).tolist()) == (NAMES, ROWS)


def test_the_sheet_with_the_table_is_found_or_asked_for(workbook):
    path = workbook(Cover=[["Report", 2024]], Data=CLEAN, Old=CLEAN[:3], hidden=["Old"])
    with pytest.warns(SrffWarning, match="'Data' is read and 'Cover', 'Old' left out"):
        assert read(path).tolist() == ROWS
    path = workbook(May=CLEAN, June=CLEAN[:3])
    assert read(path, sheet="june").tolist() == ROWS[:2]
    with pytest.raises(SrffError, match="'May', 'June'; choose one with --sheet"):
        opened(path)
    with pytest.raises(SrffError, match="no sheet 'July'; it has 'May', 'June'"):
        opened(path, sheet="July")


@pytest.mark.parametrize(
    ("cell", "what"),
    [("two\nlines", "holds text"), ("#DIV/0!", "is missing"), (None, "is missing")],
)
def test_a_fault_is_named_by_sheet_and_row(workbook, cell, what):
    path = workbook(Data=[["A\ntitle"], [], *CLEAN, [1, cell, 2]])
    with pytest.raises(SrffError, match=f"xlsx, sheet 'Data', line 7, column 'b' {what}"):
        read(path)


def test_formulas_that_were_never_calculated_are_told_of(workbook):
    with pytest.warns(SrffWarning, match="formulas that were never calculated"):
        opened(workbook(Data=[*CLEAN, [1, 2, "=A5+B5"]]))


def test_dates_are_no_numbers(workbook):
    path = workbook(Data=[["day", "x"], [datetime.datetime(2024, 1, 5), 2.5]])
    with pytest.raises(SrffError, match=r"'day' holds dates.*--drop day"):
        opened(path)


def test_workers_read_it(workbook, client):
    assert opened(workbook(Data=CLEAN)).array.compute().tolist() == ROWS


def test_a_note_has_no_say_in_the_decimal_mark(workbook):
    rows = [["1.5", "0.125", note] for note in ("ok", "1,5", "late", "ok")]
    path = workbook(Data=[["a", "b", "note"], *[[1.5, *row[1:]] for row in rows]])
    assert read(path, drop=["note"]).tolist() == [[1.5, 0.125]] * 4


def test_a_point_among_thousands_is_asked_about(workbook):
    path = workbook(Data=[["a", "sales"], [1, 616123], [2, "517.250"], [3, 48000]])
    with pytest.raises(SrffError, match="--decimal"):
        read(path)
    assert read(path, decimal=",")[:, 1].tolist() == [616123, 517250, 48000]
