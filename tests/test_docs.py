"""Runs the examples, and the `python` and `sh` blocks of each page in order, in an empty folder."""

import ast
import importlib
import pkgutil
import re
import runpy
import shlex
from pathlib import Path
from symtable import symtable

import pytest

import fgnav as package

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
def test_example(example, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [str(example)])
    if "import transformers" in example.read_text():
        pytest.importorskip("transformers", reason="it is no dependency of fgnav")
    runpy.run_path(str(example), run_name="__main__")
    assert capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_page(page, fgnav, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(), {"__name__": "docs"}
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), f"a broken link to {target}"
    for language, code in BLOCK.findall(text):
        if language == "python":
            exec(compile(code, f"<{page.name}>", "exec"), names)
            continue
        for line in code.replace("\\\n", " ").splitlines():
            if line.startswith("fgnav "):
                exit_code, _, errors = fgnav(*shlex.split(line, comments=True)[1:])
                assert exit_code == 0, f"{line}: {errors}"


def test_the_scripts_of_the_figures_ask_each_other_only_for_what_is_there():
    """By their text, since some need peers that are not installed."""
    folder = ROOT / "benchmarks"
    trees = {path.stem: ast.parse(path.read_text()) for path in folder.glob("*.py")}
    asked = [
        (node.module, each.name)
        for tree in trees.values()
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom) and node.module in trees
        for each in node.names
    ]
    tables = {name: symtable((folder / f"{name}.py").read_text(), name, "exec") for name in trees}
    assert asked
    assert [each for each in asked if each[1] not in tables[each[0]].get_identifiers()] == []


def test_the_api_page_lists_exactly_the_public_names():
    sections = re.findall(
        r"^## `(\S+)`\n(.*?)(?=^## |\Z)", (ROOT / "docs/api.md").read_text(), re.M | re.S
    )
    listed = {
        module: sorted(re.findall(r"`(\w+)`", " ".join(re.findall(r"^\|([^|]*)\|", text, re.M))))
        for module, text in sections
    }
    modules = [
        f"fgnav.{m.name}" for m in pkgutil.iter_modules(package.__path__) if m.name[0] != "_"
    ]
    assert all(hasattr(importlib.import_module(m), name) for m in listed for name in listed[m])
    public = {name: sorted(importlib.import_module(name).__all__) for name in modules}
    assert listed == {module: names for module, names in public.items() if names}


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_each_link_to_a_heading_finds_it(page):
    def anchors(path):
        headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
        return {re.sub(r"[^\w\- ]", "", each.lower()).replace(" ", "-") for each in headings}

    links = re.findall(r"\]\((?!http)([^)#]*)#([^)]+)\)", page.read_text())
    assert [(f, a) for f, a in links if a not in anchors(page.parent / (f or page.name))] == []
