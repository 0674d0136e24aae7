"""Folders of small drawn scans, and what an import makes of them."""

import numpy as np
from phantoms import phantom

from atlasmith import Image, Segmentation

BRAIN, REGIONS = phantom(2, 48)
NOISE = np.random.default_rng(0).uniform(0.97, 1.03, BRAIN.shape)
SCAN = Image(BRAIN.data * NOISE, BRAIN.affine)
MASK = Segmentation((REGIONS.data > 0).astype(np.uint8), REGIONS.affine)


def lay_out(root, scans=(), segmentations=(), masks=(), **texts):
    for names, image in ((scans, SCAN), (segmentations, REGIONS), (masks, MASK)):
        for name in names.split() if isinstance(names, str) else names:
            image.save(root / name)
    for name, text in texts.items():
        (root / name.replace("_", ".")).write_text(text)
    return root


def listing(cohort, root):
    """Each id's files, relative to `root` and joined by spaces."""
    return {
        e.id: " ".join(
            p.relative_to(root).as_posix() for p in (e.image, e.segmentation, e.mask) if p
        )
        for e in cohort.entries
    }


def said(cohort, severity):
    return " ".join(str(problem) for problem in cohort.problems if problem.severity == severity)
