"""Scans from outside a study: preparing, placing and segmenting them."""
