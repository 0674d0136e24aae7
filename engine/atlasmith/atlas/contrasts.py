"""Moved to `atlasmith.prepare.contrasts`."""

from atlasmith.prepare.contrasts import align_contrast as align_contrast
