"""One subject against their peers: centiles of its regions, and a map of where it deviates."""
