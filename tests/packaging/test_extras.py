import ast
import tomllib

from srff_dask.io.locations import _EXTRAS
from tests.support import ROOT

EXTRAS = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]


def test_every_extra_that_a_message_names_exists():
    modules = (ast.parse(path.read_bytes()) for path in ROOT.glob("srff_dask/**/*.py"))
    nodes = (node for module in modules for node in ast.walk(module))
    calls = [n for n in nodes if getattr(getattr(n, "func", None), "id", "") == "import_extra"]
    named = {call.args[1].value for call in calls if isinstance(call.args[1], ast.Constant)}
    assert {"tables", "excel", "delta"} <= named
    assert named | {extra for _, extra in _EXTRAS.values()} <= EXTRAS.keys()
