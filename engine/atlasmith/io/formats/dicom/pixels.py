"""The stored values of a DICOM file, whatever its transfer syntax."""

from __future__ import annotations

import re
import tempfile
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from atlasmith.core.grid import Array

# A JPEG frame header that claims over 16 bits a sample, on which GDCM crashes the process.
_TOO_DEEP = re.compile(rb"\xff[\xc0-\xc3\xf7]\x00\x0b[\x11-\xff]")
_LAYOUT = (
    *("Rows", "Columns", "NumberOfFrames", "SamplesPerPixel", "BitsAllocated", "BitsStored"),
    *("HighBit", "PixelRepresentation", "PixelData"),
)


def read_pixels(file: BinaryIO) -> Array:
    """(frames, rows, columns), before the slope and intercept; larger values are brighter."""
    import pydicom
    from pydicom import uid

    dataset = pydicom.dcmread(file, force=True)
    if not dataset.file_meta.get("TransferSyntaxUID"):
        is_implicit, is_little = dataset.original_encoding
        explicit = uid.ExplicitVRLittleEndian if is_little else uid.ExplicitVRBigEndian
        dataset.file_meta.TransferSyntaxUID = (
            uid.ImplicitVRLittleEndian if is_implicit else explicit
        )
    is_inverted = dataset.get("PhotometricInterpretation") == "MONOCHROME1"
    dataset.PhotometricInterpretation, dataset.SamplesPerPixel = "MONOCHROME2", 1
    if dataset.file_meta.TransferSyntaxUID in (*uid.UncompressedTransferSyntaxes, uid.RLELossless):
        values = dataset.pixel_array
    else:
        values = _decompressed(dataset)
    if is_inverted:
        values = ~values if dataset.PixelRepresentation else 2**dataset.BitsStored - 1 - values
    return np.reshape(values, (-1, dataset.Rows, dataset.Columns))


def _decompressed(dataset: Any) -> Array:
    """SimpleITK has the JPEG codecs that pydicom lacks. It is shown the pixels and no other tag."""
    import pydicom
    from pydicom import uid

    from atlasmith.io.formats import itk

    is_jpeg = dataset.file_meta.TransferSyntaxUID not in uid.JPEG2000TransferSyntaxes
    if is_jpeg and _TOO_DEEP.search(dataset.PixelData):
        raise ValueError("its JPEG header is wrong")
    bare = pydicom.Dataset()
    for keyword in _LAYOUT:
        if keyword in dataset:
            bare.add(dataset[keyword])
    bare.PhotometricInterpretation = "MONOCHROME2"
    bare.SOPClassUID = uid.MultiFrameGrayscaleWordSecondaryCaptureImageStorage
    bare.SOPInstanceUID = uid.generate_uid()
    bare.file_meta = pydicom.FileMetaDataset()
    bare.file_meta.TransferSyntaxUID = dataset.file_meta.TransferSyntaxUID
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "pixels.dcm")
        bare.save_as(path, enforce_file_format=True)
        return itk.voxels_of(itk.read_information(path, "GDCMImageIO").Execute()).T
