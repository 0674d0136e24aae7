"""What a subject's lesion mask, drawn brain mask and FLAIR add to its driving scan."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from atlasmith.cohort.contrast_names import is_lesion_mask, spelled
from atlasmith.pipeline.contrasts import Contrasts
from atlasmith.pipeline.frame import Frame, TissueSteps
from atlasmith.pipeline.kinds import STEPS
from atlasmith.pipeline.scans import brain_masked, classified, human, lesions_masked
from atlasmith.prepare.contrasts import Placed
from atlasmith.regions.drawing import Drawing
from atlasmith.run.steps import Keyed, Step
from atlasmith.study.state import LESIONS, MASK, State


def shows_lesions(contrast: str) -> bool:
    return is_lesion_mask(contrast) or spelled(contrast) == "FLAIR"


def with_tissues(frame: Frame, state: State, contrasts: Contrasts | None) -> Frame:
    """The frame with masks applied to its scans, and with the steps of their tissues.

    The reference stays as it is, so that a new mask does not align everyone again.
    """
    scans, alignments, kind = dict(frame.subjects), dict(frame.alignments), STEPS[state.kind]
    flairs: Mapping[str, Step[Placed]] = {}
    lesions: dict[str, list[Step[Placed] | Keyed[Drawing]]] = {}
    for contrast in contrasts or ():
        usable = {id: step for id, step in contrast.steps.items() if id in contrast}
        if spelled(contrast.name) == "FLAIR":
            flairs = usable
        for id, step in usable.items() if is_lesion_mask(contrast.name) else ():
            lesions.setdefault(id, []).append(step)
    for outline in state.outlines:
        id, drawn = outline.on.name, Keyed(outline.drawing.key, outline.drawing)
        if id in scans and outline.what == MASK:
            scans[id] = brain_masked(scans[id], drawn, frame.settings)
        elif id in scans and outline.what == LESIONS:
            lesions[id] = [drawn]
    for id, masks in lesions.items():
        for mask in masks:
            scans[id] = lesions_masked(scans[id], mask, frame.settings)
    for id in (id for id in scans if scans[id] is not frame.subjects[id]):
        aligned = kind.alignment(frame.reference, scans[id], frame.settings)
        alignments[id] = kind.retried(aligned) if state.subject(id).thorough else aligned
    # What is drawn by hand leaves the cohort's template alone, which every stroke would change.
    by_hand = {outline.on.name for outline in state.outlines}
    listed = zip(frame.reference_ids, frame.reference_subjects, strict=True)
    steps = {id: classified(scan, flairs.get(id)) for id, scan in scans.items()}
    tissues = TissueSteps(human(frame.reference), steps, state.may_have_tissues)
    return replace(
        frame,
        subjects=scans,
        alignments=alignments,
        tissues=tissues if frame.ndim == 3 else None,
        reference_subjects=tuple(
            was if id in by_hand else (scans[id], alignments[id]) for id, was in listed
        ),
    )
