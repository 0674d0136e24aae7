"""Small steps shared with child processes, which here are the real ones."""

import time
from pathlib import Path

import psutil
import pytest

from atlasmith import Study
from atlasmith.core.errors import Cancelled
from atlasmith.core.progress import Monitor, monitored
from atlasmith.core.threads import threads
from atlasmith.pipeline import align
from atlasmith.pipeline.failures import BadSubjects
from atlasmith.run import processes
from atlasmith.run.cache import Cache


def children():
    found = []
    for child in psutil.Process().children():
        try:
            found += [child] * ("atlasmith.run.helper" in child.cmdline())
        except psutil.Error:
            continue
    return found


@pytest.fixture
def made_here(monkeypatch):
    """The keys that this process computes. It waits for the child's first result, to be sure."""
    monkeypatch.setattr(align, "_MANY", 2)
    monkeypatch.setattr(processes, "_STEPS_A_CHILD", 4)
    keys, compute = [], Cache._compute

    def counted(cache, step, store):
        keys.append(step.key)
        deadline = time.monotonic() + 300
        while step.key.startswith("aligned") and not others(cache.folder, keys):
            assert time.monotonic() < deadline, "no child made anything"
            time.sleep(0.05)
        return compute(cache, step, store)

    monkeypatch.setattr(Cache, "_compute", counted)
    with threads(2):
        yield keys


def others(folder, keys):
    return {file.stem for file in folder.glob("aligned-*.arrays")} - set(keys)


@pytest.mark.slow
def test_a_child_does_part_of_the_work_with_the_same_result(study, made_here, same_results):
    study.clear_cache()
    study.build()
    assert others(study.folder / "cache", made_here)
    same_results(study)


def test_the_work_of_a_killed_child_is_done_anyway(study, made_here, same_results):
    killed = []

    def kill(stage, done, total):
        if stage == "Aligning subjects" and done == 1:
            killed.extend(children())
            for child in killed:
                child.kill()

    study.clear_cache()
    with monitored(Monitor(kill)):
        study.build()
    assert killed
    same_results(study)


@pytest.mark.slow
def test_nothing_is_written_after_a_cancel_and_the_build_resumes(study, made_here, same_results):
    monitor = Monitor(lambda stage, done, _: "Aligning" in stage and done and monitor.cancel())
    study.clear_cache()
    with pytest.raises(Cancelled), monitored(monitor):
        study.build()
    files = sorted(study.folder.glob("cache/*"))
    time.sleep(0.5)
    assert sorted(study.folder.glob("cache/*")) == files
    same_results(study)


def test_every_bad_file_is_named(home, made_here):
    with Study.open(home / "study") as study:
        study.clear_cache()
        spoilt = study.state.included[1::2]
        for subject in spoilt:
            Path(subject.image).write_text(subject.id)
        with pytest.raises(BadSubjects) as caught:
            study.build()
    assert set(caught.value.problems) == {subject.id for subject in spoilt}


def test_a_shallow_step_keeps_its_key_and_drops_its_ancestry(study):
    alignment = next(iter(study.results()._cohort.plain_frame().alignments.values()))
    shallow = alignment.shallow()
    assert shallow.key == alignment.key
    assert [need.key for need in shallow.needs] == [need.key for need in alignment.needs]
    assert not any(need.arguments for need in shallow.needs)
