"""The documented commands, as released. They may be added to, and not taken from."""

import re
from itertools import takewhile

import pytest
import typer

import atlasmith
from atlasmith_app.cli import main
from atlasmith_app.cli.program import app

# Arguments stand in their order. `[X]` may be left out, and `...` repeats. A flag that ends in `=`
# takes a value, which its default follows if the flag has one of its own; `!` marks a required one.
OUTPUT = "-o/--output=! --threads="
PROMISED = f"""
    demo [DIR] --no-window --subjects= --spacing=
    build [INPUT]... {OUTPUT} --table= --labels= --regions= --scans= --segmentations= --scheduler=
    build [INPUT]... {OUTPUT} --clusters= --quality= --align= --distance= --center= --weighting=
    build [INPUT]... {OUTPUT} --neighbours= --n4/--no-n4 --no-atlases --skip-bad --estimate
    info STUDY
    cache STUDY --clear
    labels assign STUDY LABEL ID...
    labels clear STUDY ID...
    labels rename STUDY LABEL NAME
    labels recolor STUDY LABEL COLOR
    labels merge STUDY LABEL OTHER...
    labels delete STUDY LABEL
    labels seed STUDY COVARIATE GROUP... --count=20 --seed=0
    labels import STUDY FILE
    labels export STUDY FILE
    labels next STUDY
    clusters members STUDY CLUSTER
    clusters rename STUDY CLUSTER NAME
    clusters recolor STUDY CLUSTER COLOR
    clusters merge STUDY CLUSTER...
    clusters split STUDY CLUSTER
    clusters move STUDY CLUSTER ID...
    clusters reset STUDY
    subjects add STUDY INPUT... --table= --skip-bad
    subjects exclude STUDY ID...
    subjects include STUDY ID...
    subjects relink STUDY FOLDER
    export STUDY {OUTPUT} --transforms --meshes --overwrite
    register FIXED MOVING {OUTPUT} --segmentation= --quality=standard
    place STUDY IMAGE... {OUTPUT}
    segment STUDY IMAGE... {OUTPUT} --truth=... --quality=standard
    synthesize STUDY {OUTPUT} --at= --where=... --along= --grid= --steps= --refine/--preview
    stats STUDY {OUTPUT} --covariate=... --control=... --where=... --order=...
    align-segmentations FILE... {OUTPUT} --start=auto --weight=... --rigid --deformable
    align-segmentations FILE... {OUTPUT} --shape-model --model-region=...
    mean-shape FILE... {OUTPUT} --region=... --centres= --regularisation= --keep-size
    doctor
"""
# Added by commit b3fedb5. A switch that ends in `+` is on unless it is turned off.
PROMISED += f"""\
    build [INPUT]... {OUTPUT} --id-column= --denoise= --remove=... --spacing= --recipe= --brain=
    build [INPUT]... {OUTPUT} --symmetric/--no-symmetric --join-visits/--no-join-visits --drive=
    build [INPUT]... {OUTPUT} --template= --space= --parcellation= --contrast=
    labels assign STUDY LABEL ID... --person
    labels clear STUDY ID... --person
    subjects add STUDY INPUT... --id-column=
    subjects retry STUDY ID...
    subjects mask STUDY ID [FILE] --clear
    prepare IMAGE... {OUTPUT} --template= --n4/--no-n4
    register FIXED MOVING {OUTPUT} --metric=auto --align=affine --linear --brain=auto
    register FIXED MOVING {OUTPUT} --fixed-mask= --moving-mask=
    apply FOLDER IMAGE {OUTPUT} --inverse --like= --segmentation/--no-segmentation
    place STUDY IMAGE... {OUTPUT} --covariate=...
    volumes STUDY {OUTPUT} --parcellation/--no-parcellation+
    change STUDY PERSON {OUTPUT} --visits=
    norms STUDY ID|IMAGE {OUTPUT} --age= --sex= --where=... --person= --segmentation= --mask=
    norms STUDY ID|IMAGE {OUTPUT} --age-column= --sex-column= --map/--no-map+
    synthesize STUDY {OUTPUT} --contrast=
    stats STUDY {OUTPUT} --category=...
    compare STUDY {OUTPUT} --covariate= --between= --clusters --control=... --where=... --order=...
    compare STUDY {OUTPUT} --category=... --measure=volume --absolute --smoothing=
    compare STUDY {OUTPUT} --permutations=5000 --seed=0
"""
FLAG = re.compile(r"([-/\w]+)(=?)(\w*)(!?)(\.*)(\+?)")


@pytest.mark.parametrize("usage", [line.strip() for line in PROMISED.strip().splitlines()])
def test_every_command_takes_what_it_did(usage):
    words = usage.split()
    path = list(takewhile(lambda word: word[0].islower(), words))
    command = typer.main.get_command(app)
    for name in path:
        command = command.commands[name]
    assert main([*path, "--help"]) == 0
    arguments = [p for p in command.params if p.param_type_name == "argument"]
    options = {name: p for p in command.params for name in p.opts + p.secondary_opts}
    promised = set()
    for position, word in enumerate(words[len(path) :]):
        if not word.startswith("-"):
            promised.add((argument := arguments[position]).name)
            assert (argument.metavar or argument.name).upper().strip("[].") == word.strip("[].")
            assert argument.nargs == -1 or not word.endswith("...")
            assert not (argument.required and word.startswith("["))
            continue
        names, takes_value, default, required, repeats, is_on = FLAG.fullmatch(word).groups()
        for name in names.split("/"):
            promised.add((option := options[name]).name)
            assert option.is_flag != bool(takes_value), name
            assert required or not option.required, name
            assert option.multiple or not repeats, name
            assert str(option.default) == default or not default, name
            assert bool(option.is_flag and option.default) == bool(is_on), name
    assert {p.name for p in command.params if p.required} <= promised


def test_the_version_is_printed(capsys):
    assert main(["--version"]) == 0
    assert capsys.readouterr().out == f"atlasmith {atlasmith.__version__}\n"


def test_the_distances_are_listed(capsys, tmp_path):
    assert main(["build", "-o", str(tmp_path), "--distance", "list"]) == 0
    assert "morphometry (default)" in capsys.readouterr().out


def test_a_wrong_call_and_bad_input_end_with_status_2(tmp_path):
    assert main(["info"]) == main(["info", str(tmp_path)]) == 2


def test_a_study_in_place_of_a_command_is_for_the_window(capsys, tmp_path):
    assert main([str(tmp_path), "--help"]) == 0
    assert re.search(r"window.*STUDY", capsys.readouterr().out)
