"""The manual's examples run, and its page of commands is the program's own help."""

import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import typer
from cohorts import write_subject
from contrast_cohorts import contrast, moved_by
from docs import make_commands
from phantoms import phantom
from space_files import write_space

from atlasmith import Segmentation, Study
from atlasmith.io.tables import write_table
from atlasmith_app.cli.program import app

ROOT = Path(__file__).parents[2]
PROGRAM = typer.main.get_command(app)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
GUIDES = sorted(ROOT.glob("docs/guides/*.md"))
SIZE = 48

NEEDS_MORE = ("oasis-slices", "--scheduler", "dask_jobqueue", "import ants")
"""Examples with these words need a download, other machines or ANTsPy, and are not run."""
STAND_INS = {"MNI152NLin2009cSym": "space/my-space.nii.gz", "CerebrA": "space/parts.nii.gz"}


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL
    )


def calls(example):
    lines = example.replace("\\\n", " ").splitlines()
    return [
        shlex.split(line, comments=True)[1:] for line in lines if re.match(r"atlasmith( |$)", line)
    ]


def write_scans(folder):
    """s0 to s23 grow older, and their ventricles larger; s10 and s11 are two visits of ann."""
    rows, random = [], np.random.default_rng(0)
    for name in ("scans", "labels"):
        (folder / name).mkdir()
    for n in range(24):
        ventricle, seed = 0.7 + 0.035 * n, 10 if n == 11 else n
        image, segmentation = phantom(2, SIZE, ventricle, seed)
        image.save(folder / f"scans/s{n}_T1w.nii.gz")
        segmentation.save(folder / f"scans/s{n}_seg.nii.gz")
        if n < 4:
            flair = contrast("T2w", ventricle, seed, moved_by(n), size=SIZE)
            flair.save(folder / f"scans/s{n}_FLAIR.nii.gz")
            segmentation.save(folder / f"labels/s{n}.nii.gz")
        person = {"person": "ann" if seed == 10 else f"s{n}", "time": 3 * (n == 11)}
        facts = {"age": 20 + 3 * n, "sex": "FM"[seed % 2], "site": "AB"[seed // 2 % 2]}
        scores = {"CDR": int(n % 8 == 6), "MMSE": round(30 - n / 4 - 2 * random.random(), 1)}
        stage = ("early", "middle", "late")[n // 8]
        rows.append({"id": f"s{n}", "stage": stage} | person | facts | scores)
    write_table(folder / "ages.csv", rows)
    for row in rows:
        row["image"] = f"scans/{row['id']}_T1w.nii.gz"
        row["segmentation"] = f"scans/{row['id']}_seg.nii.gz"
    write_table(folder / "subjects.csv", rows)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """The files that the examples speak of."""
    folder = tmp_path_factory.mktemp("manual")
    write_scans(folder)
    write_space(folder / "space")
    for seed, name in enumerate(("fixed", "moving", "new"), 30):
        write_subject(folder, name, 1.2, seed, size=SIZE)
    image = phantom(2, SIZE, seed=3)[0]
    Segmentation((image.data > 0).astype(np.uint8), image.affine).save(folder / "s3_mask.nii.gz")
    first = phantom(2, SIZE, 0.7, 0)[1]
    Segmentation((first.data == 4).astype(np.uint8), first.affine).save(folder / "nucleus.nii.gz")
    (folder / "labels.csv").write_text("id,label\ns0,young\ns23,old\n")
    (folder / "dseg.tsv").write_text("index\tname\n1\tCortex\n2\tWhite matter\n3\tVentricle\n")
    (folder / "outlines").mkdir()
    angles = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    for n in range(3):
        outline = np.column_stack([(20 + n) * np.cos(angles), 10 * np.sin(angles)])
        np.savetxt(folder / f"outlines/{n}.txt", outline)
    return folder


@pytest.fixture
def workplace(files, tmp_path, monkeypatch):
    shutil.copytree(files, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def run_examples(page, cli):
    """Run a page from top to bottom. It is given a study, unless it makes its own."""
    examples = blocks(page, "(?:sh|python)")
    if not re.search(r"atlasmith build [^-]|Study.create", "".join(examples)):
        labels = {f"s{n}": "young" if n < 10 else "old" for n in (0, 1, 2, 3, 20, 21, 22, 23)}
        Study.create("study", "subjects.csv", labels=labels, quality="fast").close()
    names, commands = {}, blocks(page, "sh")
    for example in examples:
        if any(word in example for word in NEEDS_MORE):
            continue
        if example not in commands:
            exec(example, names)
            continue
        for words in (words for words in calls(example) if not opens_the_window(words)):
            given = (STAND_INS.get(word, word) for word in words)
            cli(*(path for word in given for path in sorted(Path().glob(word)) or [word]))
            if "-o" in words and "--estimate" not in words:
                assert Path(words[words.index("-o") + 1]).exists()
    return names


def opens_the_window(words):
    return words in ([], ["study"], ["study/"])


@pytest.mark.slow
@pytest.mark.parametrize("page", GUIDES, ids=lambda page: page.name)
@pytest.mark.usefixtures("blank_plots")
def test_a_guides_examples_run(page, workplace, cli):
    run_examples(page, cli)


@pytest.mark.slow
def test_the_readmes_examples_run(workplace, cli):
    run_examples(ROOT / "README.md", cli)
    assert Path("atlases/report.html").exists()


@pytest.mark.slow
@pytest.mark.usefixtures("blank_plots")
def test_the_python_examples_run(workplace, cli):
    assert run_examples(ROOT / "docs/reference/python.md", cli)["moved"]
    assert {"atlas-2.nii.gz", "seventy.nii.gz"} < {path.name for path in workplace.iterdir()}


def test_the_example_state_file_builds(workplace):
    (example,) = blocks(ROOT / "docs/reference/study-folder.md", "json")
    Path("study").mkdir()
    Path("study/study.json").write_text(example)
    with Study.open("study") as study:
        assert study.map().ids == study.state.reference == ("s0", "s1")


@pytest.mark.parametrize("page", GUIDES, ids=lambda page: page.name)
def test_a_guide_opens_with_an_example(page):
    assert re.match(r"# .+\n\n```sh\natlasmith ", page.read_text("utf-8"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_page_calls_only_commands_and_flags_that_exist(page):
    for words in calls("".join(blocks(page, "(?:sh|bash)"))):
        command = PROGRAM
        for word in words[:2]:
            command = getattr(command, "commands", {}).get(word, command)
        assert command is not PROGRAM or opens_the_window(words), words
        assert {word for word in words if word.startswith("--")} <= flags(command) | {"--help"}


@pytest.mark.parametrize("page", GUIDES, ids=lambda page: page.name)
def test_a_guides_text_names_only_flags_that_exist(page):
    known = set().union(*(flags(command) for _, command in make_commands.commands(PROGRAM)))
    named = set(re.findall(r"`(?:[\w ]+ )?(--[\w-]+)", page.read_text("utf-8")))
    assert named - known <= {"--memory-limit"}  # Dask's


def flags(command, hidden=True):
    options = (one for one in command.params if hidden or not one.hidden)
    names = (name for option in options for name in option.opts + option.secondary_opts)
    return {name for name in names if name.startswith("--")}


def test_the_page_of_commands_is_current():
    found = make_commands.PAGE.read_text("utf-8")
    assert found == make_commands.page(), "Run `python -m docs.make_commands`."


def test_the_page_of_commands_names_every_command_and_flag_that_is_not_hidden():
    page = make_commands.PAGE.read_text("utf-8")
    names = flags(PROGRAM)
    for name, command in PROGRAM.commands.items():
        names |= {name, *flags(command, hidden=False)}
        for part, subcommand in getattr(command, "commands", {}).items():
            names |= {f"{name} {part}", *flags(subcommand, hidden=False)}
    named = {name for name in names if re.search(rf"(?<![\w-]){name}(?![\w-])", page)}
    assert names - named == set()
    assert "--recipe" not in page
