"""Mean shapes and shape models."""
