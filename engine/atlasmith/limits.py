"""The largest inputs that are accepted. Anything larger is taken for a damaged header or file."""

MAX_VOXELS = 2**29
"""Voxels in one image: a whole head at 0.3 mm fits."""

MAX_SUBJECTS = 100_000
MAX_REGIONS = 5_000
MAX_TABLE_BYTES = 200 * 2**20
MAX_TABLE_ROWS = 200_000
MAX_TABLE_COLUMNS = 5_000
