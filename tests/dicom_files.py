"""DICOM files as scanners write them, made with pydicom."""

import numpy as np
import pydicom
from pydicom import uid

PATIENT = "Zzyzx^Quentin"
VALUES = np.random.default_rng(0).integers(1, 1000, (8, 6, 12)).astype(np.int16)
AXIAL = (1, 0, 0, 0, 1, 0)


def item(**tags):
    dataset = pydicom.Dataset()
    dataset.update({keyword: value for keyword, value in tags.items() if value is not None})
    return dataset


def save(path, dataset, syntax=uid.ExplicitVRLittleEndian):
    path.parent.mkdir(parents=True, exist_ok=True)
    dataset.SOPInstanceUID = uid.generate_uid(entropy_srcs=[str(path)])
    dataset.file_meta = pydicom.FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = syntax
    dataset.save_as(path, enforce_file_format=True)
    return path


def picture(values, number, exam, **tags):
    """`values` are (columns, rows, frames)."""
    defaults = {
        "SOPClassUID": uid.MRImageStorage,
        "Modality": "MR",
        "ImageType": ["ORIGINAL", "PRIMARY", "M"],
        "PatientName": PATIENT,
        "StudyInstanceUID": f"2.25.{exam}",
        "SeriesInstanceUID": f"2.25.{exam}.{number}",
        "SeriesNumber": number,
        "SeriesDescription": "T1 of Zzyzx",
        "PhotometricInterpretation": "MONOCHROME2",
        "SamplesPerPixel": 1,
        "Columns": values.shape[0],
        "Rows": values.shape[1],
        "BitsAllocated": 16,
        "BitsStored": 16,
        "HighBit": 15,
        "PixelRepresentation": 1,
        "PixelData": values.astype("<i2").tobytes("F"),
    }
    return item(**defaults | tags)


def decimals(numbers):
    return [round(float(number), 6) for number in numbers]


def write_series(
    folder,
    values=VALUES,
    number=1,
    exam=1,
    prefix=None,
    step=(0, 0, 2.5),
    depths=None,
    axes=AXIAL,
    syntax=uid.ExplicitVRLittleEndian,
    **tags,
):
    """A file for each slice, with no extension and with names in no order.

    Columns are 1 mm apart and rows 2 mm. A tag that is a function is given the slice's index.
    """
    paths = []
    for k, name in enumerate(np.random.default_rng(number).permutation(values.shape[2])):
        place = np.add((10, 20, 30), np.multiply(step, k if depths is None else depths[k]))
        own = {
            "InstanceNumber": k + 1,
            "ImagePositionPatient": decimals(place),
            "ImageOrientationPatient": decimals(axes),
            "PixelSpacing": [2, 1],
            **{key: value(k) if callable(value) else value for key, value in tags.items()},
        }
        path = folder / f"{prefix or f'I{number}_'}{name}"
        paths.append(save(path, picture(values[:, :, k : k + 1], number, exam, **own), syntax))
    return paths


def write_enhanced(path, frames, exam=1):
    """Each frame is its pixels, its slice's index, its echo time and its slope."""
    shared = item(
        PlaneOrientationSequence=[item(ImageOrientationPatient=list(AXIAL))],
        PixelMeasuresSequence=[item(PixelSpacing=[2, 1], SliceThickness=2.5)],
    )
    own = [
        item(
            PlanePositionSequence=[item(ImagePositionPatient=[10, 20, 30 + 2.5 * k])],
            MREchoSequence=[item(EffectiveEchoTime=echo)],
            PixelValueTransformationSequence=[item(RescaleSlope=slope, RescaleIntercept=0)],
        )
        for _, k, echo, slope in frames
    ]
    dataset = picture(
        np.stack([frame[0] for frame in frames], axis=2),
        3,
        exam,
        SOPClassUID=uid.EnhancedMRImageStorage,
        NumberOfFrames=len(frames),
        SharedFunctionalGroupsSequence=[shared],
        PerFrameFunctionalGroupsSequence=own,
    )
    return save(path, dataset)


def frames_of(values, echo=2.0, slope=1):
    return [(values[:, :, k], k, echo, slope) for k in range(values.shape[2])]
