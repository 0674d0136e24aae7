"""Marked scans, and ways to look at and handle the viewer's widgets."""

import itertools

import nibabel
import numpy as np
from PyQt6.QtCore import QPoint, QPointF, Qt
from PyQt6.QtGui import QImage, QMouseEvent, QWheelEvent
from PyQt6.QtWidgets import QApplication

from atlasmith.core.image import Image, Segmentation
from atlasmith.render.scene import Levels, Picture, Scene

MARKER = np.array([-18.0, 12.0, 9.0])
"""Left, anterior and superior of the centre."""

ORIENTATIONS = [
    np.column_stack([order, flips])
    for order in itertools.permutations(range(3))
    for flips in itertools.product((1, -1), repeat=3)
]
NO_KEY = Qt.KeyboardModifier.NoModifier


def marked_scan(orientation=ORIENTATIONS[0], body=0.25):
    """A dim ball of 30 mm radius with a bright one of 6 mm at MARKER, stored by nibabel."""
    affine = np.diag([1.5, 2.0, 3.0, 1.0])
    affine[:3, 3] = [-36, -40, -36]
    points = nibabel.affines.apply_affine(affine, np.moveaxis(np.indices((49, 41, 25)), 0, -1))
    data = body * (np.linalg.norm(points, axis=-1) <= 30).astype(np.float32)
    data[np.linalg.norm(points - MARKER, axis=-1) <= 6] = 1
    stored = nibabel.Nifti1Image(data, affine).as_reoriented(orientation)
    return Image(np.asarray(stored.dataobj), stored.affine)


def picture_of(image, name="scan"):
    """Region 7 is whatever is bright."""
    regions = Segmentation((image.data > 0.9).astype(np.uint8) * 7, image.affine)
    return Picture.of(name, image, regions, levels=Levels(0, 1, 1))


def show(views, *images, compared=False):
    pictures = tuple(picture_of(image, f"scan {n}") for n, image in enumerate(images))
    views.show_scene(Scene("Test", pictures, compared=compared))


def pixels(source):
    """Red, green and blue (rows, columns, 3) of a widget or a QImage."""
    image = source if isinstance(source, QImage) else source.grab().toImage()
    image = image.convertToFormat(QImage.Format.Format_RGBA8888)
    data = np.frombuffer(image.constBits().asstring(image.sizeInBytes()), np.uint8)
    return data.reshape(image.height(), image.width(), 4)[..., :3].astype(np.int16)


def middle_of(mask):
    """The centroid (x, y) of a mask, from the middle of the picture."""
    assert mask.any()
    return (np.argwhere(mask).mean(axis=0) + 0.5 - np.array(mask.shape) / 2)[::-1]


def send_mouse(widget, kind, place, button, held, keys=NO_KEY):
    place = QPointF(place)
    event = QMouseEvent(kind, place, widget.mapToGlobal(place), button, held, keys)
    QApplication.sendEvent(widget, event)


def drag(widget, start, end, button=Qt.MouseButton.LeftButton, keys=NO_KEY):
    kinds, none = QMouseEvent.Type, Qt.MouseButton.NoButton
    send_mouse(widget, kinds.MouseButtonPress, start, button, button, keys)
    send_mouse(widget, kinds.MouseMove, end, none, button, keys)
    send_mouse(widget, kinds.MouseButtonRelease, end, button, none, keys)


def turn_wheel(widget, notches, keys=NO_KEY):
    place, turn = QPointF(widget.rect().center()), QPoint(0, round(120 * notches))
    none, phase = Qt.MouseButton.NoButton, Qt.ScrollPhase.NoScrollPhase
    event = QWheelEvent(place, widget.mapToGlobal(place), QPoint(), turn, none, keys, phase, False)
    QApplication.sendEvent(widget, event)
