"""Affine maps, displacement fields, sampling and label space."""
