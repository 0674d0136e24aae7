"""Where a brain lies in a head, however the head is turned, shaded or cut.

Nothing here depends on the head's outline. Both images are normalised locally, which leaves their
pattern of edges; the template is tried at every shift by FFT, and the best tries are refined.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage
from scipy.spatial.transform import Rotation

from atlasmith.core.geometry.affines import affine_map, spread_rotations
from atlasmith.core.geometry.grids import regrid, resize
from atlasmith.core.geometry.sampling import sample
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array, Grid
from atlasmith.core.image import Image
from atlasmith.core.progress import checkpoint
from atlasmith.prepare.template import Template
from atlasmith.registration.scan import ANTIALIAS

# Lengths are an adult's millimetres.
_SEARCH_VOXEL, _FIT_VOXELS = 7.0, (6.0, 4.0)
_SEARCH_SIDE = 40  # Voxels: 280 mm holds a head, with room for the template to slide.
_NEIGHBOURHOOD = 10.0  # The blur that local normalisation takes away.
_FLOOR = 0.05  # Of tissue's intensity: keeps the noise of air from being amplified.
_PITCHES = (-30, -15, 0, 15, 30)  # Degrees: people lie in a scanner with the chin up or down.
_TURNS = 500  # Spread over all rotations, these leave none further than about 20 degrees away.
# A try finds a brain only within about 6% of its length: the usual, small, large and a child's.
_SIZES = (0.96, 0.87, 1.06, 0.79)
_UPRIGHT_FINALISTS, _FINALISTS = 3, 10  # The tries that are refined; more where more compete.
_SETTLED = 3e-4  # A step that changes the match less moves the edge by a fraction of a voxel.
_MOST_STRETCH = 1.45  # No brain is this much longer or shorter than the template along any axis.
_SURE = 0.65  # Above this match no other pose is tried; a head that is half right reaches 0.6.
CLEAR = 0.48
"""Real heads of any contrast match better than this, and wrong poses worse."""


@dataclass(frozen=True, eq=False)
class BrainPose:
    """An affine map, the template's `look` that fits best, and how well: a correlation."""

    template_to_head: Array
    look: int
    match: float


def find_brain_pose(template: Template, head: Image, thorough: bool = False) -> BrainPose:
    """Trust the header's directions if they fit, unless `thorough`; else try every rotation.

    `head` has cubic voxels, and tissue near 1.
    """
    search = _Search(template, head)
    upright = Rotation.from_euler("x", np.array(_PITCHES)[:, None], degrees=True).as_matrix()
    best = search.best(list(_SIZES[0] * upright), 1)
    if best.match < _SURE:
        others = search.best(
            [size * turn for size in _SIZES for turn in upright], _UPRIGHT_FINALISTS
        )
        best = max(best, others, key=lambda pose: pose.match)
    for size in _SIZES:
        if thorough or best.match < (_SURE if size == _SIZES[0] else CLEAR):
            turned = search.best(list(size * spread_rotations(_TURNS)), _FINALISTS)
            best = max(best, turned, key=lambda pose: pose.match)
    return best


