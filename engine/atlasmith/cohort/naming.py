"""What a file's name says: whose it is, and what it holds."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Sequence
from pathlib import Path

from atlasmith.cohort import bids
from atlasmith.io.formats.dispatch import stem

# Among a subject's several scans or segmentations, earlier words are preferred.
_SCAN_WORDS = (
    *("norm", "masked", "brain", "ss", "stripped", "bet", "t1w", "t1", "t1n", "mprage", "mpr"),
    *("nu", "image", "images", "imagestr", "imagests", "img", "scan", "scans", "anat", "mri", "mr"),
)
_LESSER_SCAN_WORDS = (
    *("orig", "raw", "head", "t2w", "t2", "flair", "pdw", "t2starw", "t1ce", "t1gd"),
    *("bold", "dwi", "func", "tlrc", "t1c", "t2f"),
)
_SEGMENTATION_WORDS = (
    *("dseg", "aseg", "seg", "segs", "segmentation", "segmentations", "segmented", "glm"),
    *("label", "labels", "labelmap", "labelstr", "labelsts", "aparc", "wmparc", "parc"),
    *("parcellation", "classified", "fseg", "synthseg", "tissue", "tissues", "gt"),
)
_MASK_WORDS = ("mask", "masks", "brainmask")
_FILLER_WORDS = ("slice", "volume", "vol", "nifti", "nii", "dicom", "dcm", "data", "aligned")
_WORDS = {*_SCAN_WORDS, *_LESSER_SCAN_WORDS, *_SEGMENTATION_WORDS, *_MASK_WORDS, *_FILLER_WORDS}
_SCOUTS = ("localizer", "localiser", "scout", "survey")
# These tell what a file holds only beside a plain scan of its subject: PD may be a diagnosis.
VARIANTS = frozenset(
    ("gad", "gd", "ce", "contrast", "ph", "phase", "real", "imag", "imaginary", "spine", "cspine")
) | {*_SCOUTS}
_OTHER_CONTRASTS = ("fl", "pd", "swi", "adc", "mra", "dti", "fa", "ct", "pet")
_STRUCTURES = re.compile(r"lesions?|tumou?r|wmh?|gm|csf|roi|hippo(campus)?|ventricles?|stroke")
_BETTER_ACQUISITIONS = re.compile(r"mprage|uni|highres|hires|iso", re.I)
_CONTRASTS = {
    **dict.fromkeys(("t1", "t1w", "t1n", "mprage", "mpr"), "T1w"),
    **dict.fromkeys(("t2", "t2w"), "T2w"),
    **dict.fromkeys(("flair", "t2f"), "FLAIR"),
    "pdw": "PDw",
    "t2starw": "T2starw",
}


def words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", text.casefold())


def is_generic(word: str) -> bool:
    """Whether a word tells what a file holds, such as `t1w` or `seg24`, and not whose it is."""
    return word in _WORDS or word.rstrip("0123456789") in _SEGMENTATION_WORDS


def role_hint(text: str) -> str | None:
    """`segmentation` or `mask`, if the text says so."""
    found = {word.rstrip("0123456789") for word in words(text)}
    if found.intersection(_SEGMENTATION_WORDS):
        return "segmentation"
    if not found.intersection(_MASK_WORDS):
        return None
    return "segmentation" if any(map(_STRUCTURES.fullmatch, found)) else "mask"


def preference(family: str) -> tuple[int, ...]:
    """A key that sorts families of files, such as `slice_norm`, from the most suitable on."""
    family = family.rpartition("/")[2]
    found, said = words(bids.without(family)), bids.entities(family)
    ranking = (*_SCAN_WORDS, "unit1", *_SEGMENTATION_WORDS, *_LESSER_SCAN_WORDS)
    bare = [word if word in ranking else word.rstrip("0123456789") for word in found]
    is_cleaned = {"norm", "brain"}.intersection(words(" ".join(said.values())))
    return (
        any(
            w in (*_LESSER_SCAN_WORDS, *_OTHER_CONTRASTS, *_SCOUTS) or "inplane" in w for w in found
        ),
        min((ranking.index(word) for word in bare if word in ranking), default=len(ranking)),
        bids.oddities(family) + len(VARIANTS.intersection(found)),
        not is_cleaned,
        len(found) + len(said.keys() - {"run", "echo", "part", "inv", "flip"}),
        not _BETTER_ACQUISITIONS.search(said.get("acq", "")),
    )


def contrast_in(text: str) -> str | None:
    """The BIDS suffix that a name suggests. Beside T1, `fl` is a FLASH sequence."""
    found = words(text)
    named = next((_CONTRASTS[word] for word in reversed(found) if word in _CONTRASTS), None)
    return named or ("FLAIR" if found[-1:] == ["fl"] else None)


def contrast(path: Path) -> str | None:
    """The BIDS suffix that a scan's name suggests, or else its folder's."""
    folder = path.parent.name
    return contrast_in(stem(path)) or (contrast_in(folder) if len(words(folder)) == 1 else None)


def without_generic_end(name: str, also: Collection[str] = ()) -> str:
    """`1000` for `1000_SS`."""
    while (last := re.search(r"[\W_]*([^\W_]+)$", name)) and (
        is_generic(word := last[1].casefold()) or word in also
    ):
        name = name[: last.start()]
    return name


def shared_start(names: Sequence[str]) -> str:
    """`P01` for `P01_t1` and `P01_t2`."""
    parts = [re.split(r"([\W_]+)", name) for name in names]
    return "".join(os.path.commonprefix(parts)).strip(" ._-")  # noqa: RUF071


def subject_ids(names: Sequence[Sequence[str]]) -> list[str]:
    """An id for each file, given as its folders and then its name.

    That is its name or, if the name is generic or shared, its folder's; more folders are added
    until the ids differ.
    """
    plain = [parts[-1] for parts in names]
    distinct = len(set(plain)) == len(plain)
    if distinct and len(names) > 1 and len({tuple(parts[:-1]) for parts in names}) == 1:
        return plain
    telling = [[p for p in parts if not all(map(is_generic, words(p)))] for parts in names]
    own = [bool(kept) and kept[-1] == parts[-1] for kept, parts in zip(telling, names, strict=True)]
    lasts = [kept[-1] if kept else parts[-1] for kept, parts in zip(telling, names, strict=True)]
    if len(set(lasts)) == len(lasts):
        return lasts
    if all(own) and len(set(lasts)) == 1 and all(len(kept) > 1 for kept in telling):
        return subject_ids([parts[:-1] for parts in names])
    if distinct:
        return plain
    for source in (telling, names):
        for depth in range(2, max(map(len, source)) + 1):
            ids = ["_".join(parts[-depth:]) for parts in source]
            if len(set(ids)) == len(ids):
                return ids
    return lasts
