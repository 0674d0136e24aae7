"""What a subject's lesion mask and FLAIR add to its driving scan."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from atlasmith.cohort.contrast_names import is_lesion_mask, spelled
from atlasmith.pipeline.contrasts import Contrasts
from atlasmith.pipeline.frame import Frame, TissueSteps
from atlasmith.pipeline.kinds import STEPS
from atlasmith.pipeline.scans import classified, human, lesions_masked
from atlasmith.prepare.contrasts import Placed
from atlasmith.run.steps import Step
from atlasmith.study.state import State


def shows_lesions(contrast: str) -> bool:
    return is_lesion_mask(contrast) or spelled(contrast) == "FLAIR"


def with_tissues(frame: Frame, state: State, contrasts: Contrasts | None) -> Frame:
    """The frame with lesion masks applied to its scans, and with the steps of their tissues.

    The reference stays as it is, so that a new mask does not align everyone again.
    """
    scans, alignments, kind = dict(frame.subjects), dict(frame.alignments), STEPS[state.kind]
    flairs: Mapping[str, Step[Placed]] = {}
    for contrast in contrasts or ():
        usable = {id: step for id, step in contrast.steps.items() if id in contrast}
        if spelled(contrast.name) == "FLAIR":
            flairs = usable
        for id, mask in usable.items() if is_lesion_mask(contrast.name) else ():
            scans[id] = lesions_masked(scans[id], mask, frame.settings)
            step = kind.alignment(frame.reference, scans[id], frame.settings)
            alignments[id] = kind.retried(step) if state.subject(id).thorough else step
    steps = {id: classified(scan, flairs.get(id)) for id, scan in scans.items()}
    tissues = TissueSteps(human(frame.reference), steps, state.may_have_tissues)
    return replace(
        frame,
        subjects=scans,
        alignments=alignments,
        tissues=tissues if frame.ndim == 3 else None,
        reference_subjects=tuple((scans[id], alignments[id]) for id in frame.reference_ids),
    )
