"""Outlines on a few subjects or on an atlas reach everyone, and a subject's own always wins."""

import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from cohorts import cache_files, made_since, write_cohort
from hypothesis import given, settings
from hypothesis import strategies as st
from phantoms import NUCLEUS, VENTRICLE
from space_files import write_space

from atlasmith import Image, InputError, Segmentation, Study, read_image, read_segmentation
from atlasmith.core.grid import Grid
from atlasmith.io.tables import read_table
from atlasmith.prepare.priors import FLUID
from atlasmith.regions import layers
from atlasmith.regions.carrying import Patch
from atlasmith.regions.drawing import Drawing
from atlasmith.regions.segment import dice
from atlasmith.study import edits, outlines
from atlasmith.study.state import LESIONS, MASK
from atlasmith_app.cli import main

IDS = [f"s{n}" for n in range(6)]


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    home = tmp_path_factory.mktemp("outlines")
    table = write_cohort(home / "scans", len(IDS), size=96)
    rows = [line.split(",") for line in table.read_text().splitlines()]
    table.write_text("".join(f"{id},{image},{age}\n" for id, image, _, age in rows))
    with Study.create(home / "study", table, clusters=1, quality="fast") as study:
        study.export(home / "export")
    return home


@pytest.fixture
def home(built, tmp_path):
    return shutil.copytree(built, tmp_path / "home")


@pytest.fixture
def study(home):
    with Study.open(home / "study") as opened:
        yield opened


def truth(home, id):
    return read_segmentation(home / f"scans/{id}_seg.nii.gz")


def saved(path, inside, like):
    Segmentation(inside.astype(np.int16), like.affine).save(path)
    return path


def sizes(study, name):
    return {row["id"]: row["area_mm2"] for row in study.volumes() if row["name"] == name}


def ball_on_atlas(home, radius=7):
    """In the white matter, opposite the nucleus. Gives the file and the ball's area."""
    atlas = read_image(next((home / "export").glob("tpl-*/cohort-1/**/*cohort-1_T1w.nii.gz")))
    points = atlas.grid.to_world(np.moveaxis(np.indices(atlas.shape), 0, -1))
    inside = np.linalg.norm(points[..., :2] - [-18, -24], axis=-1) < radius
    return saved(home / "ball.nii.gz", inside, atlas), inside.sum() * atlas.grid.voxel_volume


def test_one_outline_reaches_every_subject_the_atlas_and_a_new_scan(study, home):
    own, before = truth(home, "s0"), cache_files(study.folder)
    study.add_outline(saved(home / "v.nii", own.data == VENTRICLE, own), "s0", "Ventricle")
    found = sizes(study, "Ventricle")
    assert found["s0"] == pytest.approx(own.volumes()[VENTRICLE])
    for id in IDS:  # The old have four times the area.
        assert found[id] == pytest.approx(truth(home, id).volumes()[VENTRICLE], rel=0.12)
    assert [row["source"] for row in study.volumes()] == ["drawn", *["carried"] * 5]
    assert study.atlas(study.clusters()[0]).segmentation.regions.tolist() == [1]
    assert not made_since(before, study.folder).keys() & {"aligned", "in_common", "centred_mean"}
    assert study.results().quick().subjects().region_volumes()["s1"][1] == pytest.approx(
        found["s1"], rel=0.15
    )
    assert study.segment(home / "scans/s3.nii.gz").volumes[1] == pytest.approx(
        found["s3"], rel=0.02
    )

    for id, file in zip(IDS, study.export_regions(home / "regions"), strict=True):
        written, own = read_segmentation(file), truth(home, id)
        assert file.name == f"{id}_dseg.nii.gz" and np.allclose(written.affine, own.affine)
        assert dice(written, replace(own, data=(own.data == VENTRICLE).astype(int)))[1] > 0.9


