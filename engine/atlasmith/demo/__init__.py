"""A cohort of simulated brains."""
