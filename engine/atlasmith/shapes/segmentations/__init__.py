"""Aligning and averaging segmentations in label space (Rathi 2010)."""
