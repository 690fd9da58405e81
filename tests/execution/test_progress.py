import io
import sys

from srff_dask.execution import progress


def test_a_notebook_gets_one_line_that_is_rewritten(monkeypatch):
    cell = type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})()
    monkeypatch.setattr(sys, "stderr", cell)
    for wanted, gap in (None, 3600), (False, 0), (None, 0):
        assert not cell.getvalue()
        monkeypatch.setattr(progress, "_NOTEBOOK_INTERVAL_SECONDS", gap)
        with progress.progress_meter(wanted, "Learning", 4, "steps") as advance:
            advance(1)
    assert cell.getvalue() == "\rLearning: 25%\rLearning: 100%\n"


def test_a_log_gives_work_that_has_no_unit_as_a_percentage(capsys):
    with progress.share_meter(True, "Learning"):
        pass
    assert capsys.readouterr().err == "Learning: 100% after 0:00:00\n"
