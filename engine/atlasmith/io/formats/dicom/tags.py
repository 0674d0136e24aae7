"""What one DICOM file says of its frames. No patient's name or id leaves this module."""

from __future__ import annotations

import functools
import hashlib
import math
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from atlasmith.core.files import is_litter

# pydicom remarks on every value that bends the standard, and quotes it, be it a patient's name.
warnings.filterwarnings("ignore", module="pydicom")

SIGNATURE_BYTES = 132
_PIXEL_TAGS = (0x7FE00010, 0x7FE00008, 0x7FE00009)  # whole numbers, floats and doubles
_UNDEFINED_LENGTH = 0xFFFFFFFF
_DEFERRED = 1024  # Bytes; longer values, the pixels above all, are read only when asked for.
_MOST_FRAMES = 200_000  # More than the longest functional run has, so the count is damaged.
_NO_PATIENT = re.compile(r"(?i)anon[a-z]*|deid[a-z]*|unknown|none|n/?a|patient|subject|[0x\W_]*")
_GE_COMPONENT = 0x0043102F
_COMPONENTS = {
    "mag": ("M", "MAGNITUDE"),
    "phase": ("P", "PHASE"),
    "real": ("R", "REAL"),
    "imag": ("I", "IMAGINARY"),
}
_GROUPS = (
    *("PlanePositionSequence", "PlaneOrientationSequence", "PixelMeasuresSequence"),
    *("PixelValueTransformationSequence", "MREchoSequence", "MRModifierSequence"),
    *("MRTimingAndRelatedParametersSequence", "MRImageFrameTypeSequence", "MRDiffusionSequence"),
    "RealWorldValueMappingSequence",
)


@dataclass(frozen=True, slots=True)
class Member:
    """A file on the disk, or in a zip archive."""

    path: Path
    inside: str = ""

    def __str__(self) -> str:
        return f"{self.inside} in {self.path}" if self.inside else str(self.path)


@dataclass(frozen=True, slots=True)
class Acquisition:
    """How a frame was made. Times are in milliseconds, and 0 where the file gives none."""

    series: str
    number: str
    examination: str
    """A hash of the study's UID and the patient's id; empty if there is no such UID."""
    description: str
    """The series' name, or else the protocol's; both are without the patient's name and id."""
    protocol: str
    """Some makers name the sequence here, and others the whole examination."""
    modality: str
    image_type: tuple[str, ...]
    technique: tuple[str, ...]
    """The scanning sequence, and the contrast and body part that the file states."""
    component: str
    echo: float
    echo_time: float
    repetition_time: float
    inversion_time: float
    b_value: float
    contrast_agent: bool
    patient: tuple[str, ...] = ()
    """Hashes of the patient's id and of their other particulars; none if the id is a stand-in."""
    date: str = ""
    """The examination's. An import keeps only the time between a person's visits."""


@dataclass(frozen=True, slots=True)
class DicomPlane:
    """The lattice of a frame's pixels, in LPS millimetres."""

    size: tuple[int, ...]
    """Columns, then rows."""
    spacing: tuple[float, ...]
    directions: tuple[float, ...]
    thickness: float
    is_colour: bool
    is_stated: bool
    """Whether the file gives all of that and the frame's position, so that nothing is assumed."""


@dataclass(frozen=True, slots=True)
class DicomFrame:
    member: Member
    index: int
    instance: int | None
    """The file's number in its series."""
    acquisition: Acquisition
    plane: DicomPlane
    position: tuple[float, ...]
    slope: float
    intercept: float


class Damaged(Exception):
    """A file that should hold an image and does not. `series` is as much of its UID as is left."""

    def __init__(self, series: str = "") -> None:
        self.series = series


def has_signature(name: str, start: bytes) -> bool:
    """By content, since DICOM files often have no extension."""
    if is_litter(name) or name.upper() == "DICOMDIR":
        return False
    # Old files have no preamble, and begin with a tag of group 2 or 8.
    bare = start[:4] in (b"\x02\0\0\0", b"\x08\0\0\0", b"\x08\0\x05\0", b"\x08\0\x08\0")
    return start[128:132] == b"DICM" or bare or name.lower().endswith((".dcm", ".ima"))


