"""Counts, times and sizes in words."""

from __future__ import annotations


def count_of(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def duration(seconds: float) -> str:
    """As roughly as a forecast deserves."""
    if seconds < 50:
        return "under a minute"
    if seconds < 90 * 60:
        return "about " + count_of(round(seconds / 60), "minute")
    return "about " + count_of(round(seconds / 3600), "hour")


def disk_size(size: int) -> str:
    if size >= 1e9:
        return f"{size / 1e9:.1f} GB"
    return f"{size / 1e6:.0f} MB" if size >= 1e6 else "under 1 MB"
