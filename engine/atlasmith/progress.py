"""Watching and cancelling long work."""

from atlasmith.core.progress import Monitor, monitored

__all__ = ["Monitor", "monitored"]
