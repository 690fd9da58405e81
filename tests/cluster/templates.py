"""The templates as a reader would edit them, and a comparison of the stores that they make."""

import json
import re
import sys
from pathlib import Path

from tests.support import ROOT

TEMPLATES = ROOT / "cluster"
PROGRAM = Path(sys.executable).with_name("srff-dask")
# Something for each of the shell, sbatch's file patterns, cron and Kubernetes to misread.
AWKWARD = """it's "a" $HOME $(STORE) $$ `id` 50%j, b"""


def edited(name, folder, **values):
    """A copy of a template. Each value replaces that of the one marked line that sets its name."""
    text = (TEMPLATES / name).read_text()
    for key, value in values.items():
        marked = re.compile(rf"^( *(?:- --)?{re.escape(key)}(?:=| = |: )).*(  # CHANGE.*)$", re.M)
        (line,) = marked.finditer(text)
        text = text[: line.end(1)] + str(value) + text[line.start(2) :]
    copy = folder / Path(name).name
    copy.write_text(text)
    return copy


def assert_same_store(found, expected):
    """Every file equal byte for byte, but for the root's note of a job array's input."""
    names = _files(expected)
    assert any(name.startswith("features/c/") for name in names)
    assert _files(found) == names
    for name in names - {"zarr.json"}:
        assert (found / name).read_bytes() == (expected / name).read_bytes(), name
    assert _header(found) == _header(expected)
    assert _header(found)["complete"] is True


def _files(store):
    return {path.relative_to(store).as_posix() for path in store.rglob("*") if path.is_file()}


def _header(store):
    header = json.loads((store / "zarr.json").read_text())["attributes"]["srff_dask"]
    return {name: value for name, value in header.items() if name != "job"}
