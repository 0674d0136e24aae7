"""What every layer stands on: images, grids, geometry, threads, progress, errors and files."""
