"""The phases that stages belong to, and the versions that saved studies' keys were made with.

What a setting invalidates follows from these: each phase knows what its own stages read, and what
the phases before it do.
"""

from atlasmith.run.steps import Phase

ALIGNMENTS = Phase()
"""From files to every subject's alignment to the reference."""
MAP = Phase(after=ALIGNMENTS)
CLUSTERS = Phase(after=MAP)
ATLASES = Phase(after=MAP)
"""From a cluster's members to its atlas; how the members were chosen does not matter."""

# These texts name no module. They are hashed into the keys of format 1 studies, so they stay.
SCANS_1 = "atlasmith.study.kinds.scans"
SEGMENTATIONS_1 = "atlasmith.study.kinds.segmentations"
POINTS_1 = "atlasmith.study.kinds.points"
COMMON_1 = "atlasmith.study.pipeline"
CLUSTERS_1 = "atlasmith.study.clustering"
ANALYSIS_1 = "atlasmith.study.analysis"
