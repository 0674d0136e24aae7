"""Where groups differ, or what changes along a covariate."""
