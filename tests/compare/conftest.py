import numpy as np
import pytest
from phantoms import NUCLEUS, phantom
from shrinking import shrunk

from atlasmith import Study
from atlasmith.io.regions import Region, write_regions

COUNT = 24
NAMES = {1: "Grey matter", 2: "White matter", 3: "Ventricle", 4: "Nucleus"}


@pytest.fixture(scope="session")
def folder(tmp_path_factory):
    """A study of slices. The ventricle's area grows by 2% a year, men's brains are 10% longer and
    wider, and in the scans of the patients alone the nucleus has shrunk by 10%."""
    home = tmp_path_factory.mktemp("compare")
    lines = ["id,image,segmentation,age,months,sex,patient,site"]
    for n in range(COUNT):
        age, male, patient = 20 + 2 * n, n % 4 in (1, 2), n % 2
        pose = np.diag([1.1, 1.1, 1, 1]) if male else None
        radius = np.sqrt(0.45 * 1.02 ** (age - 20) + (5 / 11) ** 2)  # It is cut off its centre.
        image, regions = phantom(2, 96, radius, pose=pose)
        if patient:
            image = shrunk(image, regions.data == NUCLEUS, 0.1)
        image.data[...] *= np.random.default_rng(n).normal(1, 0.02, image.shape)
        image.save(home / f"s{n}.nii.gz")
        regions.save(home / f"s{n}_seg.nii.gz")
        facts = f"{age},{12 * age},{'FM'[male]},{patient},{'abc'[n % 3]}"
        lines.append(f"s{n},s{n}.nii.gz,s{n}_seg.nii.gz,{facts}")
    (home / "subjects.csv").write_text("\n".join(lines))
    write_regions([Region(id, name, "#808080") for id, name in NAMES.items()], home / "dseg.tsv")
    with Study.create(home / "study", home / "subjects.csv", clusters=2) as study:
        study.results().template().maps()
    return home / "study"


@pytest.fixture
def study(folder):
    """The study, which is put back as it was."""
    with Study.open(folder) as opened:
        before = opened.state
        yield opened
        opened.edit(lambda _: before)
