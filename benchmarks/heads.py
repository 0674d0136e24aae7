"""A real cohort of whole heads, as scanned and with brain masks: time, memory and age."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

from atlasmith import Study
from atlasmith.io.tables import read_table, write_table
from benchmarks import ageing, isolated
from benchmarks.figures import Figure, data_folder


def run(work: Path, count: int | None = None) -> Iterator[Figure]:
    """`count` takes only the first subjects; the ten folds need at least ten."""
    for name, masked in (("raw heads", False), ("masked heads", True)):
        folder, table = work / name.replace(" ", "-"), work / f"{name.replace(' ', '-')}.csv"
        rows = cohort(masked)[:count]
        write_table(table, rows)
        built = isolated.call("cohorts:build", table, folder, None)
        with Study.open(folder) as study:
            found, ages = study.map(), ageing.ages_of(study)
            kept = sum(sum(map(bool, study.weights(c).values())) for c in study.clusters())
        note = f"{len(found.flags)} flagged as badly registered"
        yield Figure(f"{len(rows)} {name}, files to map", built["embedding"], "s", note=note)
        note = f"{kept} subjects have weight; {built['peak']:.2f} GB"
        yield Figure("to two finished atlases", built["atlases"], "s", note=note)
        yield Figure(
            "age on x1..x3", ageing.folded_r2(found.embedding, ages), "R²", note="ten folds"
        )


def cohort(masked: bool) -> list[dict[str, str]]:
    """A cohort table's rows. As a mask, a DLMUSE segmentation gives all that lies in a region."""
    folder, rows = data_folder() / "ixi-heads", []
    for row in read_table(folder / "demographics.csv").rows:
        id = row["MRID"]
        mask = {"mask": str(folder / "DLMUSE" / f"{id}_T1_DLMUSE.nii.gz")} if masked else {}
        image = str(folder / "T1" / f"{id}_T1.nii.gz")
        rows.append({"id": id, "image": image, **mask, "age": row["Age"], "sex": row["Sex"]})
    return rows
