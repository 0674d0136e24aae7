"""Atlases that take no new registration: the preview, and a finished one carried over."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from atlasmith.atlas.drift import Drift
from atlasmith.atlas.fusion import covered_mean
from atlasmith.atlas.realize import Centred
from atlasmith.atlas.reference import Alignment, Reference
from atlasmith.core.geometry.sampling import EVERYWHERE, sample
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array
from atlasmith.core.image import Image
from atlasmith.core.progress import checkpoint


def preview(
    reference: Reference, alignments: Iterable[Alignment], weights: Iterable[float]
) -> Image:
    """The weighted mean of the aligned subjects at their mean shape, with no new registration.

    With a kernel's weights, it stands in for the minimum in Gerber 2010, equation 11.
    """
    return centred_preview(reference, alignments, weights)[0]


def carry_over(atlas: Image, before: Centred, after: Centred) -> tuple[Image, Transform]:
    """An atlas brought to other members and weights, with its detail kept.

    It changes in shape and in intensity as their plain mean does, from `before` to `after`, so
    nobody is registered. Also gives the map from the new atlas to the old.
    """
    (old, old_to_frame), (new, new_to_frame) = before, after
    grid = new_to_frame.field.grid if new_to_frame.field else new.grid
    new_to_old = old_to_frame.inverse().after(new_to_frame, grid)
    coordinates = new_to_old.coordinates(atlas.grid, atlas.grid)
    if old.grid.matches(atlas.grid) and new.grid.matches(atlas.grid):  # One resampling is enough.
        data = new.data + sample(atlas.data - old.data, coordinates, 3, EVERYWHERE)
    else:
        moved = sample(old.data, new_to_old.coordinates(new.grid, old.grid), 3, EVERYWHERE)
        change = Transform().resample(Image(new.data - moved, new.affine), atlas.grid).data
        data = change + sample(atlas.data, coordinates, 3, EVERYWHERE)
    return Image(data.clip(min=atlas.data.min()), atlas.affine), new_to_old


def centred_preview(
    reference: Reference, alignments: Iterable[Alignment], weights: Iterable[float]
) -> Centred:
    """The preview, and the map from it to the reference."""
    shares = list(weights)
    drift = Drift()

    def images() -> Iterator[Array]:
        for alignment, share in zip(alignments, shares, strict=True):
            checkpoint()
            drift.add(alignment.reference_to_subject, share)
            yield alignment.warped

    mean, grid = covered_mean(images(), shares), reference.preview_grid
    undo = drift.undo()
    return Image(sample(mean, undo.coordinates(grid, grid), 1, EVERYWHERE), grid.affine), undo
