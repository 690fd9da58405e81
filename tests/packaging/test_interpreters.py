import shlex
import sys

import pytest

from tests.packaging.interpreters import find_python

THIS_VERSION = f"{sys.version_info.major}.{sys.version_info.minor}"


@pytest.fixture(autouse=True)
def _empty_path(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("PYTHONS", shlex.quote(sys.executable))


def test_a_named_interpreter_is_found():
    assert find_python(THIS_VERSION) == sys.executable


def test_another_version_does_not_stand_in_for_a_missing_one(tmp_path):
    (tmp_path / "python3.0").symlink_to(sys.executable)
    with pytest.raises(LookupError, match=r"no Python 3\.0 .* PYTHONS="):
        find_python("3.0")


def test_a_mistyped_interpreter_is_named(monkeypatch):
    monkeypatch.setenv("PYTHONS", "pyhton3")
    with pytest.raises(LookupError, match="pyhton3"):
        find_python(THIS_VERSION)
