"""Kills forked copies of itself at seeded points of their work, and checks what they leave.

It is a program of its own, because only a process without threads can be forked safely.
"""

import json
import os
import random
import shutil
import signal
import sys
from collections import Counter
from pathlib import Path

from cohorts import cache_files, made_since, write_cohort

from atlasmith import Study
from atlasmith.core.threads import threads
from atlasmith.study.store import is_study

LABELS = {"s0": "young", "s1": "old", "s2": "young"}


def is_write(event, arguments):
    if event == "open":
        return bool(arguments[2] & (os.O_WRONLY | os.O_RDWR))
    return event in ("os.rename", "os.remove", "os.mkdir", "os.rmdir")


def run_doomed(work, writes, calls):
    """Fork; the child dies `calls` function calls after its write number `writes`.

    Gives whether it died, how often it wrote, and the subjects whose labels it had shown as saved.
    """
    reader, writer = os.pipe()
    if not (child := os.fork()):
        left = {"writes": writes, "calls": calls}

        def count_down(*_):
            left["calls"] -= 1
            if left["calls"] < 0:
                os.kill(os.getpid(), signal.SIGKILL)

        def watch(event, arguments):
            if is_write(event, arguments):
                os.write(writer, b". ")
                left["writes"] -= 1
                if left["writes"] == 0:
                    sys.setprofile(count_down)

        sys.addaudithook(watch)
        try:
            work(lambda subject: os.write(writer, f"{subject} ".encode()))
        except BaseException:
            sys.excepthook(*sys.exc_info())
            os._exit(1)
        os._exit(0)
    os.close(writer)
    with os.fdopen(reader) as pipe:
        words = pipe.read().split()
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert status in (0, -signal.SIGKILL)
    return status != 0, words.count("."), set(words) - {"."}


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def main(home):
    table, folder = write_cohort(home / "scans", count=3, size=24), home / "study"

    def saving(shown=lambda subject: None):
        made = (
            Study.open(folder) if is_study(folder) else Study.create(folder, table, quality="fast")
        )
        with made as study:
            for subject, label in LABELS.items():
                study.label([subject], label)
                shown(subject)

    def building(shown=lambda subject: None):
        with Study.open(folder) as study:
            return [study.atlas(cluster).image.data.tobytes() for cluster in study.build()]

    def exporting(shown=lambda subject: None):
        with Study.open(folder) as study:
            study.export(home / "export", overwrite=True)

    def after_saving(shown):
        if shown or is_study(folder):
            with Study.open(folder) as study:
                assert study.read_only is None
                assert {id: LABELS[id] for id in shown}.items() <= study.state.assignments.items()
        saving()

    def after_building(shown):
        before = cache_files(folder)
        assert building() == atlases
        aligned = sum(name.startswith("aligned-") for name in before)
        assert made_since(before, folder)["aligned"] == 3 - aligned

    def after_exporting(shown):
        assert not (home / "export").exists() or contents(home / "export") == exported

    def start_saving():
        shutil.rmtree(folder)

    def start_building():
        start_saving()
        saving()

    saving()
    atlases = building()
    exporting()
    exported = contents(home / "export")
    chance, kills = random.Random(0), Counter()
    for work, count, start, check in (
        (saving, 12, start_saving, after_saving),
        (building, 32, start_building, after_building),
        (exporting, 6, lambda: None, after_exporting),
    ):
        start()
        writes = run_doomed(work, -1, 0)[1]
        while kills[work.__name__] < count:
            start()
            died, _, shown = run_doomed(work, chance.randint(1, writes), chance.randrange(30))
            check(shown)
            kills[work.__name__] += died
    exporting()
    assert contents(home / "export") == exported
    assert not list(home.glob(".export*"))
    print(json.dumps(kills))


with threads(1):
    main(Path(sys.argv[1]))
