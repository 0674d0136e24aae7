"""How well the embedding fits, and what its axes say about the covariates."""
