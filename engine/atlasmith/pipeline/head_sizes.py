"""Each subject's head size, from the alignment that the map has already made."""

from __future__ import annotations

import numpy as np

from atlasmith.atlas.morphometry import brain_domain, brain_size
from atlasmith.atlas.reference import Alignment, Reference
from atlasmith.core.grid import Array
from atlasmith.pipeline.kinds.base import Frame
from atlasmith.pipeline.phases import ALIGNMENTS
from atlasmith.run.cache import Cache
from atlasmith.run.steps import Step


def head_size(reference: Reference, alignment: Alignment) -> float:
    """The cubic millimetres that the reference's brain, with its fluid, takes up in the scan."""
    domain = reference.scan.remember("domain", lambda: brain_domain(reference.image))
    return domain.volume * brain_size(domain, alignment.reference_to_subject)


def head_size_steps(frame: Frame) -> dict[str, Step[Array]]:
    return {id: head_sized(frame.reference, step) for id, step in frame.alignments.items()}


@ALIGNMENTS.stage("head_size", "1", "Measuring heads", hot=True)
def head_sized(cache: Cache, reference: Step[Reference], alignment: Step[Alignment]) -> Array:
    return np.array([head_size(cache.get(reference), cache.get(alignment))])
