"""Tissues as the segmentations of human brains that come without any, as cached steps."""

from __future__ import annotations

import numpy as np

from atlasmith.atlas.reference import Reference
from atlasmith.core.grid import Array
from atlasmith.core.image import Segmentation
from atlasmith.pipeline.phases import ALIGNMENTS
from atlasmith.prepare.tissues import is_human_brain, tissues
from atlasmith.registration.scan import Scan
from atlasmith.run.cache import Cache
from atlasmith.run.steps import Step


@ALIGNMENTS.stage("human", "1", "Comparing the cohort with a human brain", hot=True)
def human(cache: Cache, reference: Step[Reference]) -> Array:
    return np.array([is_human_brain(cache.get(reference).scan)])


@ALIGNMENTS.stage("tissues", "1", "Classifying tissues", compress=True)
def classified(cache: Cache, subject: Step[Scan]) -> Segmentation:
    return tissues(cache.get(subject))
