"""Results depend on the saved state and on the files, and on nothing else."""

import json
import os
import random
import shutil
import sys
import threading

import numpy as np
import pytest
from cohorts import LARGE, SMALL, cache_files, made_since, write_cohort, write_subject

from atlasmith import InputError, Segmentation, Study, read_segmentation
from atlasmith.analysis.compare.comparison import corrected_p, effect_map
from atlasmith.analysis.compare.question import Question
from atlasmith.core import threads
from atlasmith.pipeline import atlas as atlas_steps
from atlasmith.study import edits

pytestmark = pytest.mark.usefixtures("blank_plots")


def outcome(study):
    """Everything that a user sees of a study, as arrays by name."""
    found = {
        "embedding": study.map().embedding,
        "template": study.results().template().atlas().image.data,
    }
    for cluster in study.clusters():
        atlas = study.atlas(cluster)
        found[f"{cluster.members}"] = atlas.image.data
        if atlas.probabilities is not None:
            found[f"regions of {cluster.members}"] = atlas.probabilities.volumes()
    if study.state.has_regions:
        found["volumes"] = np.array([row["area_mm2"] for row in study.volumes()])
    return found


def assert_alike(one, other):
    assert one.keys() == other.keys()
    for name in one:
        np.testing.assert_allclose(one[name], other[name], atol=1e-3 * np.abs(one[name]).max())


def assert_history_does_not_matter(study, folder):
    shown = outcome(study)
    with Study.open(study.folder, read_only=True) as reopened:
        assert reopened.state == study.state
        assert_alike(shown, outcome(reopened))
    with study.copy(folder) as cleared:
        cleared.clear_cache()
        assert_alike(shown, outcome(cleared))


def table(home, name, ids, *columns):
    files = {"image": "{}.nii.gz", "segmentation": "{}_seg.nii.gz", "mask": "{}_mask.nii.gz"}
    rows = [",".join([id, *(files[c].format(id) for c in ("image", *columns))]) for id in ids]
    (home / "scans" / name).write_text("\n".join([",".join(["id", "image", *columns]), *rows]))
    return home / "scans" / name


def write_mask(home, id, margin=0):
    regions = read_segmentation(home / f"scans/{id}_seg.nii.gz")
    inside = (regions.data > 0).astype(np.uint8)
    inside[: 8 + margin] = 0
    Segmentation(inside, regions.affine).save(home / f"scans/{id}_mask.nii.gz")
    return home / f"scans/{id}_mask.nii.gz"


def edit(kind, study, home, chance, history):
    ids = [subject.id for subject in study.state.included]
    id = chance.choice(ids)
    if kind == "label":
        study.label([id], chance.choice(["a", "b"]))
    elif kind == "exclude" and len(ids) > 4:
        study.exclude([id])
    elif kind == "remove" and len(ids) > 4:
        study.edit(edits.remove_subjects, [id])
    elif kind == "add":
        study.add(table(home, "more.csv", [f"s{n}" for n in range(chance.randint(7, 14))]))
    elif kind == "segmentations":
        study.add(table(home, "drawn.csv", chance.sample(ids, 3), "segmentation"))
    elif kind == "mask":
        study.set_mask(id, write_mask(home, id, chance.randint(0, 3)))
    elif kind == "new scan file":
        write_subject(
            home / "scans", id, chance.uniform(SMALL, LARGE), chance.randrange(99), size=28
        )
    elif kind == "new segmentation file":
        for id in ids:
            old = read_segmentation(file := home / f"scans/{id}_seg.nii.gz")
            Segmentation(np.minimum(old.data, 3), old.affine).save(file)
    elif kind == "setting":
        study.configure(
            neighbours=chance.randint(2, 4), weighting=chance.choice(["equal", "manifold"])
        )
    elif kind == "undo":
        study.apply(chance.choice(history))


