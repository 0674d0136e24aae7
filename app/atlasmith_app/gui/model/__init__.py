"""The window's state and its background work. It knows no widget."""
