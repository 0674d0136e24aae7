"""Results as files for other tools: datasets, transforms, shapes, statistics and the report."""