KINDS = ["label", "label", "exclude", "remove", "add", "segmentations", "mask", "setting", "undo"]
KINDS += ["new scan file", "new segmentation file"]


@pytest.mark.parametrize("seed", range(3))
def test_after_any_edits_the_open_the_reopened_and_the_cleared_study_agree(tmp_path, seed):
    chance = random.Random(seed)
    write_cohort(tmp_path / "scans", 14, size=28)
    first = table(tmp_path, "first.csv", [f"s{n}" for n in range(6)])
    with Study.create(tmp_path / "study", first, quality="fast", clusters=2) as study:
        history = []
        for number, kind in enumerate(chance.sample(KINDS, len(KINDS)), 1):
            outcome(study)
            history.append(study.state)
            edit(kind, study, tmp_path, chance, history)
            if chance.random() < 0.3:
                study.prune_cache()
            if number in (4, 8, len(KINDS)):
                assert_history_does_not_matter(study, tmp_path / f"cleared-{number}")


def test_segmentations_that_come_after_the_atlas_reach_it(home):
    ids = [f"s{n}" for n in range(8)]
    with Study.create(
        home / "late", table(home, "a.csv", ids), clusters=1, quality="fast"
    ) as study:
        assert study.atlas("Cluster 1").segmentation is None
        study.add(table(home, "b.csv", ids, "segmentation"))
        assert study.atlas("Cluster 1").segmentation.regions.tolist() == [1, 2, 3, 4]
        assert list(study.export(home / "out").glob("tpl-*/*/anat/*_dseg.nii.gz"))
        truth = home / "scans/s0_seg.nii.gz"
        assert study.segment(home / "scans/s0.nii.gz", truth=truth).mean_dice > 0.85


def test_adding_a_table_without_a_column_keeps_the_files_and_a_whole_cohort_says_so(cli, home):
    write_mask(home, "s0")
    cli("subjects", "add", home / "study", table(home, "masks.csv", ["s0"], "mask"))
    bare = table(home, "bare.csv", [f"s{n}" for n in range(8)])
    cli("subjects", "add", home / "study", bare)
    with Study.open(home / "study") as study:
        assert all(subject.segmentation for subject in study.state.subjects)
        assert study.state.subject("s0").mask
    told = cli("build", bare, "-o", home / "study", "--no-atlases").err
    assert "no segmentation for s0, s1" in told and "no mask for s0" in told


def test_the_reference_outlasts_an_exclusion_and_a_cleared_cache(study, home):
    study.exclude([study.state.reference[0]])
    assert_history_does_not_matter(study, home / "cleared")


def test_undoing_an_addition_brings_the_template_back(home):
    with Study.create(
        home / "few", table(home, "a.csv", ["s0", "s1", "s2"]), quality="fast"
    ) as study:
        state, before = study.state, outcome(study)
        study.add(home / "scans/subjects.csv")
        assert len(study.state.reference) == 8
        study.build()
        study.apply(state)
        assert_alike(before, outcome(study))


def test_clearing_keeps_the_only_copies_of_missing_files_unless_told(cli, home, same_results):
    cli("clusters", "rename", home / "study", "1", "first")  # It now knows that it has moved.
    for name in ("s1.nii.gz", "s2_seg.nii.gz"):
        (home / "scans" / name).unlink()
    assert "only copies" in cli("cache", home / "study", "--clear").out
    assert made_since({}, home / "study").keys() <= {"prepared", "segmentation", "file_grids"}
    assert made_since({}, home / "study")["prepared"] == 1
    with Study.open(home / "study") as study:
        same_results(study)
    cli("cache", home / "study", "--clear", "--everything")
    assert not cache_files(home / "study")


def test_pruning_keeps_the_only_copy_of_an_excluded_subject(study, home):
    study.add(write_cohort(home / "more", 1, first=8))
    study.build()
    shutil.rmtree(home / "more")
    study.exclude(["s8"])
    results = study.results()
    results._cache.prune(results._cohort.keys_in_use(study.state, study.build(), ()), 0)
    study.include(["s8"])
    assert "s8" in study.build().map.ids


