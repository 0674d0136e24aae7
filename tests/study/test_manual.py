"""What the manual says of the code is so: its links, the names that it gives, and the phases.

The programs that make its figures and pictures are run seldom, so they are imported here.
"""

import ast
import dataclasses
import importlib
import re
import tomllib
from pathlib import Path

import pytest

import atlasmith.pipeline.results  # noqa: F401  It declares the stages.
from atlasmith.pipeline import phases
from atlasmith.study.state import Settings

ROOT = Path(__file__).parents[2]
ENGINE = ROOT / "engine/atlasmith"
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def text(page):
    return (ROOT / "docs" / page).read_text("utf-8")


def defined(body):
    """Functions and classes, and methods as `Class.method`."""
    for node in body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
            yield from (f"{node.name}.{name}" for name in defined(node.body))


def test_each_function_in_the_architecture_is_in_the_file_beside_it():
    rows = re.findall(r"\| `(\S+\.py)` \| (`[^|]+) \|$", text("architecture.md"), re.MULTILINE)
    named = {(file, name) for file, names in rows for name in re.findall("`(.+?)`", names)}
    assert {("atlas/realize.py", "realize"), ("pipeline/atlas.py", "realization")} < named
    there = {
        (file, name)
        for file in dict(rows)
        for name in defined(ast.parse((ENGINE / file).read_text("utf-8")).body)
    }
    assert named - there == set()


@pytest.mark.parametrize("page", ["architecture.md", "methods.md"])
def test_the_paths_and_modules_that_a_page_names_exist(page):
    paths = re.findall(r"`([\w/]+(?:\.py|/))`", text(page))
    assert [p for p in paths if not (ENGINE / p).exists() and not (ROOT / p).exists()] == []
    for module in re.findall(r"`(atlasmith_app[\w.]*)`", text(page)):
        path = ROOT / "app" / module.replace(".", "/")
        assert path.is_dir() or path.with_suffix(".py").exists(), module


def test_the_architecture_lists_the_layers_in_the_order_that_the_linter_holds():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    contracts = project["tool"]["importlinter"]["contracts"]
    layers = next(c["layers"] for c in contracts if c.get("containers") == ["atlasmith"])
    layers = [name for layer in layers for name in layer.split(" | ")]
    listed = re.findall(r"^\| `(\w+)/` \|", text("architecture.md"), re.MULTILINE)
    assert listed == [layer for layer in layers if (ENGINE / layer).is_dir()]


def test_the_table_of_what_a_setting_invalidates_agrees_with_the_stages():
    page = text("reference/study-folder.md")
    rows = re.findall(r"^\| (`[^|]+`) \| the \*\*(\w+)\*\*", page, re.MULTILINE)
    told = {name: phase.upper() for names, phase in rows for name in re.findall("`(.+?)`", names)}
    order = "ALIGNMENTS", "MAP", "CLUSTERS", "ATLASES"
    assert told == {
        field.name: next(name for name in order if field.name in getattr(phases, name).reads)
        for field in dataclasses.fields(Settings)
        if field.name != "drive"  # It swaps the subjects' files.
    }


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_to_a_file_and_a_heading(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall("^#+ (.+)", target.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings], file


def test_the_readme_leads_to_every_page():
    linked = set(re.findall(r"\]\((docs/[^)#]+\.md)", PAGES[0].read_text("utf-8")))
    assert linked == {page.relative_to(ROOT).as_posix() for page in PAGES[1:]}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_uses_the_fields_words(page):
    prose = re.sub(r"`[^`\n]+`", "", page.read_text("utf-8"))  # Released names stay as they are.
    ours = r"shading|verdict|founder|lender|donor|newcomer|departure|recipe|allowed\s+for"
    assert re.findall(rf"\b(?:{ours})", prose, re.IGNORECASE) == []


def test_each_benchmark_that_is_named_can_be_run():
    from benchmarks.__main__ import ROWS

    cells = re.findall(r"\| (`[\w`, -]+`) \|$", text("benchmarks.md"), re.MULTILINE)
    named = {name for cell in cells for name in re.findall("`(.+?)`", cell)}
    assert "pairs-greedy" in named
    assert named - set(ROWS) == set()


def test_the_benchmarks_and_the_screenshots_import():
    from benchmarks.__main__ import ROWS

    importlib.import_module("docs.screenshots")
    for row in ROWS.values():
        module, function = row.split(":")
        assert callable(getattr(importlib.import_module(f"benchmarks.{module}"), function))
