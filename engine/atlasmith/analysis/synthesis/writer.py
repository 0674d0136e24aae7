"""Synthesized brains as files: one image, a 4D series, an animation, or a sheet of pictures."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from PIL import Image as Bitmap
from PIL import ImageDraw, ImageFont

from atlasmith.analysis.synthesis.synthesizer import Mixture, Synthesizer
from atlasmith.core.errors import InputError
from atlasmith.core.files import PathLike, atomic_file, refuse_overwriting
from atlasmith.core.grid import Array
from atlasmith.core.image import Image
from atlasmith.core.progress import report
from atlasmith.io.formats.dispatch import suffix
from atlasmith.io.images import canonical, write_image, write_series
from atlasmith.render.planes import sample
from atlasmith.render.views import squares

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
    planes, lattices = [], None
    for brain in brains():  # The first one's planes serve all, so that an animation stands still.
        lattices = lattices or [lattice for _, lattice in squares(brain, _SIDE, 1.1)]
        planes.append([sample(brain, lattice) for lattice in lattices])
    white = np.percentile([own[0] for own in planes], 99.7) or 1.0
    note = "simulated: " if synthesizer.state.simulated else ""
    several = ending == ".png" and len(mixtures) > 1
    tiles = [
        _tile(own[:1] if several else own, white, note + m.name + " (far)" * bool(m.warning))
        for own, m in zip(planes, mixtures, strict=True)
    ]
    with atomic_file(path) as draft:
        if ending == ".png":
            _sheet(tiles, columns or min(len(tiles), 5)).save(draft)
        else:
            tiles[0].save(
                draft, save_all=True, append_images=tiles[1:], duration=_FRAME_MILLISECONDS, loop=0
            )


def _tile(planes: Sequence[Array], white: float, caption: str) -> Bitmap.Image:
    tile = Bitmap.new("L", (len(planes) * _SIDE, _SIDE + _CAPTION))
    tile.paste(Bitmap.fromarray((255 * np.clip(np.hstack(planes) / white, 0, 1)).astype(np.uint8)))
    pen, font = ImageDraw.Draw(tile), ImageFont.load_default(12)
    pen.text(((tile.width - pen.textlength(caption, font)) / 2, _SIDE + 2), caption, 230, font)
    return tile


def _sheet(tiles: Sequence[Bitmap.Image], columns: int) -> Bitmap.Image:
    width, height = tiles[0].size
    sheet = Bitmap.new("L", (columns * width, -(-len(tiles) // columns) * height))
    for number, tile in enumerate(tiles):
        sheet.paste(tile, (number % columns * width, number // columns * height))
    return sheet
