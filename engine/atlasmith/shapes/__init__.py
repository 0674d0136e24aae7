"""Atlases from segmentations and from point sets."""
