"""Choosing how many threads the work may use."""

from atlasmith.core.threads import threads

__all__ = ["threads"]
