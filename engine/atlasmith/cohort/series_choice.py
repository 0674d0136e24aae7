"""Which of an examination's DICOM series is its anatomical scan, or the one that was asked for."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Sequence

from atlasmith.io.formats.dicom.contrast import contrast_of
from atlasmith.io.formats.dicom.series import Series

CONTRASTS = ("T1w", "T2w", "FLAIR", "CT", "PDw", None, "T2starw", "pet")
"""From the most suitable on; None is a series whose tags do not tell."""

_FEW_SLICES, _MANY_SLICES = 3, 10  # So few slices, beside a series of so many, are for planning.
_WHOLE_BRAIN = 100.0  # mm; a thinner stack is a slab through a part of it.
_MAPS = {"ADC", "FA"}
_NO_ANATOMY_TYPES = {
    *("LOCALIZER", "MOSAIC", "DIFFUSION", "ADC", "FA", "TRACEW", "PERFUSION", "ASL", "FMRI"),
    *("PROJECTION IMAGE", "MIP", "MIP_SAG", "MIP_COR", "MIP_TRA", "MNIP", "SCREEN SAVE"),
    *("FIELD_MAP", "B0", "B1", "T1 MAP", "T2 MAP", "VELOCITY"),
}
_NO_ANATOMY = re.compile(
    r"locali[sz]er|scout|survey|topogram|smartbrain|calibration|(field|b[01]|t[12]).?map|diffusion"
    r"|(?<![a-z])(loc|3.?pl(ane)?|dwi|dti|diff|adc|fa|trace|bold|fmri|ep2d|p?c?asl|perf|mip|tof"
    r"|mra|mrv|cal|refscan)(?![a-z])"
)
_ELSEWHERE = re.compile(
    r"spine|cervical|lumbar|(?<!head)neck|orbit|pituitar|(?<![a-z])iac(?![a-z])"
)
_ENHANCED = re.compile(r"(?<![a-z])(post|gad|gd|ce|km)(?![a-z])|\+ ?c(?![a-z])|t1.?(ce|gd)|postc")
_PLAIN = re.compile(r"(?<![a-z])(pre|non|w/?o|without|nativ)")
_LESSER = re.compile(r"inv.?[12]|bone|(?<![a-z])nd(?![a-z])|setter")
_LESSER_TYPES = {"F", "FAT", "OP", "OPP_PHASE", "OUT_PHASE"}  # Dixon's other images
_TERM = re.compile(r"(?:series|echo|part|inv|type)-[0-9a-z]+|[^\W_]+")


def terms(text: str) -> list[str]:
    return _TERM.findall(text.casefold())


def name_of(series: Series) -> str:
    """What `--scans` calls a series: its description, and its echo if it has several."""
    name = "_".join(terms(series.acquisition.description)) or series.name
    return f"{name}_{series.part}" if series.part else name


def is_anatomical(series: Series) -> bool:
    """Whether it is one volume, and no localizer, functional scan, map or projection."""
    made = series.acquisition
    return not (
        _NO_ANATOMY_TYPES.intersection(made.image_type)
        or _NO_ANATOMY.search(made.description.casefold())
        or {"EP", "DIFFUSION"}.intersection(made.technique)
        or made.b_value
        or made.modality in ("SEG", "RTDOSE")
        or series.frames[0].plane.is_colour
        or not series.is_parallel
        or len(series.frames) >= 2 * len(series.places)
    )


def ranked(found: Sequence[Series]) -> list[Series]:
    """An examination's anatomical series, the most suitable first."""
    deepest = max(len(series.places) for series in found)
    fewest = _FEW_SLICES if deepest > _MANY_SLICES else 0
    fit = [series for series in found if is_anatomical(series) and len(series.places) > fewest]
    # Of two that are alike the later is taken: a scan is repeated when the patient has moved.
    return sorted(fit, key=lambda one: (merit(one), -int(one.acquisition.number or 0), one.part))


def merit(series: Series) -> tuple[float, ...]:
    """Lower is better. The echoes of one series are equal in this."""
    made, plane = series.acquisition, series.frames[0].plane
    name = made.description.casefold()
    depth = math.hypot(*(max(axis) - min(axis) for axis in zip(*series.places, strict=True)))
    gap = depth / (len(series.places) - 1) if depth else plane.thickness
    return (
        _is_elsewhere(series),
        made.component != "mag",
        CONTRASTS.index(contrast_of(made)),
        _is_enhanced(series),
        depth < _WHOLE_BRAIN,
        bool(_LESSER.search(name) or _LESSER_TYPES.intersection(made.image_type)),
        made.image_type[:1] == ("DERIVED",),
        round(sum(map(math.log2, (gap, *plane.spacing)))),
        "NORM" not in made.image_type,  # Siemens saves a copy without the coils' bias field
    )


def _is_elsewhere(series: Series) -> bool:
    made = series.acquisition
    return bool(_ELSEWHERE.search(" ".join([made.description, *made.technique]).casefold()))


def _is_enhanced(series: Series) -> bool:
    made, name = series.acquisition, series.acquisition.description.casefold()
    return made.contrast_agent or bool(_ENHANCED.search(name) and not _PLAIN.search(name))


def contrast_name(series: Series) -> str | None:
    """Its contrast as one of a subject's several, where a T1 with an agent is one of its own."""
    name = contrast_of(series.acquisition)
    return "T1ce" if name == "T1w" and _is_enhanced(series) else name


def by_contrast(found: Sequence[Series]) -> dict[str, list[Series]]:
    """An examination's series of the brain in each known contrast, the most suitable first."""
    groups = defaultdict(list)
    for series in ranked(found):
        name = contrast_name(series)
        if name and series.acquisition.component == "mag" and not _is_elsewhere(series):
            groups[name].append(series)
    for series in reversed(found):
        is_volume = len(series.frames) == len(series.places) > _FEW_SLICES
        if is_volume and not series.frames[0].plane.is_colour and not _is_elsewhere(series):
            for name in _MAPS.intersection(series.acquisition.image_type):
                groups[name].append(series)
    return dict(groups)


def matching(found: Sequence[Series], wanted: str) -> list[Series]:
    """The series of that name, or else the anatomical ones that all its words fit; best first."""
    asked, fit = set(terms(wanted)), ranked(found)
    every = [*fit, *(series for series in found if series not in fit)]
    if named := [series for series in every if terms(name_of(series)) == terms(wanted)]:
        return named
    by_number = any(term.startswith("series-") for term in asked)
    return [series for series in (every if by_number else fit) if asked <= _terms_of(series)]


def _terms_of(series: Series) -> set[str]:
    made, member = series.acquisition, series.frames[0].member
    folder = member.path.stem if member.inside else member.path.parent.name
    texts = [made.description, folder, series.label, f"series-{made.number}", contrast_of(made)]
    texts += [f"part-{made.component}", "" if "echo-" in series.part else "echo-1"]
    return set(terms(" ".join(filter(None, texts))))
