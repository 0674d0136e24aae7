"""Scans that are not among a study's subjects: finding them, and aligning them to its reference."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from atlasmith.atlas import features
from atlasmith.atlas.reference import Alignment, align_subject
from atlasmith.cohort.entries import Entry
from atlasmith.cohort.finding import Cohort, find_cohort
from atlasmith.core.errors import InputError
from atlasmith.core.files import PathLike, safe_name, unique_names
from atlasmith.core.grid import Array, Grid
from atlasmith.core.memory import worker_count
from atlasmith.core.threads import spread
from atlasmith.io.formats.dispatch import inspect, stem
from atlasmith.io.tables import TABLE_SUFFIXES
from atlasmith.manifold.distances import distances_to
from atlasmith.pipeline.embed import sizes
from atlasmith.pipeline.kinds.scans import counts_locally, feature_steps
from atlasmith.pipeline.results import Results
from atlasmith.pipeline.scans import read_scan
from atlasmith.registration.scan import Scan
from atlasmith.study.removed import design
from atlasmith.study.state import Covariate, State, shading

T = TypeVar("T")

_SAME_SCAN = 0.01  # Of the median distance: only rounding in the cache leaves so little.


@dataclass(frozen=True, eq=False)
class Newcomer:
    """A scan in the study's frame, with its `distances` to the subjects. `grid` is its file's.

    Removed covariates are out of `distances` and of the log `size`; those `estimated` were unknown.
    """

    grid: Grid
    scan: Scan
    alignment: Alignment
    distances: Array
    size: float
    estimated: tuple[str, ...] = ()


def find_newcomers(inputs: Sequence[PathLike] | PathLike, drive: str | None = None) -> list[Entry]:
    """Scans from files, folders or cohort tables.

    A file's id is its stem; where stems collide, its folder's name goes in front. Of a subject's
    several contrasts, `drive` is taken.
    """
    paths = [Path(p) for p in ([inputs] if isinstance(inputs, str | os.PathLike) else inputs)]
    stems = Counter(stem(path).casefold() for path in paths)
    entries: list[Entry] = []
    for path in paths:
        if path.is_dir() or path.suffix.lower() in (*TABLE_SUFFIXES, ".zip"):
            cohort = find_cohort([path], drive=drive, voxels=False)
            entries += (_in_contrast(entry, cohort) for entry in cohort.require().entries)
        elif stems[stem(path).casefold()] > 1:
            entries.append(Entry(f"{path.absolute().parent.name}_{stem(path)}", path))
        else:
            entries.append(Entry(stem(path), path))
    if not entries:
        raise InputError("No scan was given. Name scans, a folder of them, or a cohort table.")
    ids = unique_names((entry.id for entry in entries), clean=str)
    return [replace(entry, id=id) for entry, id in zip(entries, ids, strict=True)]


def _in_contrast(entry: Entry, cohort: Cohort) -> Entry:
    """With the driving contrast as its image, and without what was drawn on another."""
    if not cohort.drive or not cohort.contrasts:
        return entry
    if (image := cohort.scans_of(entry).get(cohort.drive)) is None:
        raise InputError(
            f"{cohort.drive} drives the study's map, and {entry.id} has no such scan. "
            "Name the scans themselves, or leave it out."
        )
    return (
        entry if image == entry.image else replace(entry, image=image, mask=None, segmentation=None)
    )


def file_stems(entries: Sequence[Entry]) -> list[str]:
    """What each scan's results are named by: its id, made harmless unless it is its file's stem."""
    own = {entry.id for entry in entries if entry.id == stem(entry.image)}
    return unique_names((e.id for e in entries), lambda id: id if id in own else safe_name(id))


def require_scans(state: State) -> None:
    if not state.kind.has_intensities:
        raise InputError(
            f"{state.name} is a study of {state.kind}; only a study of scans can take a new scan."
        )


def admit(
    results: Results,
    image: PathLike,
    mask: PathLike | None,
    covariates: Mapping[str, Covariate] | None = None,
) -> Newcomer:
    """Treat a scan as the subjects were treated. Nothing of it is kept in the study."""
    frame, cohort = results.frame(), results.map()
    grid, settings = inspect(image).grid, frame.settings
    if grid.ndim != cohort.ndim:
        wanted = "a single slice" if cohort.ndim == 2 else "a whole volume"
        raise InputError(
            f"{image} is a {grid.ndim}D image, and the study's subjects are {cohort.ndim}D. "
            f"Give {wanted}, or use a study of {grid.ndim}D scans."
        )
    lender = frame.cache.get(frame.template) if frame.template else None
    scan = read_scan(image, mask, shading(settings), settings.brain, lender)
    reference = frame.cache.get(frame.reference)
    alignment = align_subject(reference, scan, settings.align)
    vectors = frame.cache.lazily(list(feature_steps(frame).values()))
    own = features.features(reference, alignment, settings.distance, counts_locally(settings))
    distances, size = distances_to(own, vectors), alignment.size
    if distances.min() <= _SAME_SCAN * np.median(distances):  # one of the subjects
        distances = cohort.distances[distances.argmin()].astype(float)
        return Newcomer(grid, scan, alignment, distances, size)
    if settings.distance in features.PAIRWISE:

        def measure(row: int) -> float:
            id = cohort.ids[row]
            other = frame.cache.get(frame.subjects[id]), frame.cache.get(frame.alignments[id])
            return features.pair_distance(reference, scan, alignment, *other)

        rows = np.argsort(distances)[: features.PAIRWISE[settings.distance]]
        measured = np.array(list(spread(measure, rows.tolist(), "Registering pairs")))
        distances = np.maximum(distances * measured.sum() / distances[rows].sum(), measured.max())
        distances[rows] = measured
    estimated: tuple[str, ...] = ()
    if (removed := design(results.state)) and (removal := cohort.removal):
        row, estimated = removed.row(covariates or {})
        row = np.where(np.isnan(row), removal.estimate(distances), row)
        distances = removal.newcomer(distances, row)
        size -= float(removal.effect(frame.cache.get(sizes(tuple(frame.alignments.values()))), row))
    return Newcomer(grid, scan, alignment, distances, size, estimated)


def each_newcomer(
    bytes_each: int,
    work: Callable[[Entry], T],
    entries: Sequence[Entry],
    stage: str,
    together: bool = True,
) -> Iterator[T]:
    """Yield `work(entry)` for every usable scan; then raise one error for all the others."""

    def attempt(entry: Entry) -> T | InputError:
        try:
            return work(entry)
        except InputError as error:
            return error

    problems = []
    workers = worker_count(2 * bytes_each) if together else 1
    for result in spread(attempt, entries, stage, workers):
        if isinstance(result, InputError):
            problems.append(str(result))
        else:
            yield result
    if problems:
        done = len(entries) - len(problems)
        note = [f"The other {done} of {len(entries)} scans were written."] if done else []
        raise InputError("\n".join([*problems, *note]))
