"""The embedding plot."""
