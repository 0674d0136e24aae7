"""One atlas of the training subjects, beside ANTsPy's; then the test subjects segmented from it."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import nibabel
import numpy as np

from atlasmith import Segmentation, Study, read_image, read_segmentation
from atlasmith.atlas.reference import align_subject
from atlasmith.core.geometry import labelspace
from atlasmith.core.threads import spread
from atlasmith.io.tables import write_table
from atlasmith.prepare.intensity import prepare
from atlasmith.regions.segment import mean_dice
from benchmarks import isolated, peers, scores, truth
from benchmarks.atlas_segmenting import segment_from_atlas
from benchmarks.figures import Figure, data_folder
from benchmarks.rehearsal import rehearse

Row = dict[str, str]


@dataclass(frozen=True)
class _DataSet:
    """`tissues` turns the name of a region segmentation into that of the tissue segmentation."""

    name: str
    tissues: tuple[str, str]
    faster: int
    sharpness: float

    def rows(self, split: str) -> list[Row]:
        return scores.cohort(data_folder() / self.name, split)

    def maps(self, row: Row) -> list[str]:
        return [row["segmentation"], row["segmentation"].replace(*self.tissues)]


_SLICES = _DataSet("oasis-slices", ("_seg24.", "_seg4."), 25, 0.90)
_VOLUMES = _DataSet("oasis-volumes", ("_glm.", "_classified."), 15, 0.96)


def run_slices(work: Path) -> Iterator[Figure]:
    yield from _side_by_side(_SLICES, work, _parts)


def run_volumes(work: Path) -> Iterator[Figure]:
    yield from _side_by_side(_VOLUMES, work, _new_scans)


def run_ixi(work: Path) -> Iterator[Figure]:
    """An atlas of the first 12 IXI brains, stripped; then the next 12 segmented from it."""
    rows = truth.stripped_ixi(work, 0, 24)
    write_table(work / "train.csv", rows[:12])
    ours = isolated.call("atlases:build", work / "train.csv", work / "one", {"clusters": 1})
    yield Figure("Atlasmith, files to atlas", ours["seconds"], "s", note=f"{ours['peak']:.2f} GB")
    with Study.open(work / "one") as study:
        atlas = study.atlas(study.clusters()[0]).image
        subjects = [read_image(row["image"]).data for row in rows[:12]]
        yield Figure("sharpness", scores.sharpness(atlas.data, subjects), "", "0.95")
        found = [study.segment(r["image"], truth=r["segmentation"]).mean_dice for r in rows[12:]]
    yield Figure("test Dice", float(np.mean(found)), "", "0.815")


def run_ixi_ants(work: Path) -> Iterator[Figure]:
    """The same beside ANTsPy. Its template of the test brains gives its split-half agreement."""
    ours = list(run_ixi(work))
    yield from ours
    rows, python = truth.stripped_ixi(work, 0, 24), peers.python()
    halves, templates = (rows[:12], rows[12:]), [work / f"ants-{n}.nii.gz" for n in (0, 1)]
    train, test = ([row["image"] for row in half] for half in halves)
    theirs = isolated.call("peer_jobs:ants_template", train, templates[0], python=python)
    yield Figure("ANTsPy build_template", "{seconds:.1f} s, {peak:.2f} GB".format(**theirs))
    yield Figure("faster than it", theirs["seconds"] / float(ours[0].value), "times", "40")
    subjects = [read_image(file).data for file in train]
    yield Figure("its sharpness", scores.sharpness(read_image(templates[0]).data, subjects))

    sources = [[row["image"], row["segmentation"]] for row in halves[0]]
    isolated.call("peer_jobs:ants_segment", templates[0], sources, test, work, python=python)
    known = [read_segmentation(row["segmentation"]) for row in halves[1]]
    dice = [
        mean_dice(one, Segmentation(np.load(work / f"{number}.npy")[0], one.affine))
        for number, one in enumerate(known)
    ]
    yield Figure("its test Dice, segmenting with SyN", float(np.mean(dice)))
    isolated.call("peer_jobs:ants_template", test, templates[1], python=python)
    yield truth.agreement("its two halves' fine detail", list(map(read_image, templates)), halves)


def build(table: str, folder: str, settings: dict[str, object]) -> dict[str, float]:
    """From files to finished atlases, their segmentations included."""
    rehearse()
    start = time.perf_counter()
    with Study.create(folder, table, **settings) as study:
        study.build()
    return {"seconds": time.perf_counter() - start}


def _side_by_side(
    data: _DataSet, work: Path, more: Callable[[_DataSet, Path], Iterator[Figure]]
) -> Iterator[Figure]:
    train, test = data.rows("train"), data.rows("test")
    files = [row["image"] for row in train]
    subjects = [read_image(file).data for file in files]
    write_table(work / "train.csv", train, ["id", "image", "segmentation"])
    ours = isolated.call("atlases:build", work / "train.csv", work / "one", {"clusters": 1})
    yield Figure("Atlasmith, files to atlas", "{seconds:.1f} s, {peak:.2f} GB".format(**ours))
    with Study.open(work / "one") as study:
        atlas = study.atlas(study.clusters()[0])
        atlas.image.save(work / "atlasmith.nii.gz")
        sharpness = scores.sharpness(atlas.image.data, subjects)
        yield Figure("sharpness", sharpness, "", f"{data.sharpness:.2f}")
        note = f"in the subjects: {np.mean([scores.speck_share(s) for s in subjects]):.2f}%"
        yield Figure(
            "bright specks", scores.speck_share(atlas.image.data), "%", "not swollen", note
        )
        our_dice = _dice(study, data)
    yield Figure("test Dice", _describe(our_dice))
    yield from more(data, work)

    template, python = work / "ants.nii.gz", peers.python()
    theirs = isolated.call("peer_jobs:ants_template", files, template, python=python)
    yield Figure("ANTsPy build_template", "{seconds:.1f} s, {peak:.2f} GB".format(**theirs))
    yield Figure("faster than it", theirs["seconds"] / ours["seconds"], "times", str(data.faster))
    yield Figure("its sharpness", scores.sharpness(nibabel.load(template).get_fdata(), subjects))
    sources, scans = [[r["image"], *data.maps(r)] for r in train], [row["image"] for row in test]
    isolated.call("peer_jobs:ants_segment", template, sources, scans, work, python=python)
    their_dice = np.mean(
        [_score(data, r, np.load(work / f"{i}.npy")) for i, r in enumerate(test)], 0
    )
    yield Figure("its test Dice, segmenting with SyN", _describe(their_dice))
    yield Figure("region Dice above it", our_dice[0] - their_dice[0], "", "above 0")
    yield Figure("tissue Dice above it", our_dice[1] - their_dice[1], "", "0.035")


def _describe(dice: np.ndarray) -> str:
    return "regions {:.3f}, tissues {:.3f}".format(*dice)


def _score(data: _DataSet, row: Row, found: list[np.ndarray]) -> list[float]:
    truths = [read_segmentation(file) for file in data.maps(row)]
    return [
        mean_dice(known, Segmentation(regions, known.affine))
        for known, regions in zip(truths, found, strict=True)
    ]


def _dice(study: Study, data: _DataSet, plain: bool = False) -> np.ndarray:
    """Region and tissue Dice of the test subjects, each from the atlas of its own cluster.

    A study holds one segmentation a subject, so the tissues are averaged here, with the study's
    own weights and transforms. `plain` uses the plain mean in place of the fused image.
    """
    train = {row["id"]: row for row in data.rows("train")}
    reference = study.results().subjects().reference()
    atlases = {}
    for cluster in study.clusters():
        atlas, weights = study.atlas(cluster), study.weights(cluster)
        grid, items = atlas.image.grid, study.transforms(cluster)
        tissues = labelspace.average(
            (
                (own, transform.coordinates(grid, own.grid), weights[id_])
                for id_, transform in items
                if weights[id_] > 0
                for own in [read_segmentation(data.maps(train[id_])[1])]
            ),
            grid,
        )
        image = atlas.mean if plain else atlas.image
        atlases[cluster.name] = image, [atlas.probabilities, tissues]

    def score(row: Row) -> list[float]:
        name = study.place(row["image"]).cluster if len(atlases) > 1 else next(iter(atlases))
        (template, kinds), image = atlases[name], read_image(row["image"])
        scan = prepare(image)
        start = align_subject(reference, scan).reference_to_subject
        found = [segment_from_atlas(template, p, scan, start, image.grid).data for p in kinds]
        return _score(data, row, found)

    return np.mean(list(spread(score, data.rows("test"))), axis=0)


def _parts(data: _DataSet, work: Path) -> Iterator[Figure]:
    """What Xie's weights, the fusion and a cluster's own atlas each earn."""
    subjects = [read_image(row["image"]).data for row in data.rows("train")]
    isolated.call(
        "atlases:build", work / "train.csv", work / "equal", {"clusters": 1, "weighting": "equal"}
    )
    isolated.call("atlases:build", work / "train.csv", work / "two", {"clusters": 2})
    for name, folder, plain in (
        ("equal weights, plain mean", "equal", True),
        ("Xie's weights, plain mean", "one", True),
        ("equal weights, fusion", "equal", False),
        ("two clusters, each test subject from its own", "two", False),
    ):
        with Study.open(work / folder) as study:
            atlases = [study.atlas(cluster) for cluster in study.clusters()]
            images = [(atlas.mean if plain else atlas.image).data for atlas in atlases]
            sharpness = np.mean([scores.sharpness(image, subjects) for image in images])
            yield Figure(name, f"sharpness {sharpness:.3f}, {_describe(_dice(study, data, plain))}")


def _new_scans(data: _DataSet, work: Path) -> Iterator[Figure]:
    """The product's own `segment`, from the file to the regions."""
    with Study.open(work / "one") as study:
        atlas = study.atlas(study.clusters()[0])
        subjects = [read_image(row["image"]).data for row in data.rows("train")]
        yield Figure("sharpness of the plain mean", scores.sharpness(atlas.mean.data, subjects))
        for quality, target in (("standard", "0.74"), ("best", "0.77")):
            start, test = time.perf_counter(), data.rows("test")
            found = [
                study.segment(r["image"], quality=quality, truth=r["segmentation"]) for r in test
            ]
            note = f"{(time.perf_counter() - start) / len(test):.1f} s a scan, placing included"
            dice = float(np.mean([one.mean_dice for one in found]))
            yield Figure(f"`segment --quality {quality}`, region Dice", dice, "", target, note)
