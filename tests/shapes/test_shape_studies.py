import numpy as np
import pytest
from shape_cohorts import dice, write_cohort

from atlasmith import Study
from atlasmith.analysis.shapes.clusters import cluster_model, cluster_shape
from atlasmith.analysis.shapes.writer import write_cluster_shapes
from atlasmith.core.errors import InputError
from atlasmith.io.points import read_points

HALVES = [("s0", "s1", "s2", "s3"), ("s4", "s5", "s6", "s7")]


def built(folder, kind, ndim):
    cohort = write_cohort(folder / "cohort", kind, ndim)
    study = Study.create(folder / "study", cohort, clusters=2, neighbours=3)
    assert study.state.kind == kind
    clusters = sorted(study.build(), key=lambda cluster: min(cluster.members))
    assert [tuple(sorted(cluster.members)) for cluster in clusters] == HALVES
    return study, clusters


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_study_of_segmentations_finds_the_two_sorts_and_averages_each(tmp_path, ndim):
    study, clusters = built(tmp_path, "segmentations", ndim)
    with study:
        for atlas in (study.preview, study.atlas):
            small, large = (atlas(cluster).probabilities.volumes()[1] for cluster in clusters)
            assert large > 1.6 * small
        atlas = study.atlas(clusters[0])
        for id, transform in study.transforms(clusters[0]):
            view = study.subject_view(id, clusters[0], warped=True)
            assert dice(atlas.segmentation, view.segmentation) > 0.85
            assert transform.jacobian(atlas.image.grid).min() > 0
        assert cluster_model(study.results(), clusters[0]).modes.scores.shape == (4, 3)
        if ndim == 2:
            x, y = cluster_shape(study.results(), clusters[0], 2).mean.T
            area = abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2
            assert area == pytest.approx(small, rel=0.1)
            with pytest.raises(InputError, match="has a region 9"):
                cluster_shape(study.results(), clusters[0], 9)


@pytest.mark.slow
@pytest.mark.parametrize("ndim", [2, 3])
def test_a_study_of_point_sets_finds_the_two_sorts_and_averages_each(tmp_path, ndim):
    study, clusters = built(tmp_path, "points", ndim)
    with study:
        for atlas in (study.preview, study.atlas):
            bends = [np.polyfit(*atlas(cluster).points.T[:2], 2)[0] for cluster in clusters]
            assert bends[1] < 1.3 * bends[0] < 0
        mean = study.atlas(clusters[0]).points
        placed = study.subject_view("s0", clusters[0], warped=True).points
        assert np.median(np.linalg.norm(placed[:, None] - mean, axis=2).min(axis=1)) < 3
        study.export(tmp_path / "export", transforms=True)
        assert read_points(tmp_path / "export/transforms/s0/centres.csv").shape == mean.shape
        if ndim == 2:
            folders = write_cluster_shapes(study.results(), tmp_path / "shapes")
            assert np.allclose(read_points(folders[clusters[0].name] / "mean.csv"), mean, atol=1e-4)
