import numpy as np
import pytest
from phantoms import phantom, random_rotation

from atlasmith import Image, read_image
from atlasmith.core.errors import InputError
from atlasmith.core.geometry.grids import regrid, resize
from atlasmith.core.geometry.transforms import Transform
from atlasmith.prepare.intensity import prepare
from atlasmith.prepare.tissues import is_human_brain, tissues

CLASSIFIED = {1: 2, 2: 3}  # OASIS's numbers for our grey and white matter


def dice(found, truth, ours):
    a = found.data == ours
    b = Transform().resample(truth, found.grid, order=0).data == CLASSIFIED[ours]
    return 2 * (a & b).sum() / (a.sum() + b.sum())


def test_grey_and_white_matter_match_a_drawn_segmentation(data):
    found = tissues(prepare(read_image(data / "oasis-volumes/1010_SS.nii.gz")))
    truth = read_image(data / "oasis-volumes/1010_classified.nii.gz")
    assert dice(found, truth, 1) > 0.9 and dice(found, truth, 2) > 0.9
    assert set(np.unique(found.fractions.sum(axis=0))) == {0, 255}


@pytest.mark.parametrize("fluid_grey_white", [(200, 110, 75), (20, 110, 85)], ids=["T2", "FLAIR"])
def test_other_contrasts_are_not_swapped_however_the_brain_is_turned(data, fluid_grey_white):
    truth = read_image(data / "oasis-volumes/1013_classified.nii.gz")
    painted = np.array([0, *fluid_grey_white])[truth.data.astype(int)]
    grid, pose = regrid(truth.grid, 2), random_rotation(3, 1)
    scan = prepare(Image(resize(painted, truth.grid, grid, 0.3), pose @ grid.affine))
    found, truth = tissues(scan), Image(truth.data, pose @ truth.affine)
    assert dice(found, truth, 1) > 0.75 and dice(found, truth, 2) > 0.75
    assert is_human_brain(scan)


def test_a_mouse_is_not_human_even_at_a_human_size(data):
    mouse = read_image(data / "mice/scans/FVB_NCrl_in_vivo_1.nii.gz")
    for times in (1, 13):
        scan = prepare(Image(mouse.data, np.diag([times] * 3 + [1]) @ mouse.affine))
        assert not is_human_brain(scan)


def test_a_slice_has_no_tissues():
    scan = prepare(phantom()[0])
    assert not is_human_brain(scan)
    with pytest.raises(InputError, match="3D"):
        tissues(scan)
