import json

import numpy as np
import pytest
from cohorts import cache_files, made_since
from phantoms import phantom

from atlasmith import Image, Study, read_image
from atlasmith.analysis.review import EDGES, OUTLINE, review_picture, worst_first
from atlasmith.core.errors import InputError


def where(picture, colour):
    """The pixels of the outline's amber, or those tinted with the edges' blue."""
    red, _, blue = np.moveaxis(picture.astype(int), -1, 0)
    return np.argwhere({OUTLINE: red - blue, EDGES: blue - red}[colour] > 100)


def write_mask(home, part):
    scan = read_image(home / "scans/s1.nii.gz")
    mask = np.zeros(scan.shape, np.uint8)
    mask[part] = 1
    Image(mask, scan.affine).save(home / "mask.nii.gz")
    return home / "mask.nii.gz"


def test_a_good_subjects_outline_lies_on_the_references_edges(study):
    picture = review_picture(study.results(), "s0")
    outline, edges = where(picture, OUTLINE), where(picture, EDGES)
    gaps = np.linalg.norm(outline[::9, None] - edges, axis=2).min(axis=1)
    assert np.median(gaps) < 0.04 * len(picture)
    rows, columns = np.ptp(outline, axis=0)
    assert rows / columns == pytest.approx(64 / 50, rel=0.06), "the phantom's length and width"


def test_a_scan_of_noise_comes_first_and_is_in_the_report(study, home):
    noise = np.random.default_rng(0).uniform(0, 100, (36, 36))
    Image(noise, phantom(2, 36)[0].affine).save(home / "noise.nii.gz")
    study.add([home / "noise.nii.gz"])
    cohort = study.map()
    order = worst_first(cohort, cohort.doubts)
    assert order[0] == "noise" and sorted(order) == sorted(cohort.ids)
    assert (np.diff(cohort.similarity[cohort.rows(order[1:])]) >= 0).all()
    report = (study.export(home / "export") / "report.html").read_text()
    assert [id for id in order if f'alt="{id} after registration"' in report] == order[:4]


def test_a_retry_and_a_mask_redo_one_subject_and_outlast_the_table(cli, home):
    folder, mask = home / "study", write_mask(home, np.s_[4:32, 2:34])
    before = cache_files(folder)
    cli("subjects", "retry", folder, "s0")
    cli("subjects", "mask", folder, "s1", mask)
    cli("build", home / "scans/subjects.csv", "-o", folder, "--no-atlases")
    made = made_since(before, folder)
    assert made["prepared_again"] == made["prepared"] == 1
    assert made["aligned_again"] == 1
    saved = json.loads((folder / "study.json").read_text())
    assert saved["subjects"][0]["thorough"] is True
    assert saved["subjects"][1]["mask"] == "../mask.nii.gz"
    cli("subjects", "mask", folder, "s1", "--clear")
    with Study.open(folder) as study:
        assert study.state.subject("s1").mask is None


def test_a_useless_mask_is_refused_and_changes_nothing(study, home):
    state = study.state
    for path, cause in (
        (write_mask(home, np.s_[:0]), "marks nothing"),
        (home / "scans/s1.nii.gz", "itself"),
        (home / "absent.nii", "absent.nii"),
    ):
        with pytest.raises(InputError, match=cause):
            study.set_mask("s1", path)
    assert study.state is state