def test_clearing_the_cache_does_not_break_a_running_comparison(study):
    with Study.open(study.folder, read_only=True) as other:
        results = other.results()
        found = effect_map(results, Question(covariate="age", permutations=50), results.template())
        expected = corrected_p(found).data
        study.clear_cache()
        results._cache.forget()
        assert np.array_equal(corrected_p(found).data, expected)


def test_whatever_takes_in_a_replaced_scan_says_so(cli, home):
    write_subject(home / "scans", "s3", SMALL, 50)
    assert (
        "changed, and are read again, for s3" in cli("export", home / "study", "-o", home / "a").err
    )
    write_subject(home / "scans", "s4", LARGE, 51)
    with Study.open(home / "study") as study:
        study.export(home / "b")
        assert "for s4." in study.notes[0]
    with Study.open(home / "study") as study:
        assert [study.check_files().changed for _ in range(2)] == [("s4",), ()]


def test_a_file_that_changes_under_a_state_is_not_cached_as_the_old_one(study, home):
    results = study.results()
    results.map()
    results._cache.clear()
    write_subject(home / "scans", "s3", SMALL, 50)
    with pytest.raises(InputError, match=r"s3\.nii\.gz has changed"):
        results.subjects().scan("s3")


def test_a_cache_that_can_only_be_read_is_used(study, home, monkeypatch):
    expected = study.compare(covariate="age", permutations=20).effect.data
    study.close()
    (home / "study/cache").rename(home / "elsewhere")
    (home / "study/cache").symlink_to(home / "elsewhere")
    with Study.open(home / "study") as linked:
        found = linked.compare(covariate="age", permutations=20).effect.data
        assert np.array_equal(found, expected)
        assert not list(linked.results()._cache.folder.iterdir())


def test_a_subjects_own_scan_has_the_size_that_is_left_after_removing_a_covariate(study, home):
    study.configure(remove=["age"])
    results, ages = study.results(), list(study.state.covariate("age").values())
    sizes = np.array([a.size for a in results.subjects().alignments(study.map().ids)])
    left = sizes - np.polyfit(ages, sizes, 1)[0] * (ages - np.mean(ages))
    assert abs(left[3] - sizes[3]) > 1e-4
    assert results.admit(home / "scans/s3.nii.gz").size == pytest.approx(left[3], abs=1e-6)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux gives each thread a priority")
def test_slab_threads_do_not_keep_a_background_tasks_priority():
    def priorities():
        found = set()
        with threads.threads(2):
            threads.slabs(lambda start, stop: found.add(os.nice(0)), (2, threads.SMALLEST_SLAB, 1))
        return found

    threads._slab_pool.cache_clear()
    background = threading.Thread(target=lambda: (os.nice(5), priorities()))
    background.start()
    background.join()
    assert priorities() == {os.nice(0)}


def test_the_recipe_is_accepted_with_a_notice_and_is_not_in_the_help(cli, home):
    before = cache_files(home / "study")
    assert "no longer has any effect" in cli("build", "-o", home / "study", "--recipe", 1).err
    assert not made_since(before, home / "study")["finished"]
    assert "recipe" not in cli("build", "--help").out
    assert "recipe" not in json.loads((home / "study/study.json").read_text())["settings"]


def test_the_default_atlas_is_made_by_the_realization_of_the_paper(study, monkeypatch):
    def without_tightening(*arguments, **operations):
        return realize(*arguments, **operations | {"tighten": lambda mean, id, start, _: start})

    study.configure(clusters=1)
    usual, realize = study.atlas("Cluster 1").image.data, atlas_steps.realize.realize
    monkeypatch.setattr(atlas_steps.realize, "realize", without_tightening)
    assert not np.array_equal(study.atlas(study.build()[0]).image.data, usual)
