"""Synthesized brains as files: one image, a 4D series, an animation, or a sheet of pictures."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from PIL import Image as Picture
from PIL import ImageDraw, ImageFont

from atlasmith.analysis.synthesis.synthesizer import Mixture, Synthesizer
from atlasmith.core.errors import InputError
from atlasmith.core.files import PathLike, atomic_file, refuse_overwriting
from atlasmith.core.grid import Array
from atlasmith.core.image import Image
from atlasmith.core.progress import report
from atlasmith.io.formats.dispatch import suffix
from atlasmith.io.images import canonical, write_image, write_series

_ANIMATIONS = (".gif", ".webp")
_SIDE = 260  # Pixels: five tiles fit across a screen.
_CAPTION = 22  # Pixels: one line of the caption, with its margins.
_FRAME_MILLISECONDS = 120  # The default 25 steps play in three seconds.


def write_brains(
    synthesizer: Synthesizer,
    mixtures: Sequence[Mixture],
    path: PathLike,
    refine: bool = False,
    columns: int | None = None,
) -> None:
    """Write by the file's ending: `.gif` or `.webp` plays the brains, `.png` shows them in rows
    of `columns`, and `.nii.gz` holds their voxels, as a 4D series if there are several."""
    ending = Path(path).suffix.lower()
    as_pictures = ending in (*_ANIMATIONS, ".png")
    volumes = (".nii.gz", ".nii", *((".mgz", ".nrrd", ".mha") if len(mixtures) == 1 else ()))
    if not as_pictures and suffix(path) not in volumes:
        endings = ", ".join([*volumes, ".png", *_ANIMATIONS])
        raise InputError(f"{path} has no ending that these brains can be written to: {endings}.")
    refuse_overwriting([path], synthesizer.state.files)

    def brains() -> Iterator[Image]:
        for done, mixture in enumerate(mixtures):
            report("Synthesizing", done, len(mixtures))
            yield synthesizer.realize(mixture).image if refine else synthesizer.morph(mixture)

    if not as_pictures:
        if len(mixtures) == 1:
            write_image(canonical(next(brains())), path)
        else:
            write_series(map(canonical, brains()), len(mixtures), path)
        return
    planes = [_planes(brain) for brain in brains()]
    white = np.percentile([views[0] for views in planes], 99.5) or 1.0
    note = "simulated: " if synthesizer.state.simulated else ""
    several = ending == ".png" and len(mixtures) > 1
    tiles = [
        _tile(views[:1] if several else views, white, note + m.name + " (far)" * bool(m.warning))
        for views, m in zip(planes, mixtures, strict=True)
    ]
    with atomic_file(path) as draft:
        if ending == ".png":
            _sheet(tiles, columns or min(len(tiles), 5)).save(draft)
        else:
            tiles[0].save(
                draft, save_all=True, append_images=tiles[1:], duration=_FRAME_MILLISECONDS, loop=0
            )


def _planes(image: Image) -> list[Array]:
    """Axial, coronal and sagittal slices, or the only one: rows run down, the right is at left."""
    data = canonical(image).data
    if image.ndim == 2:
        return [data[::-1, ::-1, 0].T]
    x, y, z = (np.array(data.shape) * [0.46, 0.5, 0.54]).astype(int)
    return [plane[::-1, ::-1].T for plane in (data[:, :, z], data[:, y], data[x])]


def _tile(planes: Sequence[Array], white: float, caption: str) -> Picture.Image:
    zoom = _SIDE / max(max(plane.shape) for plane in planes)
    sizes = [(round(plane.shape[1] * zoom), round(plane.shape[0] * zoom)) for plane in planes]
    height = max(size[1] for size in sizes)
    tile, left = Picture.new("L", (sum(size[0] for size in sizes), height + _CAPTION)), 0
    for plane, size in zip(planes, sizes, strict=True):
        grey = Picture.fromarray((255 * np.clip(plane / white, 0, 1)).astype(np.uint8))
        tile.paste(grey.resize(size, Picture.Resampling.BICUBIC), (left, (height - size[1]) // 2))
        left += size[0]
    pen, font = ImageDraw.Draw(tile), ImageFont.load_default(12)
    pen.text(((tile.width - pen.textlength(caption, font)) / 2, height + 2), caption, 230, font)
    return tile


def _sheet(tiles: Sequence[Picture.Image], columns: int) -> Picture.Image:
    width, height = tiles[0].size
    sheet = Picture.new("L", (columns * width, -(-len(tiles) // columns) * height))
    for number, tile in enumerate(tiles):
        sheet.paste(tile, (number % columns * width, number // columns * height))
    return sheet