def read_frames(member: Member, file: BinaryIO, size: int) -> list[DicomFrame]:
    """A file's frames; none if it is no image, as directories, reports and raw data are not."""
    import pydicom

    series = ""
    try:
        dataset = pydicom.dcmread(file, defer_size=_DEFERRED, force=True)
        series = _text(dataset.get("SeriesInstanceUID"))
        if _has_pixels(dataset, size):
            return list(_frames(member, dataset))
        if _is_no_image(dataset):
            return []
    except (MemoryError, PermissionError):
        raise
    except Exception as error:  # pydicom has no one exception for a damaged file
        raise Damaged(series) from error
    raise Damaged(series)


def _has_pixels(dataset: Any, size: int) -> bool:
    from pydicom.uid import DeflatedExplicitVRLittleEndian

    tag = next((tag for tag in _PIXEL_TAGS if tag in dataset), None)
    if tag is None:
        return False
    pixels = dataset.get_item(tag, keep_deferred=True)
    # Reading a deflated file, or compressed fragments, has already found their end.
    deflated = dataset.file_meta.get("TransferSyntaxUID") == DeflatedExplicitVRLittleEndian
    if deflated or pixels.length == _UNDEFINED_LENGTH:
        return True
    return bool(pixels.value_tell + pixels.length <= size)


def _is_no_image(dataset: Any) -> bool:
    """Whether the class of a file without pixels is known, and is not one that needs them."""
    meta = dataset.file_meta
    kind = meta.get("MediaStorageSOPClassUID") if "TransferSyntaxUID" in meta else None
    if not kind and "SeriesInstanceUID" in dataset:  # a later tag shows that the class is whole
        kind = dataset.get("SOPClassUID")
    return "Image Storage" not in kind.name if kind else False


def _frames(member: Member, dataset: Any) -> Iterator[DicomFrame]:
    count = int(_number(dataset.get("NumberOfFrames"))) or 1
    own = dataset.get("PerFrameFunctionalGroupsSequence") or ()
    if not 0 < count <= _MOST_FRAMES or 0 < len(own) < count:
        raise ValueError("the frames are miscounted")
    shared = [*_macros(dataset.get("SharedFunctionalGroupsSequence") or ()), dataset]
    instance = next(map(int, _numbers(dataset.get("InstanceNumber"))), None)
    offsets = _numbers(dataset.get("GridFrameOffsetVector"))
    for index in range(count):
        sources = [*_macros(own[index : index + 1]), *shared]
        position = _numbers(_find(sources, "ImagePositionPatient"))
        is_placed = len(position) == 3 and (count == 1 or bool(own) or len(offsets) == count)
        plane = _plane(dataset, sources, is_placed)
        position = position if len(position) == 3 else (0.0, 0.0, 0.0)
        if index and not (own and is_placed):  # such frames follow one another along their normal
            depth = offsets[index] - offsets[0] if is_placed else index * plane.thickness
            position = _moved(position, plane.directions, depth)
        slope, intercept = _scaling(dataset, sources)
        made = _shared(_acquisition(dataset, sources))
        yield DicomFrame(member, index, instance, made, _shared(plane), position, slope, intercept)


def _scaling(dataset: Any, sources: Sequence[Any]) -> tuple[float, float]:
    """From stored values to real ones. In MR the rescaling may be for display alone."""
    if _text(dataset.get("Modality")).upper() == "MR":
        mappings = [*sources, *(dataset.get("RealWorldValueMappingSequence") or ())[:1]]
        if slope := _number(_find(mappings, "RealWorldValueSlope")):
            return slope, _number(_find(mappings, "RealWorldValueIntercept"))
    slope = _number(_find(sources, "RescaleSlope")) or 1.0
    return slope, _number(_find(sources, "RescaleIntercept"))


@functools.lru_cache(maxsize=256)
def _shared(value: Any) -> Any:
    """One object for equal values: a cohort's frames are many, and are kept."""
    return value


def _moved(position: Sequence[float], axes: Sequence[float], depth: float) -> tuple[float, ...]:
    return tuple((np.add(position, depth * np.cross(axes[:3], axes[3:]))).tolist())


def _macros(groups: Sequence[Any]) -> list[Any]:
    """The items in which an enhanced file keeps what a classic one has at its top."""
    return [group[name][0] for group in groups for name in _GROUPS if group.get(name)]


def _find(sources: Sequence[Any], *keywords: str) -> Any:
    values = (source.get(keyword) for source in sources for keyword in keywords)
    return next((value for value in values if value is not None and value != ""), None)


