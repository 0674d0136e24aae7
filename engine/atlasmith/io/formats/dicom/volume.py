"""A series' frames as one volume, in the order of their positions."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from atlasmith.core.errors import InputError
from atlasmith.core.grid import Array
from atlasmith.core.progress import checkpoint
from atlasmith.io.formats.dicom.contrast import contrast_of
from atlasmith.io.formats.dicom.pixels import read_pixels
from atlasmith.io.formats.dicom.series import Series, opener, series_of
from atlasmith.io.formats.dicom.tags import DicomFrame
from atlasmith.io.formats.header import (
    LPS_TO_RAS,
    Header,
    Note,
    checked_grid,
    series_error,
    spatial_shape,
)

_IN_PLACE = 0.1  # Of the slices' distance: so far from its place, a slice's position is rounded.
_SKIPPED = 1.5  # Times the gaps on both sides of it, a gap has room for a slice.
_FINEST = 0.25  # Of the usual gap; slabs that nearly overlap should not set a finer spacing.
_UNPLACED = Note(
    "does not say where its slices lie, which way they face or how large their pixels are",
    "Took axial slices and 1 mm for what is missing; check its size, and left and right.",
    True,
)
_STRAYS = Note("has a few pictures that lie across its slices", "Left them out.")


def inspect(path: Path, regions: bool = False) -> Header:
    series = series_of(path)
    _require_one_stack(path, series)
    plane = series.frames[0].plane
    axes = np.reshape(plane.directions, (2, 3))
    normal = np.cross(*axes)
    frames = sorted(series.frames, key=lambda frame: float(normal @ frame.position))
    positions = np.array([frame.position for frame in frames])
    notes = [_STRAYS] * bool(series.strays) + [_UNPLACED] * (not plane.is_stated)
    step, places = normal * plane.thickness, None
    if len(frames) > 1:
        step, places = _step(path, frames, positions, notes)
    affine = np.eye(4)
    affine[:3] = np.column_stack([*(axes * np.array(plane.spacing)[:, None]), step, positions[0]])
    shape = spatial_shape(path, (*plane.size, len(frames) if places is None else len(places)))

    def load() -> Array:
        stack = _stacked(frames)
        return (stack if places is None else _resampled(stack, places, regions)).T

    grid = checked_grid(path, shape, LPS_TO_RAS @ affine)
    return Header(grid, load, tuple(notes), contrast=contrast_of(series.acquisition))


def _require_one_stack(path: Path, series: Series) -> None:
    if "MOSAIC" in series.acquisition.image_type or series.frames[0].plane.is_colour:
        raise InputError(
            f"{path} is a DICOM mosaic or colour picture, not an anatomical scan. Leave it out."
        )
    if series.acquisition.modality == "SEG":
        raise InputError(
            f"{path} is a DICOM segmentation object, which is not read. Save it from 3D Slicer "
            "as .seg.nrrd."
        )
    if not series.is_parallel:
        raise InputError(
            f"{path} is a DICOM series whose slices differ in size or direction, as a "
            "localizer's do. Leave it out."
        )
    volumes, spare = divmod(len(series.frames), len(series.places))
    if len(series.paths) > 1 and not series.frames[0].plane.is_stated and len(series.places) == 1:
        raise InputError(
            f"{path} is a DICOM series that does not say where its slices lie, as screen captures "
            "do not. Export the original series."
        )
    if spare and volumes == 1:
        raise InputError(f"{path} holds some DICOM slices twice. Remove the copies.")
    if volumes > 1:
        raise series_error(path, volumes + bool(spare))


def _step(
    path: Path, frames: Sequence[DicomFrame], positions: Array, notes: list[Note]
) -> tuple[Array, Array | None]:
    """The vector from one slice to the next; with a tilted gantry it is not their normal.

    If the slices lie unevenly, also where even ones lie among them, as fractional indices.
    """
    span = positions[-1] - positions[0]
    length = float(np.linalg.norm(span))
    depths = (positions - positions[0]) @ span / length
    gaps = np.diff(depths)
    usual = float(np.median(gaps))
    aside = np.linalg.norm(positions - positions[0] - np.outer(depths, span / length), axis=1)
    if gaps.min() <= 0 or aside.max() > max(_IN_PLACE * usual, min(frames[0].plane.spacing) / 2):
        raise InputError(
            f"{path} is a DICOM series whose slices do not lie in one stack. Export each of its "
            "stacks as a series of its own."
        )
    if np.abs(depths - np.linspace(0, length, len(frames))).max() <= _IN_PLACE * usual:
        return span / (len(frames) - 1), None
    if _lacks_slices(frames, gaps):
        raise InputError(
            f"{path} is a DICOM series with missing slices: they lie {usual:.3g} mm apart, "
            f"but there is a gap of {gaps.max():.3g} mm. Copy the series again."
        )
    count = round(length / max(gaps.min(), _FINEST * usual))
    message = f"has a slice spacing that changes, from {gaps.min():.3g} to {gaps.max():.3g} mm"
    notes.append(Note(message, f"Resampled it to {length / count:.3g} mm.", True))
    return span / count, np.interp(np.linspace(0, length, count + 1), depths, range(len(frames)))


def _lacks_slices(frames: Sequence[DicomFrame], gaps: Array) -> bool:
    """Whether a number is skipped among the slices' files or, without numbers, a gap is alone."""
    numbers = {frame.instance for frame in frames if frame.instance is not None}
    if len(numbers) == len(frames):
        return bool(np.ptp(np.diff(sorted(numbers))))
    beside = np.pad(gaps, 1)
    return bool((gaps > _SKIPPED * np.maximum(beside[:-2], beside[2:])).any())


def _stacked(frames: Sequence[DicomFrame]) -> Array:
    """(slices, rows, columns), each slice with its own slope and intercept."""
    slices: list[Array] = [np.empty(0)] * len(frames)
    by_file = sorted(range(len(frames)), key=lambda at: str(frames[at].member))
    with opener(frames[0].member.path) as open_member:
        for member, own in itertools.groupby(by_file, lambda at: frames[at].member):
            checkpoint()
            with open_member(member) as file:
                stored = read_pixels(file)
            for at in own:
                frame = frames[at]
                slices[at] = stored[frame.index]
                if (frame.slope, frame.intercept) != (1, 0):
                    slices[at] = (slices[at] * frame.slope + frame.intercept).astype(np.float32)
    return np.stack(slices)


def _resampled(stack: Array, places: Array, nearest: bool) -> Array:
    if nearest:
        return stack[np.rint(places).astype(int)]
    below = np.minimum(places.astype(int), len(stack) - 2)
    share = (places - below).astype(np.float32)[:, None, None]
    return (1 - share) * stack[below] + share * stack[below + 1]
