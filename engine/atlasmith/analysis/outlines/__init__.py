"""Taking outlines in, seeing how well the cohort follows them, and writing everyone's regions."""

from atlasmith.analysis.outlines.files import export_regions, with_outline_file
from atlasmith.analysis.outlines.guidance import (
    HeldOut,
    held_out_dice,
    most_doubtful,
    next_to_outline,
    outline_rows,
)

__all__ = [
    "HeldOut",
    "export_regions",
    "held_out_dice",
    "most_doubtful",
    "next_to_outline",
    "outline_rows",
    "with_outline_file",
]
