"""Imports run one way, wherever in a file they stand."""

import ast
from collections import Counter
from graphlib import TopologicalSorter

import pytest

from tests.support import ROOT

LAYERS = [
    {"_version", "_compat", "errors"},
    {"io"},
    {"theory"},
    {"compute"},
    {"preprocessing", "execution"},
    {"dataset"},
    {"rules"},
    {"store"},
    {"jobs"},
    {"models"},
    {"drift"},
    {"sklearn", "torch", "cli"},
    {"__main__"},
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "srff_dask").rglob("*.py")
    if path != ROOT / "srff_dask/__init__.py"
}


def imports(module):
    found = set()
    for node in ast.walk(ast.parse(SOURCES[module].read_text())):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            members = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {member if member in SOURCES else node.module for member in members}
    return found


def layer(module):
    return module.split(".")[1]


def test_no_layer_imports_a_higher_one():
    upward = [
        (module, name)
        for module in SOURCES
        for name in imports(module) & {*SOURCES, "srff_dask"}
        if name == "srff_dask"
        or (layer(name) != layer(module) and LEVEL[layer(name)] >= LEVEL[layer(module)])
    ]
    assert not upward


def test_no_modules_import_each_other_in_a_ring():
    graph = {module: imports(module) & SOURCES.keys() for module in SOURCES}
    assert len(list(TopologicalSorter(graph).static_order())) == len(SOURCES)


@pytest.mark.parametrize(
    ("layers", "strangers"),
    [
        ({"theory"}, {"dask", "distributed", "zarr", "numba"}),
        ({"compute", "preprocessing"}, {"distributed", "zarr"}),
        ({"store"}, {"distributed"}),
        (LEVEL.keys() - {"cli"}, {"click"}),
        (LEVEL.keys() - {"torch"}, {"torch"}),
    ],
)
def test_layers_keep_to_their_libraries(layers, strangers):
    used = {name.split(".")[0] for m in SOURCES if layer(m) in layers for name in imports(m)}
    assert used and not used & strangers


def test_no_two_classes_share_a_name():
    trees = (ast.parse(path.read_text()) for path in SOURCES.values())
    names = Counter(n.name for tree in trees for n in ast.walk(tree) if isinstance(n, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
