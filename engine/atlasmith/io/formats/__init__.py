"""Image file formats, on arrays and grids alone."""
