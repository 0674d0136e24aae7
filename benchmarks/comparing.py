"""Comparisons of `ixi-heads`: speed beside nilearn, false alarms, age, and a planted shrinkage."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from atlasmith import Study, read_image, read_segmentation
from atlasmith.analysis.compare.answer import Comparison
from atlasmith.analysis.compare.comparison import compare_in_steps, corrected_p
from atlasmith.analysis.compare.question import PERMUTATIONS, SIGNIFICANT, Question
from atlasmith.core.threads import serial_blas, spread, thread_count, threads
from atlasmith.io.tables import write_table
from atlasmith.stats import clusters
from atlasmith.stats.permutation import by_person
from benchmarks import heads, isolated
from benchmarks.figures import Figure, data_folder
from benchmarks.rehearsal import rehearse

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from shrinking import shrunk

_RIGHT_HIPPOCAMPUS, _SHRINKAGE = 47, 0.1  # DLMUSE's id, and the share of its volume
_FAR = 15  # millimetres from the hippocampus
_PEER_PERMUTATIONS = 250  # nilearn's time is in proportion to them, and 5,000 take it minutes
_TFCE_PERMUTATIONS = 40
_SHUFFLES = 200
_AS_SCANNED = "shrunk=0"
_AGE = Question(covariate="age", controls="sex", subset=_AS_SCANNED)


def run(work: Path) -> Iterator[Figure]:
    os.environ["TEMPLATEFLOW_HOME"] = str(data_folder() / "templateflow")
    write_table(table := work / "heads.csv", planted_cohort(work))
    with Study.create(work / "study", table, parcellation="CerebrA", join_visits=False) as study:
        yield from accuracy(study)
    yield from speed(work / "study")


def planted_cohort(work: Path) -> list[dict[str, object]]:
    """The heads as scanned, and for every other one by age a twin whose hippocampus has shrunk."""
    rows = sorted(heads.cohort(masked=False), key=lambda row: float(row["age"]))

    def twin(row: dict[str, str]) -> dict[str, object]:
        regions = data_folder() / "ixi-heads" / "DLMUSE" / f"{row['id']}_T1_DLMUSE.nii.gz"
        inside = read_segmentation(regions).data == _RIGHT_HIPPOCAMPUS
        path = work / f"{row['id']}-shrunk.nii.gz"
        shrunk(read_image(row["image"]), inside, _SHRINKAGE).save(path)
        own = {"id": f"{row['id']}-shrunk", "image": str(path), "person": row["id"]}
        return row | own | {"shrunk": 1, "twinned": 1, "replaced": 0}

    return [
        *(
            row | {"person": row["id"], "shrunk": 0, "twinned": n % 2, "replaced": n % 2}
            for n, row in enumerate(rows)
        ),
        *spread(twin, rows[1::2]),
    ]


def accuracy(study: Study) -> Iterator[Figure]:
    age = study.compare(**vars(_AGE))
    for one in age.regions:
        if one.name in ("Left Lateral Ventricle", "Right Lateral Ventricle"):
            yield Figure(f"{one.name}, a year of age", one.effect, "%", "above 0", f"t {one.t:.1f}")
    grey = study.compare(**vars(_AGE) | {"measure": "grey"})
    effects = np.array([one.effect for one in grey.regions if one.q < SIGNIFICANT])
    note = f"of {len(grey.regions)}; it grows in {np.sum(effects > 0)}"
    yield Figure("regions whose grey matter shrinks with age", np.sum(effects < 0), note=note)
    passing = grey.shown().data
    yield Figure("voxels that lose it", np.sum(passing < 0), note=f"{np.sum(passing > 0)} gain")

    maps, ages, controls = age.maps.read(), age.design.values, _controls(study, age)

    def alarm(seed: int) -> bool:
        shuffled = np.random.default_rng([1, seed]).permutation(ages)
        contrast = by_person(shuffled, np.c_[ages, controls], np.arange(len(ages)))
        maxima = contrast.maxima(maps, contrast.shuffles(_SHUFFLES, seed))
        return contrast.corrected_p(contrast.fit(maps).t, maxima).min() < SIGNIFICANT

    with serial_blas():
        alarms = sum(spread(alarm, range(_SHUFFLES)))
    note = f"{alarms} of {_SHUFFLES}, controlling for age and sex"
    yield Figure("shuffles with any corrected p < 0.05", 100 * alarms / _SHUFFLES, "%", "5", note)

    halves = {"controls": ["age", "sex"], "subset": "replaced=0"}
    for name, asked in (
        ("one half against the other", halves),
        ("paired", {"subset": "twinned=1"}),
    ):
        yield from _planted(name, study.compare(covariate="shrunk", **asked))


def _planted(name: str, found: Comparison) -> Iterator[Figure]:
    names = [one.name for one in found.regions]
    one = found.regions[rank := names.index("Right Hippocampus")]
    others = [other.name for other in found.regions if other.q < SIGNIFICANT and other is not one]
    note = f"rank {rank + 1} of {len(names)}, t {one.t:.1f}, FDR {one.q:.2g}; others: {others}"
    yield Figure(f"planted, {name}: the hippocampus", one.effect, "%", "-10", note)
    outside = found.segmentation.data != one.region
    distances = ndimage.distance_transform_edt(outside, found.p.grid.spacing)
    passing = distances[found.p.data < SIGNIFICANT]
    note = f"the lowest t there is {found.t.data[~outside].min():.1f}"
    yield Figure("its voxels with corrected p < 0.05", np.sum(passing == 0), "", "some", note)
    note = f"the farthest is at {passing.max(initial=0):.0f} mm"
    yield Figure(f"such voxels over {_FAR} mm from it", np.sum(passing > _FAR), "", "0", note)


def speed(folder: Path) -> Iterator[Figure]:
    ours, theirs = (isolated.call(f"comparing:{job}", folder) for job in ("timed", "nilearn"))
    note = f"{ours['subjects']} subjects, {ours['voxels']:,} voxels, from the cache on disk"
    yield Figure("request to effect map", ours["effect"], "s", "1", note)
    yield Figure(f"{PERMUTATIONS:,} permutations, two controls", ours["p"], "s")
    yield Figure("the comparison's peak memory", ours["peak"], "GB", "under 2")
    scaled = theirs["fixed"] + theirs["each"] * PERMUTATIONS
    note = f"{scaled:.0f} s, scaled from {_PEER_PERMUTATIONS} in {theirs['seconds']:.0f} s"
    yield Figure("faster than nilearn's permuted_ols", scaled / ours["p"], "times", "5", note)
    tfce = isolated.call("comparing:enhanced", folder)
    note = f"{tfce['ours']:.1f} s against {tfce['theirs']:.0f} s for {_TFCE_PERMUTATIONS}"
    yield Figure("TFCE, faster than nilearn's", tfce["theirs"] / tfce["ours"], "times", "20", note)
    yield Figure("its scores against nilearn's, r", f"{tfce['r']:.6f}")
    yield Figure("t against nilearn's, largest difference", f"{theirs['difference']:.0e}")


def timed(folder: str) -> dict[str, float]:
    rehearse()
    with Study.open(folder, read_only=True) as study:
        study.map()
        start = time.perf_counter()
        found = next(compare_in_steps(study.results(), _AGE))
        effect = time.perf_counter()
        corrected_p(found)
        times = {"effect": effect - start, "p": time.perf_counter() - effect}
    return times | {"subjects": len(found.design.ids), "voxels": found.maps.domain.count}


def nilearn(folder: str) -> dict[str, float]:
    """On the same maps, already in memory, and on all cores. A short run gives its fixed cost."""
    from nilearn.mass_univariate import permuted_ols

    with Study.open(folder, read_only=True) as study:
        found = next(compare_in_steps(study.results(), _AGE))
        inputs = found.design.values, found.maps.read(), _controls(study, found)
    seconds, cores = [], thread_count()
    few = 2 * cores
    for count in (few, few, _PEER_PERMUTATIONS):
        start = time.perf_counter()
        answer = permuted_ols(
            *inputs, n_perm=count, random_state=0, n_jobs=cores, output_type="dict"
        )
        seconds.append(time.perf_counter() - start)
    each = (seconds[2] - seconds[1]) / (_PEER_PERMUTATIONS - few)
    difference = np.abs(answer["t"][0] - found.t.data[found.maps.domain.mask]).max()
    return {
        "seconds": seconds[2],
        "fixed": seconds[1],
        "each": each,
        "difference": float(difference),
    }


def enhanced(folder: str) -> dict[str, float]:
    """TFCE with its permutations, in seconds of CPU on one thread. nilearn's maps are in memory."""
    from nibabel import Nifti1Image
    from nilearn.maskers import NiftiMasker
    from nilearn.mass_univariate import permuted_ols

    clusters.warm_up()
    asked = replace(_AGE, inference="tfce", permutations=_TFCE_PERMUTATIONS)
    with Study.open(folder, read_only=True) as study, threads(1), serial_blas():
        found = next(compare_in_steps(study.results(), asked))
        inputs = found.design.values, found.maps.read(), _controls(study, found)
        mask = found.maps.domain.mask
        masker = NiftiMasker(Nifti1Image(mask.astype(np.uint8), np.eye(4))).fit()
        start = time.process_time()
        corrected_p(found)
        middle = time.process_time()
        answer = permuted_ols(
            *inputs, n_perm=_TFCE_PERMUTATIONS, masker=masker, tfce=True, output_type="dict"
        )
        times = {"ours": middle - start, "theirs": time.process_time() - middle}
    t = found.t.data[mask]
    scores = clusters.tfce(t, clusters.neighbours(mask)) * np.sign(t)
    return times | {"r": float(np.corrcoef(scores, answer["tfce"][0])[0, 1])}


def _controls(study: Study, found: Comparison) -> np.ndarray:
    sexes = study.state.covariate("sex")
    return np.c_[[sexes[id] == "M" for id in found.design.ids], np.log(found.design.head_sizes)]
