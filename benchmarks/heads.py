"""A real cohort of whole heads, as scanned and with brain masks: time, memory and age."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

from sklearn.linear_model import LinearRegression
from sklearn.metrics import r2_score
from sklearn.model_selection import KFold, cross_val_predict

from atlasmith import Study
from atlasmith.io.tables import read_table, write_table
from benchmarks import ageing, isolated
from benchmarks.figures import Figure, data_folder


def run(work: Path, count: int | None = None) -> Iterator[Figure]:
    """`count` takes only the first subjects; the ten folds need at least ten."""
    for name, masked in (("raw heads", False), ("masked heads", True)):
        folder, table = work / name.replace(" ", "-"), work / f"{name.replace(' ', '-')}.csv"
        rows = _cohort(masked)[:count]
        write_table(table, rows)
        built = isolated.call("cohorts:build", table, folder, None)
        with Study.open(folder) as study:
            cohort, ages = study.map(), ageing.ages_of(study)
            kept = sum(sum(map(bool, study.weights(c).values())) for c in study.clusters())
        note = f"{len(cohort.flags)} flagged as badly registered"
        yield Figure(f"{len(rows)} {name}, files to map", built["embedding"], "s", note=note)
        note = f"{kept} subjects have weight; {built['peak']:.2f} GB"
        yield Figure("to two finished atlases", built["atlases"], "s", note=note)
        folds = KFold(10, shuffle=True, random_state=0)
        predicted = cross_val_predict(LinearRegression(), cohort.embedding[:, :3], ages, cv=folds)
        yield Figure("age on x1..x3", r2_score(ages, predicted), "R²", note="ten folds, pooled")


def _cohort(masked: bool) -> list[dict[str, str]]:
    """A cohort table's rows. As a mask, a DLMUSE segmentation gives all that lies in a region."""
    folder, rows = data_folder() / "ixi-heads", []
    for row in read_table(folder / "demographics.csv").rows:
        id = row["MRID"]
        mask = {"mask": str(folder / "DLMUSE" / f"{id}_T1_DLMUSE.nii.gz")} if masked else {}
        image = str(folder / "T1" / f"{id}_T1.nii.gz")
        rows.append({"id": id, "image": image, **mask, "age": row["Age"]})
    return rows
