"""The steps of each kind of subject; the rest of the pipeline is the same for all."""

from atlasmith.cohort.kinds import Kind
from atlasmith.pipeline.frame import KindSteps
from atlasmith.pipeline.kinds.points import Points
from atlasmith.pipeline.kinds.scans import Scans
from atlasmith.pipeline.kinds.segmentations import Segmentations

STEPS: dict[Kind, KindSteps] = {
    Kind.SCANS: Scans(),
    Kind.SEGMENTATIONS: Segmentations(),
    Kind.POINTS: Points(),
}