def test_a_ball_on_an_exported_atlas_is_carried_as_drawn_and_outlasts_the_cache(study, home):
    ball, area = ball_on_atlas(home)
    study.add_outline(ball, "1", "Ball")
    ball.unlink()
    assert study.outlines()[0]["carried_as_drawn"]
    found = sizes(study, "Ball")
    assert np.mean(list(found.values())) == pytest.approx(area, rel=0.1)
    for id in IDS:
        regions = study.results().subjects().regions(id)
        centre = regions.grid.to_world(np.argwhere(regions.data).mean(axis=0))
        assert centre[:2] == pytest.approx([-18, -24], abs=5)
    study.clear_cache()
    study.close()
    with Study.open(home / "study") as again:
        assert sizes(again, "Ball") == found


def test_a_file_is_never_put_where_it_was_not_drawn(study, home):
    ball, own = ball_on_atlas(home)[0], truth(home, "s0")
    shifted = Image(own.data, own.affine + np.outer([0.6, 0, 0, 0], [0, 0, 0, 1]))
    for file, on, cause in [
        (ball, "s0", "does not have the voxels of the scans of s0"),
        (saved(home / "off.nii", own.data, shifted), "s0", "does not have the voxels"),
        (saved(home / "none.nii", 0 * own.data, own), "s0", "is empty"),
        (ball, "nobody", "neither a subject's id nor a cluster"),
    ]:
        with pytest.raises(InputError, match=cause):
            study.add_outline(file, on)
    with pytest.raises(InputError, match=r"ball\.nii\.gz has the grid of this study's atlases"):
        study.configure(space=write_space(home / "space")[0], parcellation=ball)
    assert study.state.settings.parcellation is None

    study.add_outline(saved(home / "v.nii", own.data == VENTRICLE, own), "s0")
    with pytest.raises(InputError, match="lies elsewhere"):
        study.add_outline(saved(home / "n.nii", own.data == NUCLEUS, own), "s0")
    shutil.copy(home / "scans/s2.nii.gz", home / "scans/s0.nii.gz")
    with pytest.raises(InputError, match="outlines of s0 were drawn on another scan"):
        study.volumes()


def test_regions_that_overlap_are_each_carried_whole(study, home):
    own = truth(home, "s0")
    part = (own.data == NUCLEUS) & (
        np.indices(own.shape)[0] > np.argwhere(own.data == NUCLEUS)[:, 0].mean()
    )
    study.add_outline(saved(home / "n.nii", own.data == NUCLEUS, own), "s0", "Whole")
    study.add_outline(saved(home / "p.nii", part, own), "s0", "Part")
    for id, size in sizes(study, "Whole").items():
        assert size == pytest.approx(truth(home, id).volumes()[NUCLEUS], rel=0.2)


def test_a_ball_lies_over_given_segmentations_and_outlasts_its_clusters_name(study, home):
    study.add(write_cohort(home / "scans", len(IDS), size=96))
    study.add_outline(ball_on_atlas(home, 12)[0], "1", "Ball")
    study.edit(edits.rename_cluster, study.clusters()[0].id, "All")
    ball, area = ball_on_atlas(home)
    study.add_outline(ball, "All", "Ball")
    id, subjects = outlines.region_named(study.state, "Ball").id, study.results().subjects()
    shown = [np.count_nonzero(subjects.regions(one).data == id) for one in IDS]
    assert np.mean(shown) * subjects.regions("s0").grid.voxel_volume == pytest.approx(
        area, rel=0.15
    )


def test_a_carried_correction_gives_no_fluid_to_a_region_of_tissue():
    grid, fractions = Grid((6, 6, 6), np.eye(4)), np.zeros((5, 6, 6, 6), np.uint8)
    fractions[FLUID, 4:] = 255
    before = Segmentation((np.indices(grid.shape)[0] < 2).astype(np.int16), grid.affine)
    everywhere = np.ones(grid.shape, bool)
    patch = Patch(
        replace(before, data=everywhere.astype(np.int16)),
        np.array([1]),
        np.ones(1),
        np.ones(1),
        everywhere,
    )
    tissues = SimpleNamespace(fraction=lambda n: Image(fractions[n] / 255, grid.affine))
    assert layers.combined(grid, before, [patch], [], tissues).volumes() == {1: 4 * 36}


