"""The folders that `align-segmentations` and `mean-shape` write."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from atlasmith.analysis.shapes.clusters import cluster_shape
from atlasmith.core.errors import InputError
from atlasmith.core.files import atomic_folder, safe_name, unique_names, write_text
from atlasmith.core.image import Image
from atlasmith.core.outputs import About, claiming
from atlasmith.core.progress import report
from atlasmith.core.threads import spread
from atlasmith.core.version import __version__
from atlasmith.io import images
from atlasmith.io.formats import dispatch
from atlasmith.io.images import write_probabilities
from atlasmith.io.points import point_stem, write_points
from atlasmith.io.regions import Region, complete_regions, write_regions
from atlasmith.io.tables import write_table
from atlasmith.io.transforms import is_planar, write_affine, write_transforms
from atlasmith.pipeline.results import Results
from atlasmith.shapes.modes import Modes
from atlasmith.shapes.points.meanshape import MeanShape
from atlasmith.shapes.points.pointset import region_ids
from atlasmith.shapes.segmentations.alignment import SegmentationAlignment
from atlasmith.shapes.segmentations.labelmodel import LabelModel
from atlasmith.shapes.segmentations.representations import ModelComparison
from atlasmith.study.store import STATE_FILE

# What each command writes. The first name marks a folder as its own.
ALIGNMENT = (
    *("alignment.json", "aligned", "transforms", "model", "misalignment.tsv"),
    *("dseg.nii.gz", "dseg.tsv", "probseg.nii.gz", "entropy.nii.gz"),
)
MEAN_SHAPE = (
    *("mean-shape.json", "mean.csv", "mean.png", "centres", "splines", "modes"),
    *("modes.tsv", "subjects.tsv", "trials.tsv"),
)
_MODEL = ("shape-model.json", "model")

_KEPT_ENDINGS = (".nii", ".nii.gz", ".mgz", ".mgh", ".nrrd", ".mha", ".png", ".tif", ".tiff")
_MODES_SHOWN = 3  # Each costs two volumes on disk.
_MODES_LISTED = 10  # Later modes are noise in cohorts of the usual size.


def check_folder(folder: Path, results: Sequence[str], sources: Sequence[Any] = ()) -> None:
    """Refuse a folder where the results would replace an input, or anything but earlier results."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Name a folder for the results.")
    taken = [(folder / name).resolve() for name in results if (folder / name).exists()]
    for source in (s for s in sources if isinstance(s, Path)):
        if any(source.resolve().is_relative_to(path) for path in taken):
            raise InputError(f"{source} would be replaced by a result. Choose another folder.")
    if taken and not (folder / results[0]).is_file():
        raise InputError(f"{taken[0]} would be replaced by a result. Choose another folder.")


def claim(
    results: Sequence[str], sources: Sequence[Any], regions: object = None
) -> dict[str, About]:
    """Files from the same folders, and the same regions of them, make the same result."""
    folders = sorted({str(s.parent.resolve()) for s in sources if isinstance(s, Path)})
    what = "an alignment" if results is ALIGNMENT else "a mean shape"
    return {results[0]: About(what, (folders, regions))}


