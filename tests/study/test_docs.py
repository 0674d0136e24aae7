"""The manual's examples run, and it names every command and flag."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import typer
from cohorts import write_cohort, write_subject

from atlasmith import Study
from atlasmith_app.cli.program import app

ROOT = Path(__file__).parents[2]
PROGRAM = typer.main.get_command(app)


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL
    )


def calls(page):
    lines = "".join(blocks(page, "(?:sh|bash)")).replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("atlasmith ")]


@pytest.fixture
def workplace(tmp_path, monkeypatch):
    """The working directory, with the files that the examples speak of."""
    write_cohort(tmp_path)
    for seed, name in enumerate(("fixed", "moving", "new"), 20):
        write_subject(tmp_path, name, 1.2, seed)
    (tmp_path / "labels.csv").write_text("id,label\ns0,young\ns1,old\n")
    (tmp_path / "outlines").mkdir()
    angles = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    for n in range(3):
        outline = np.column_stack([(20 + n) * np.cos(angles), 10 * np.sin(angles)])
        np.savetxt(tmp_path / f"outlines/{n}.txt", outline)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.slow
def test_the_command_examples_run(workplace, cli):
    for words in calls(ROOT / "docs/commands.md"):
        cli(*(path for word in words for path in sorted(Path().glob(word)) or [word]))
        if "-o" in words:
            assert Path(words[words.index("-o") + 1]).exists()
    assert Path("atlases/report.html").exists()


@pytest.mark.slow
def test_the_python_examples_run(workplace):
    names = {}
    for example in blocks(ROOT / "docs/python.md", "python"):
        exec(example, names)
    assert names["moved"]
    assert {"atlas-2.nii.gz", "seventy.nii.gz"} < {path.name for path in workplace.iterdir()}


def test_the_example_state_file_builds(workplace):
    (example,) = blocks(ROOT / "docs/study-format.md", "json")
    Path("study").mkdir()
    Path("study/study.json").write_text(example)
    with Study.open("study") as study:
        assert study.map().ids == ("s0", "s1")


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_every_page_calls_only_commands_and_flags_that_exist(page):
    for words in calls(page):
        command = PROGRAM
        for word in words[:2]:
            command = getattr(command, "commands", {}).get(word, command)
        assert command is not PROGRAM or len(words) == 1, words
        assert {word for word in words if word.startswith("--")} <= flags(command) | {"--help"}


def flags(command):
    names = (name for option in command.params for name in option.opts + option.secondary_opts)
    return {name for name in names if name.startswith("--")}


def test_the_page_of_commands_names_every_command_and_flag():
    page = (ROOT / "docs/commands.md").read_text("utf-8")
    names = flags(PROGRAM)
    for name, command in PROGRAM.commands.items():
        names |= {name, *flags(command)}
        for part, subcommand in getattr(command, "commands", {}).items():
            names |= {f"{name} {part}", *flags(subcommand)}
    named = {name for name in names if re.search(rf"(?<![\w-]){name}(?![\w-])", page)}
    assert names - named == set()