def test_a_few_regions_on_a_foreign_grid_are_not_taken_for_mni152(tmp_path):
    from atlasmith.study import spaces
    from atlasmith.study.state import State

    def choose(corner, shape):
        affine = np.diag([2.0, 2, 2, 1])
        affine[:3, 3] = corner
        points = Grid(shape, affine).to_world(np.moveaxis(np.indices(shape), 0, -1))
        inside = np.linalg.norm(points - [12, -18, 8], axis=-1) < 8
        file = saved(tmp_path / "ball.nii", inside, Image(inside, affine))
        return spaces.choose(State("study"), {"parcellation": file})

    assert choose([-90, -126, -72], (91, 109, 91)).settings.space == "MNI152"
    with pytest.raises(InputError, match="regions add"):
        choose([-78, -116, -98], (80, 110, 90))


def test_filled_segmentation_cells_are_outlines_for_the_other_subjects(home):
    table = home / "scans/some.csv"
    cells = (f"{id},{id}.nii.gz,{f'{id}_seg.nii.gz' * (id in IDS[:3])}\n" for id in IDS)
    table.write_text("id,image,segmentation\n" + "".join(cells))
    with Study.open(home / "study") as study:
        study.add(table)
        rows = study.volumes()
        assert len(rows) == 4 * len(IDS)
        for row in rows:
            exact = row["source"] == "drawn"
            assert exact == (row["id"] in IDS[:3])
            true = truth(home, row["id"]).volumes()[row["region"]]
            assert row["area_mm2"] == pytest.approx(true, rel=1e-6 if exact else 0.12)
        held_out = study.held_out_dice()
        assert held_out.subjects == 3 and 0.9 < held_out.dice < 1
        assert study.next_to_outline() in ("s3", "s5")  # Only one of the old is outlined.


def test_a_correction_of_a_parcel_wins_teaches_and_lies_beside_own_regions(study, home):
    space, parts = write_space(home / "space")
    study.configure(space=space, parcellation=parts)
    nuclei, white = sizes(study, "Right nucleus"), sizes(study, "White matter")
    study.add_outline(ball_on_atlas(home)[0], "1", "Ball")
    assert sizes(study, "White matter") == pytest.approx(white)
    assert {row["region"] for row in study.volumes() if row["name"] == "Ball"} == {101}

    file = study.export_regions(home / "regions")[0]
    regions = read_segmentation(file)
    points = regions.grid.to_world(np.moveaxis(np.indices(regions.shape), 0, -1))
    is_nucleus = regions.data == 10 * NUCLEUS
    half = is_nucleus & (points[..., 0] > points[is_nucleus][:, 0].mean())
    study.add_outline(saved(home / "mended.nii", np.where(half, 0, regions.data), regions), "s0")
    assert [row["name"] for row in study.outlines()] == ["Right nucleus", "Ball"]
    found = sizes(study, "Right nucleus")
    assert found["s0"] == pytest.approx((is_nucleus & ~half).sum() * regions.grid.voxel_volume)
    assert all(0.35 < found[id] / nuclei[id] < 0.65 for id in IDS)

    study.add_outline(file.with_name("s2_dseg.nii.gz"), "s2")  # untouched, and out of date by now
    assert study.outlines()[0]["subjects"] == ["s0"]

    study.configure(parcellation=None)
    assert sizes(study, "Right nucleus (drawn)")["s0"] == found["s0"]


def test_a_given_segmentation_is_never_ignored_in_silence_beside_a_parcellation(study, home):
    space, parts = write_space(home / "space")
    study.configure(space=space, parcellation=parts)
    first, third = truth(home, "s0"), truth(home, "s2")
    saved(home / "scans/corrected.nii", 10 * first.data, first)
    saved(home / "scans/own.nii", third.data == NUCLEUS, third)
    cells = "s0,s0.nii.gz,corrected.nii\ns1,s1.nii.gz,s1_seg.nii.gz\ns2,s2.nii.gz,own.nii\n"
    (home / "scans/some.csv").write_text("id,image,segmentation\n" + cells)
    study.add(home / "scans/some.csv")
    rows = {(row["id"], row["region"]): row for row in study.volumes()}
    assert rows["s0", 30]["area_mm2"] == pytest.approx(first.volumes()[VENTRICLE])
    assert rows["s2", 101]["area_mm2"] == pytest.approx(third.volumes()[NUCLEUS])
    assert rows["s4", 101]["source"] == "carried"
    assert {id for (id, _), row in rows.items() if row["warning"]} == {"s1"}