def write_alignment(
    result: SegmentationAlignment,
    sources: Sequence[Any],
    folder: Path,
    settings: Mapping[str, Any],
    model_regions: Sequence[int] | None,
    named: Iterable[Region] = (),
) -> None:
    """Write everything, or nothing. `model_regions` is None for no shape model, empty for all."""
    stems = _stems(result.names, sources)
    planar = all(isinstance(source, Path) and is_planar(source) for source in sources)
    grid, transforms = images.canonical_layout(result.grid)[2], result.transforms
    with atomic_folder(folder, overwrite=True, stale=ALIGNMENT) as draft:
        aligned = result.aligned

        def write_subject(index: int) -> None:
            path = sources[index] if isinstance(sources[index], Path) else None
            ending = path.name[len(dispatch.stem(path)) :] if path else ""
            ending = ending if ending.lower() in _KEPT_ENDINGS else ".nii.gz"
            _write(aligned[index], draft / "aligned" / f"{stems[index]}{ending}", planar)
            to_subject, own = transforms[index], draft / "transforms" / stems[index]
            if to_subject.field is None:
                write_affine(to_subject.affine, own / "affine.txt", planar, moving_file=path)
            else:
                fields = to_subject.displacement(grid), to_subject.inverse_displacement(grid)
                write_transforms(
                    to_subject.affine, *fields, grid, own, moving_file=path, planar=planar
                )

        if model_regions is not None:
            _write_label_model(result.shape_model(model_regions), stems, draft / "model", planar)
            _write_comparison(result.compare_representations(model_regions), draft / "model")
        list(spread(write_subject, range(len(stems)), "Writing the subjects", workers=2))
        _write_mean(result, draft, planar, named)
        shares = {
            "before": result.before.of_image,
            "after": result.after.of_image,
            "foreground_before": result.before.of_foreground,
            "foreground_after": result.after.of_foreground,
        }
        _write_columns(draft / "misalignment.tsv", {"id": stems, "file": result.names, **shares})
        overall = {name: float(values.mean()) for name, values in shares.items()}
        facts = {"subjects": len(stems), "rounds": result.rounds, "misaligned": overall}
        _write_record(draft / ALIGNMENT[0], {**settings, **facts})


def save_label_model(
    model: LabelModel, ids: Sequence[str], folder: Path, about: About, overwrite: bool = False
) -> None:
    """Write a model by itself, as `model` in the folder."""
    check_folder(folder, _MODEL)
    claim = {_MODEL[0]: about}
    with claiming(folder, claim, overwrite), atomic_folder(folder, True, _MODEL) as draft:
        _write_label_model(model, ids, draft / "model")
        _write_record(draft / _MODEL[0], {"subjects": len(ids)})


def _write_label_model(
    model: LabelModel, ids: Sequence[str], folder: Path, planar: bool = False
) -> None:
    """The modes' variances, the subjects' scores, and the shapes at 2 SD along the first modes."""
    _write_modes(model.modes, folder / "modes.tsv")
    _write_columns(folder / "scores.tsv", {"id": ids, **_scores(model.modes)})
    _write(model.shape(), folder / "mean_dseg.nii.gz", planar)
    for mode, unit in enumerate(np.eye(min(len(model.modes.variances), _MODES_SHOWN)), 1):
        for name, deviations in (("minus", -2), ("plus", 2)):
            _write(
                model.shape(deviations * unit), folder / f"mode-{mode}_{name}_dseg.nii.gz", planar
            )


def write_mean_shape(shape: MeanShape, folder: Path, sources: Sequence[Any] = ()) -> None:
    """Write everything, or nothing."""
    from atlasmith.analysis.shapes.figures import draw_mean_shape

    check_folder(folder, MEAN_SHAPE, sources)
    stems = _stems(shape.names, sources) if sources else unique_names(shape.names)
    with atomic_folder(folder, overwrite=True, stale=MEAN_SHAPE) as draft:
        write_points(shape.mean, draft / "mean.csv")
        for index, stem in enumerate(stems):
            report("Writing", index, len(stems))
            write_points(shape.centres[index], draft / "centres" / f"{stem}.csv")
            write_text(draft / "splines" / f"{stem}.json", shape.splines_as_json(index))
        _write_modes(shape.modes, draft / "modes.tsv")
        for mode, unit in enumerate(np.eye(min(len(shape.modes.variances), _MODES_LISTED)), 1):
            write_points(shape.shape(unit) - shape.mean, draft / "modes" / f"mode-{mode}.csv")
        distances = np.sqrt(((shape.aligned - shape.mean) ** 2).sum(axis=2).mean(axis=1))
        columns = {"id": stems, "file": shape.names, "weight": shape.weights}
        columns |= {"outliers": shape.outliers, "distance": distances, **_scores(shape.modes)}
        _write_columns(draft / "subjects.tsv", columns)
        if shape.trials:
            write_table(draft / "trials.tsv", [vars(trial) for trial in shape.trials])
        draw_mean_shape(shape, draft / "mean.png")
        facts = {"subjects": len(stems), "centres": len(shape.mean), "keep_size": not shape.scaling}
        _write_record(draft / MEAN_SHAPE[0], facts | {"regularisation": shape.regularisation})
        report("Writing", len(stems), len(stems))


