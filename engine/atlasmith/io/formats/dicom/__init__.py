"""DICOM: `tags` and `pixels` read one file, `series` sorts files, and `volume` stacks a series."""
