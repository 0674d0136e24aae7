"""TFCE, cluster mass and the false discovery rate, on maps of noise."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nibabel import Nifti1Image
from nilearn.maskers import NiftiMasker
from nilearn.mass_univariate import permuted_ols
from scipy import ndimage
from statsmodels.stats.multitest import multipletests

from atlasmith.stats.clusters import cluster_mass, neighbours, tfce
from atlasmith.stats.inference import INFERENCES, corrected
from atlasmith.stats.permutation import by_person

MASK = np.ones((10, 10, 6), bool)


def cohort(seed, effect=0.0, count=24):
    """Smooth maps that follow a control, with an effect in one corner."""
    random = np.random.default_rng(seed)
    maps = ndimage.gaussian_filter(random.normal(size=(count, *MASK.shape)), (0, 1, 1, 1))
    control = random.normal(size=count)
    tested = control / 2 + random.normal(size=count)
    maps[:, :4, :4] += effect * tested[:, None, None, None]
    return (maps[:, MASK] + control[:, None]).astype(np.float32), tested, control[:, None]


def p_values(inference, maps, tested, controls, shuffles, seed=0):
    test = by_person(tested, controls, np.arange(len(tested)))
    parts = [lambda: maps[:, :250], lambda: maps[:, 250:]]
    return corrected(inference, test, test.fit(maps).t, MASK, parts, test.shuffles(shuffles, seed))


@given(st.integers(0, 999), st.integers(1, 4))
def test_scores_are_those_of_labelling_the_map_at_each_threshold(seed, slices):
    random = np.random.default_rng(seed)
    mask = random.random((7, 6, slices)) > 0.15
    t = (random.normal(size=mask.shape) * mask).astype(np.float32)
    scores, masses = np.zeros((2, *mask.shape))
    for sign in (1, -1):
        for height in np.linspace(0, float(np.abs(t).max()), 101)[1:]:
            labels = ndimage.label(sign * t >= height * (1 - 1e-6))[0]
            scores += (labels > 0) * np.sqrt(np.bincount(labels.ravel()))[labels] * height**2
        labels = ndimage.label(sign * t > 0.5)[0]
        masses += (labels > 0) * np.bincount(labels.ravel(), (np.abs(t) - 0.5).ravel())[labels]
    assert tfce(t[mask], neighbours(mask)) == pytest.approx(scores[mask], rel=1e-5, abs=1e-8)
    assert cluster_mass(t[mask], neighbours(mask), 0.5) == pytest.approx(masses[mask], abs=1e-4)


@pytest.mark.filterwarnings("ignore")
def test_tfce_and_its_p_agree_with_nilearn():
    maps, tested, controls = cohort(2, 0.12)
    masker = NiftiMasker(Nifti1Image(MASK.astype(np.uint8), np.eye(4))).fit()
    asked = {"masker": masker, "tfce": True, "n_perm": 100, "random_state": 0}
    theirs = permuted_ols(tested, maps.astype(float), controls, output_type="dict", **asked)
    t = by_person(tested, controls, np.arange(24)).fit(maps).t
    assert np.corrcoef(tfce(t, neighbours(MASK)) * np.sign(t), theirs["tfce"][0])[0, 1] > 0.9999
    ours = p_values("tfce", maps, tested, controls, 1000)
    assert (ours < 0.05).sum() > 30
    assert np.abs(ours - 10 ** -theirs["logp_max_tfce"][0]).max() < 0.15


def test_the_false_discovery_rate_is_that_of_statsmodels_over_the_measured_voxels():
    maps, tested, controls = cohort(1, 0.1)
    maps[:, 500:] = 0
    test, ours = (
        by_person(tested, controls, np.arange(24)),
        p_values("fdr", maps, tested, controls, 1),
    )
    theirs = multipletests(test.p(test.fit(maps).t[:500]), method="fdr_bh")[1]
    assert ours[:500] == pytest.approx(theirs, rel=1e-5) and (ours[500:] == 1).all()


@pytest.mark.parametrize("inference", INFERENCES)
def test_about_one_null_cohort_in_twenty_has_any_small_p(inference):
    alarms = [p_values(inference, *cohort(seed), 39, seed).min() <= 0.05 for seed in range(300)]
    assert 0.02 <= np.mean(alarms) <= 0.08


@pytest.mark.parametrize("inference", ["tfce", "cluster", "fdr"])
def test_a_wide_faint_effect_passes_in_more_voxels_than_by_the_peak(inference):
    found, peak = (p_values(one, *cohort(2, 0.12), 200) < 0.05 for one in (inference, "peak"))
    assert found.sum() > 1.3 * peak.sum() > 0
    assert found.reshape(MASK.shape)[:5, :5].sum() > 0.85 * found.sum()