def _stems(names: Sequence[str], sources: Sequence[Any]) -> list[str]:
    """A distinct name for each subject: its file's, after as many folders' as tell them apart."""
    if not all(isinstance(source, Path) for source in sources):
        return unique_names(names)
    stems = [dispatch.stem(path) if dispatch.suffix(path) else point_stem(path) for path in sources]
    folders = [path.absolute().parent.parts[::-1] for path in sources]
    for level in range(min(map(len, folders)) - 1):
        distinct = len({stem.casefold() for stem in stems}) == len(stems)
        if not distinct and len({parts[level] for parts in folders}) > 1:
            stems = [f"{parts[level]}_{stem}" for parts, stem in zip(folders, stems, strict=True)]
    return unique_names(stems, lambda stem: stem if stem.strip(".") else safe_name(stem))


def _write(image: Image, path: Path, planar: bool) -> None:
    images.write_image(images.canonical(image), path, planar)


def _write_mean(
    result: SegmentationAlignment, folder: Path, planar: bool, named: Iterable[Region]
) -> None:
    mean, likeliest = result.probabilities, result.segmentation
    regions = [Region(0, "Background", "#000000"), *complete_regions(mean.regions, named)]
    writers = [
        lambda: write_probabilities(mean, folder / "probseg.nii.gz"),
        lambda: _write(likeliest, folder / "dseg.nii.gz", planar),
        lambda: _write(mean.entropy(), folder / "entropy.nii.gz", planar),
        lambda: write_regions(regions, folder / "dseg.tsv"),
    ]
    list(spread(lambda write: write(), writers, "Writing the mean"))


def _write_columns(path: Path, columns: Mapping[str, Any]) -> None:
    rows = zip(*columns.values(), strict=True)
    write_table(path, [dict(zip(columns, row, strict=True)) for row in rows], list(columns))


def _write_record(path: Path, facts: Mapping[str, Any]) -> None:
    write_text(path, json.dumps({"atlasmith": __version__, **facts}, indent=2) + "\n")


def _scores(modes: Modes) -> dict[str, Any]:
    return {f"mode{n}": scores for n, scores in enumerate(modes.scores.T[:_MODES_LISTED], 1)}


def _write_modes(modes: Modes, path: Path) -> None:
    columns = {"mode": range(1, len(modes.variances) + 1), "variance": modes.variances}
    _write_columns(
        path, columns | {"share": modes.explained, "cumulative": modes.explained.cumsum()}
    )


def _write_comparison(comparison: ModelComparison, folder: Path) -> None:
    from atlasmith.analysis.shapes.figures import draw_comparison

    curves, dice = [], []
    for name, quality in comparison.qualities.items():
        for row, count in enumerate(comparison.counts):
            measures = {key: values[row] for key, values in vars(quality).items() if key != "dice"}
            curves.append({"representation": name, "modes": count, **measures})
        for region, values in zip(comparison.regions, quality.dice.T, strict=True):
            if len(known := values[~np.isnan(values)]):
                scores = {"dice": known.mean(), "variance": known.var()}
                voxel = {"voxel_mm": comparison.grid.spacing[comparison.grid.axes].max()}
                dice.append({"representation": name, "region": region, **scores, **voxel})
    write_table(folder / "quality.tsv", curves)
    write_table(folder / "dice.tsv", dice)
    draw_comparison(comparison, folder / "quality.png")


def write_cluster_shapes(
    results: Results,
    folder: Path,
    region: int | Sequence[int] | None = None,
    overwrite: bool = False,
) -> dict[str, Path]:
    """Write each cluster's mean shape to `cohort-<number>`; return the folders by cluster name."""
    written = {}
    for cluster in results.clusters():
        written[cluster.name] = folder / f"cohort-{cluster.number}"
        check_folder(written[cluster.name], MEAN_SHAPE)
        about = claim(MEAN_SHAPE, [results.folder / STATE_FILE], region_ids(region))
        with claiming(written[cluster.name], about, overwrite):
            write_mean_shape(cluster_shape(results, cluster, region), written[cluster.name])
    return written