def _plane(dataset: Any, sources: Sequence[Any], is_placed: bool) -> DicomPlane:
    spacing = _numbers(_find(sources, "PixelSpacing", "ImagerPixelSpacing"))[::-1]
    directions = _numbers(_find(sources, "ImageOrientationPatient"))
    is_sized, is_turned = len(spacing) == 2 and min(spacing) > 0, len(directions) == 6
    return DicomPlane(
        (int(dataset.Columns), int(dataset.Rows)),
        spacing if is_sized else (1.0, 1.0),
        directions if is_turned else (1.0, 0.0, 0.0, 0.0, 1.0, 0.0),
        abs(_number(_find(sources, "SpacingBetweenSlices", "SliceThickness"))) or 1.0,
        _number(dataset.get("SamplesPerPixel")) > 1
        or dataset.get("PhotometricInterpretation") == "PALETTE COLOR",
        is_sized and is_turned and is_placed,
    )


def _acquisition(dataset: Any, sources: Sequence[Any]) -> Acquisition:
    def number(*keywords: str) -> float:
        return _number(_find(sources, *keywords))

    id, born = _text(dataset.get("PatientID")), _text(dataset.get("PatientBirthDate"))
    patient = f"{_text(dataset.get('PatientName'))} {id}"
    study, count = _text(dataset.get("StudyInstanceUID")), _numbers(dataset.get("SeriesNumber"))
    image_type = _codes(_find(sources, "FrameType", "ImageType"))
    stated = ("ScanningSequence", "AcquisitionContrast", "BodyPartExamined")
    technique = [code for keyword in stated for code in _codes(_find(sources, keyword))]
    if dataset.get("EchoPlanarPulseSequence") == "YES":
        technique.append("EP")
    protocol = _without(patient, _text(dataset.get("ProtocolName")))
    agent = _text(dataset.get("ContrastBolusAgent")).lower() not in ("", "no", "none", "n", "0")
    return Acquisition(
        _text(dataset.get("SeriesInstanceUID")),
        str(abs(int(count[0]))) if count else "",
        _hashed(study, patient) if study else "",
        _without(patient, _text(dataset.get("SeriesDescription"))) or protocol,
        protocol,
        _text(dataset.get("Modality")).upper(),
        image_type,
        tuple(technique),
        _component(dataset, (*_codes(_find(sources, "ComplexImageComponent")), *image_type[2:])),
        number("EchoNumbers"),
        number("EffectiveEchoTime", "EchoTime"),
        number("RepetitionTime"),
        number("InversionTimes", "InversionTime"),
        number("DiffusionBValue"),
        agent or "ContrastBolusAgentSequence" in dataset,
        () if _NO_PATIENT.fullmatch(id) else (_hashed(id), _hashed(patient, born)),
        _text(dataset.get("StudyDate")),
    )


def _hashed(*texts: str) -> str:
    return hashlib.sha256(ascii(texts).encode()).hexdigest()[:16]


@functools.lru_cache(maxsize=256)
def _without(patient: str, text: str) -> str:
    """The text without the patient's words; short ones go only where they stand alone."""
    for word in sorted(re.findall(r"[^\W_]{2,}", patient), key=len, reverse=True):
        pattern = word if len(word) > 3 else rf"(?<![^\W_]){word}(?![^\W_])"
        text = re.sub(pattern, "", text, flags=re.IGNORECASE)
    return text


def _component(dataset: Any, codes: Sequence[str]) -> str:
    """Which part of the complex signal a frame shows, in the words of BIDS."""
    if _GE_COMPONENT in dataset and _text(dataset.get("Manufacturer")).startswith("GE"):
        value = dataset[_GE_COMPONENT].value
        code = int.from_bytes(value, "little") if isinstance(value, bytes) else value
        return dict(enumerate(_COMPONENTS)).get(code, "mag")
    parts = (part for code in codes for part, names in _COMPONENTS.items() if code in names)
    return next(parts, "mag")


def _several(value: Any) -> Sequence[Any]:
    if value is None:
        return ()
    return value if isinstance(value, Sequence) and not isinstance(value, str | bytes) else (value,)


def _text(value: Any) -> str:
    return " ".join(map(str, _several(value))).strip(" \0")


def _codes(value: Any) -> tuple[str, ...]:
    return tuple(str(code).strip().upper() for code in _several(value))


def _numbers(value: Any) -> tuple[float, ...]:
    """Nothing, unless all are finite. Some scanners write their country's decimal comma."""
    with suppress(ValueError, TypeError):
        numbers = tuple(float(str(one).replace(",", ".")) for one in _several(value))
        if all(map(math.isfinite, numbers)):
            return numbers
    return ()


def _number(value: Any) -> float:
    return next(iter(_numbers(value)), 0.0)
