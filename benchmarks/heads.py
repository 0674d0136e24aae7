"""A real cohort of whole heads, as scanned and with brain masks: time, memory and age."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import ndimage

from atlasmith import Study, read_segmentation
from atlasmith.io.tables import read_table, write_table
from atlasmith.pipeline.values import Cluster
from benchmarks import ageing, isolated
from benchmarks.figures import Figure, data_folder
from benchmarks.tissues import WHITE


def run(work: Path, count: int | None = None) -> Iterator[Figure]:
    """`count` takes only the first subjects; the ten folds need at least ten."""
    distances = []
    for name, masked in (("raw heads", False), ("masked heads", True)):
        folder, table = work / name.replace(" ", "-"), work / f"{name.replace(' ', '-')}.csv"
        rows = cohort(masked)[:count]
        write_table(table, rows)
        built = isolated.call("cohorts:build", table, folder, None)
        with Study.open(folder) as study:
            found, ages = study.map(), ageing.ages_of(study)
            kept = sum(sum(map(bool, study.weights(c).values())) for c in study.clusters())
            evenness = max(_white_matter_spread(study, cluster) for cluster in study.clusters())
        distances.append(found.distances[np.triu_indices(len(rows), 1)])
        note = f"{len(found.flags)} flagged as badly registered"
        yield Figure(f"{len(rows)} {name}, files to map", built["embedding"], "s", note=note)
        note = f"{kept} subjects have weight; {built['peak']:.2f} GB"
        yield Figure("to two finished atlases", built["atlases"], "s", note=note)
        yield Figure(
            "age on x1..x3", ageing.folded_r2(found.embedding, ages), "R²", note="ten folds"
        )
        yield Figure("an atlas's white matter, brightest less darkest", evenness, "%", "5")
    yield Figure("the two studies' distances", np.corrcoef(distances)[0, 1], "r", "0.95")


def _white_matter_spread(study: Study, cluster: Cluster) -> float:
    """Over the stem, the cerebellum and the lobes, where the heaviest member's regions put them."""
    id, atlas = next(iter(study.weights(cluster))), study.atlas(cluster).image
    regions = read_segmentation(data_folder() / "ixi-heads" / "DLMUSE" / f"{id}_T1_DLMUSE.nii.gz")
    to_subject = study.results().transform(cluster, id)
    ids = to_subject.resample(regions, atlas.grid, order=0).data
    medians = [np.median(atlas.data[ndimage.binary_erosion(np.isin(ids, part))]) for part in WHITE]
    return 100 * np.ptp(medians) / np.mean(medians)


def cohort(masked: bool) -> list[dict[str, str]]:
    """A cohort table's rows. As a mask, a DLMUSE segmentation gives all that lies in a region."""
    folder, rows = data_folder() / "ixi-heads", []
    for row in read_table(folder / "demographics.csv").rows:
        id = row["MRID"]
        mask = {"mask": str(folder / "DLMUSE" / f"{id}_T1_DLMUSE.nii.gz")} if masked else {}
        image = str(folder / "T1" / f"{id}_T1.nii.gz")
        rows.append({"id": id, "image": image, **mask, "age": row["Age"], "sex": row["Sex"]})
    return rows
