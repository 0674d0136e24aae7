"""The reference, and the atlases: where they lie in the cohort, and their images."""
