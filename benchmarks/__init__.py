"""Atlasmith beside its peers, on the same cores and scans: `python -m benchmarks --help`."""
