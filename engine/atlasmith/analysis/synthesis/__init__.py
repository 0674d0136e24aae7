"""Brains for any point of the embedding, or any value of a covariate."""