def test_drawn_masks_change_what_is_registered_and_undoing_brings_it_back(study):
    canvas, before, embedding = study.results().canvas("s1"), study.state, study.map().embedding
    inside = canvas.mask & (np.indices(canvas.mask.shape)[1] > 10)
    lesion = np.zeros_like(inside)
    lesion[:, 30:36, 30:36] = True
    for what, voxels in ((MASK, inside), (LESIONS, lesion)):
        study.edit(outlines.draw, canvas.ground, what, Image(voxels, canvas.image.affine))
    scan = study.results().subjects().scan("s1")
    assert (scan.mask.data.sum(), scan.ignored.sum()) == (inside.sum(), 36)
    assert not np.array_equal(study.map().embedding, embedding)
    study.apply(before)
    assert np.array_equal(study.map().embedding, embedding)


def test_the_command_line_adds_lists_measures_and_removes(home, capsys):
    def run(*words, status=0):
        assert main([str(word) for word in words]) == status
        return capsys.readouterr().out

    folder = home / "study"
    for id in IDS[:2]:
        own = truth(home, id)
        file = saved(home / "n.nii", own.data == NUCLEUS, own)
        run("regions", "add", folder, file, "--on", id, "--name", "=Deep nucleus")
    assert "s0, s1" in (listed := run("regions", "list", folder)) and "of 2 subjects" in listed
    assert run("regions", "next", folder).strip() in IDS[2:]
    run("volumes", folder, "-o", home / "wide.csv", "--wide", "--mean", "t1w")
    table = read_table(home / "wide.csv")
    assert list(table.columns) == [
        *("id", "cluster", "age"),
        *("Deep_nucleus_mm2", "Deep_nucleus_source", "Deep_nucleus_mean_T1w"),
    ]
    true = read_image(home / "scans/s1.nii.gz").data[truth(home, "s1").data == NUCLEUS].mean()
    assert float(table.rows[1]["Deep_nucleus_mean_T1w"]) == pytest.approx(true, rel=1e-4)
    run("regions", "export", folder, "-o", home / "regions")
    assert len(list((home / "regions").glob("*_dseg.nii.gz"))) == len(IDS)
    run("regions", "remove", folder, "--on", "s5", status=2)
    run("regions", "remove", folder, "=deep nucleus")
    assert "Nothing is outlined" in run("regions", "list", folder)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(0, 2**31), st.permutations([0, 1, 2]), st.floats(0, 0.05))
def test_a_drawing_keeps_its_voxels_in_any_order_of_axes(seed, order, share):
    rng = np.random.default_rng(seed)
    inside = rng.random((7, 5, 6)) < share
    affine = np.diag([*rng.uniform(0.3, 3, 3), 1])
    drawing = Drawing.of_region(Image(inside, affine))
    turned = Grid(inside.transpose(order).shape, affine[:, [*order, 3]])
    assert (drawing.on(turned) == inside.transpose(order)).all()
    assert drawing.count() * drawing.grid.voxel_volume == pytest.approx(
        inside.sum() * np.linalg.det(affine)
    )


def test_three_real_hippocampi_outline_others(data, tmp_path):
    rows = read_table(data / "hippocampus/subjects.csv").rows[60:72]
    folder = data / "hippocampus"
    cells = (
        f"{r['id']},{folder / r['image']},{folder / r['segmentation'] if n < 3 else ''}\n"
        for n, r in enumerate(rows)
    )
    (tmp_path / "few.csv").write_text("id,image,segmentation\n" + "".join(cells))
    with Study.create(tmp_path / "study", tmp_path / "few.csv", clusters=1) as study:
        files = study.export_regions(tmp_path / "regions")
        assert not any(row["carried_as_drawn"] for row in study.outlines())
    scores = [
        list(
            dice(read_segmentation(folder / row["segmentation"]), read_segmentation(file)).values()
        )
        for row, file in zip(rows, files, strict=True)
    ]
    assert np.min(scores[:3]) == 1 and np.mean(scores[3:]) > 0.83
