"""Where a subject lies in a study's space."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from atlasmith.atlas.spaces import InSpace
from atlasmith.core.geometry.transforms import Transform
from atlasmith.pipeline.results import Results
from atlasmith.pipeline.values import Cluster


def subject_in_space(results: Results, subject: str) -> InSpace:
    """A subject's own file, through its cluster's atlas, as in the export."""
    results.require_included(subject)
    cluster = results.clusters().of(subject)
    return replace(results.in_space(cluster), atlas_to_own=results.transform(cluster, subject))


def view_in_space(results: Results, subject: str, cluster: Cluster | None = None) -> InSpace:
    """A subject as `Results.subject_view` shows it in its own shape: moved by an affine alone."""
    placed = subject_in_space(results, subject)
    way = shown = placed.atlas_to_own
    if cluster is None:
        shown = results.subjects().alignment(subject).reference_to_subject
    to_view = Transform(np.linalg.solve(shown.affine, way.affine), way.field)
    return replace(placed, atlas_to_own=to_view)