class _Search:
    def __init__(self, template: Template, head: Image) -> None:
        self._template = template
        self._coarse, *self._fine = (
            _pattern(head, voxel * template.unit, template.unit)
            for voxel in (_SEARCH_VOXEL, *_FIT_VOXELS)
        )
        tissue = np.argwhere(head.data[::4, ::4, ::4] > 0.3) * 4
        self._centre = head.grid.to_world(tissue.mean(axis=0)) if len(tissue) else head.grid.centre

    def best(self, rotations: list[Array], finalists: int) -> BrainPose:
        tries = [pose for rotation in rotations for pose in self._slide(rotation)]
        tries.sort(key=lambda pose: -pose.match)
        rough = (self._refine(pose, 0) for pose in tries[:finalists])
        winner = max(rough, key=lambda pose: pose.match)
        looks = range(len(self._template.looks))
        scores = [self._refine(BrainPose(winner.template_to_head, n, 0), 1, 0) for n in looks]
        return self._refine(max(scores, key=lambda pose: pose.match), 1)

    def _slide(self, rotation: Array) -> list[BrainPose]:
        """The best shift for each look, with the template turned and sized so."""
        checkpoint()
        box, spectra = _spectra(self._template)
        to_head = affine_map(rotation, box.centre, self._centre)
        spectrum = fft.rfftn(Transform(to_head).resample(self._coarse, box).data)
        poses = []
        for look, other in enumerate(spectra):
            scores = fft.irfftn(spectrum * other, box.shape)
            peak = np.array(np.unravel_index(scores.argmax(), box.shape))
            shift = np.eye(4)
            shift[:3, 3] = box.affine[:3, :3] @ np.where(
                peak > _SEARCH_SIDE // 2, peak - _SEARCH_SIDE, peak
            )
            poses.append(BrainPose(to_head @ shift, look, float(scores.max())))
        return poses

    def _refine(self, pose: BrainPose, level: int, steps: int = 14) -> BrainPose:
        """Inverse compositional Gauss-Newton on the template's points that the head covers."""
        checkpoint()
        points, values, slopes = _points(self._template, level, pose.look)
        head, centre = self._fine[level], self._template.centre
        matrix = pose.template_to_head @ affine_map(np.eye(3), np.zeros(3), centre)
        match = 0.0
        for step in range(steps + 1):
            voxels = (np.linalg.inv(head.affine) @ matrix)[:3].astype(np.float32) @ points
            found = sample(head.data, voxels[:, None, None], 1, fill=np.nan).ravel()
            known = np.isfinite(found)
            if known.mean() < 0.3:
                return BrainPose(pose.template_to_head, pose.look, 0.0)
            own, seen = values * known, np.where(known, found, np.float32(0))
            last, match = match, float(own @ seen / np.sqrt((own @ own) * (seen @ seen) + 1e-9))
            if step == steps or match <= 0 or abs(match - last) < _SETTLED:
                break
            if step % 4 == 0:
                hessian = (slopes * known) @ slopes.T
                hessian += np.diag(0.02 * np.diag(hessian) + 1e-9)
            miss = own - seen * np.sqrt((own @ own) / (seen @ seen))
            change = np.eye(4)
            change[:3] += 1.6 * np.linalg.solve(hessian, slopes @ miss).reshape(3, 4)
            matrix = matrix @ change
        stretches = np.linalg.svd(matrix[:3, :3], compute_uv=False)
        if not 1 / _MOST_STRETCH < stretches.min() <= stretches.max() < _MOST_STRETCH:
            return BrainPose(pose.template_to_head, pose.look, 0.0)
        to_head = matrix @ affine_map(np.eye(3), centre, np.zeros(3))
        # A small overlap fits by chance more easily.
        return BrainPose(to_head, pose.look, match * float(known.mean()) ** 0.25)


def _pattern(image: Image, voxel: float, unit: float) -> Image:
    """The image in coarser voxels, less its local mean and over its local deviation."""
    grid = regrid(image.grid, voxel / image.grid.spacing)
    data, sigma = resize(image.data, image.grid, grid, ANTIALIAS), _NEIGHBOURHOOD * unit / voxel
    data -= ndimage.gaussian_filter(data, sigma, truncate=2.5)
    deviation = np.sqrt(ndimage.gaussian_filter(data * data, sigma, truncate=2.5))
    return Image(data / (deviation + np.float32(_FLOOR)), grid.affine)


@functools.lru_cache(2)
def _spectra(template: Template) -> tuple[Grid, list[Array]]:
    """A cube around the template, and each look's conjugate spectrum in it, of unit norm."""
    voxel = _SEARCH_VOXEL * template.unit
    middle = np.full(3, (_SEARCH_SIDE - 1) / 2)
    box = Grid((_SEARCH_SIDE,) * 3, affine_map(voxel * np.eye(3), middle, template.centre))
    known = Transform().resample(Image(template.known, template.grid.affine), box).data
    spectra = []
    for look in template.looks:
        pattern = _pattern(Image(look, template.grid.affine), voxel, template.unit)
        values = Transform().resample(pattern, box).data * known
        spectra.append(np.conj(fft.rfftn(values / np.linalg.norm(values))))
    return box, spectra


@functools.lru_cache(12)
def _points(template: Template, level: int, look: int) -> tuple[Array, Array, Array]:
    """Positions (4, n) from the centre, values, and their slopes (12, n) by an affine's entries."""
    voxel = _FIT_VOXELS[level] * template.unit
    pattern = _pattern(Image(template.looks[look], template.grid.affine), voxel, template.unit)
    used = resize(template.known, template.grid, pattern.grid) > 0.5
    places = pattern.grid.to_world(np.argwhere(used)) - template.centre
    points = np.vstack([places.T, np.ones(len(places))]).astype(np.float32)
    gradient = (
        np.linalg.inv(pattern.affine[:3, :3]).T @ np.array(np.gradient(pattern.data))[:, used]
    )
    return points, pattern.data[used], (gradient[:, None] * points).reshape(12, -1).astype("f")
