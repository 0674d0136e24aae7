"""Watching and cancelling long work."""

from atlasmith.core.progress import Monitor, checkpoint, monitored, report

__all__ = ["Monitor", "checkpoint", "monitored", "report"]
