"""Compiles the kernels of this package."""

from __future__ import annotations

import numpy as np

from atlasmith.image import Segmentation
from atlasmith.shapes.annealing import match
from atlasmith.shapes.labelmodel import label_model


def warm_up() -> None:
    corners = np.array([[1.0, 0.0], [0.0, 1.0], [-1.0, -1.0]])
    match(corners, corners, 1.0, 0.04)
    label_model([Segmentation(np.eye(3, k=k, dtype=np.uint8), np.eye(4)) for k in (0, 1)]).shape()
