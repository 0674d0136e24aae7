"""From a state to its results, as cached steps."""
