"""Every example in the README, the manual and the docstrings runs."""

import doctest
import importlib
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import srff_dask as srff
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)
# `make torch-test` runs the examples of this page.
TORCH_PAGE = ROOT / "docs/training.md"
WITH_EXAMPLES = [page for page in PAGES if EXAMPLE.search(page.read_text()) and page != TORCH_PAGE]
WITH_DOCTESTS = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in sorted((ROOT / "srff_dask").rglob("*.py"))
    if ">>> " in path.read_text()
]


def run_examples(page, tmp_path):
    steps = [
        "import subprocess",
        "if __name__ == '__main__':",
        "    names = {'__name__': __name__}",
    ]
    for language, code in EXAMPLE.findall(page.read_text()):
        if language == "python":
            steps.append(f"    exec({code!r}, names)")
        else:
            steps.append(f"    subprocess.run(['bash', '-euc', {code!r}], check=True)")
    (tmp_path / "page.py").write_text("\n".join(steps))
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    run = subprocess.run(
        [sys.executable, "page.py"],
        cwd=tmp_path,
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
        timeout=500,
    )
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_the_examples_of_a_page_run_in_order(page, tmp_path):
    run_examples(page, tmp_path)


@pytest.mark.parametrize("module", WITH_DOCTESTS)
def test_docstring_examples(module):
    outcome = doctest.testmod(importlib.import_module(module), extraglobs={"np": np})
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            slugs = [re.sub(r"[^\w\- ]", "", text).lower().replace(" ", "-") for text in headings]
            assert anchor in slugs, f"{target}#{anchor}"


def test_the_reference_names_everything_public():
    from srff_dask.cli import main

    reference = (ROOT / "docs/reference.md").read_text()
    flags = {flag for c in main.commands.values() for p in c.params for flag in p.opts}
    names = [*srff.__all__, *main.commands, *(flag for flag in flags if flag.startswith("--"))]
    assert [name for name in names if not re.search(rf"`{name}\b", reference)] == []
