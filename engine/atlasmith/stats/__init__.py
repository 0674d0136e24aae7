"""Linear models, permutations and centiles, on numbers alone."""
