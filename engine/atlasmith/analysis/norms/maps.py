"""Where a subject's local volume deviates from their peers'."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from atlasmith.analysis.norms.cases import Case
from atlasmith.analysis.norms.centiles import DeviationMap
from atlasmith.analysis.norms.peers import Peers
from atlasmith.atlas.morphometry import Domain
from atlasmith.core.geometry.transforms import Transform
from atlasmith.core.grid import Array, Grid
from atlasmith.core.image import Image
from atlasmith.pipeline.measures import Measures
from atlasmith.registration.scan import pull
from atlasmith.stats.centiles import map_scores


class MapNorm:
    """The subjects' smoothed maps at points half their smoothing apart, which is all they hold."""

    def __init__(self, measures: Measures) -> None:
        self._measures, fine = measures, measures.domain
        steps = np.maximum(np.rint(measures.smoothing / 2 / fine.grid.spacing), 1).astype(int)
        sparse = tuple(slice(None, None, step) for step in steps)
        picked = np.zeros(fine.grid.shape, bool)
        picked[sparse] = True
        self._picked, mask = picked[fine.mask], fine.mask[sparse]
        self._domain = Domain(Grid(mask.shape, fine.grid.affine * [*steps, 1]), mask)
        self._nearest = tuple(ndimage.distance_transform_edt(~mask, None, False, True))
        self._rows = {id: row for row, id in enumerate(measures.ids)}
        self._values = np.hstack(
            [block[:, self._picked[voxels]] for voxels, block in measures.blocks()]
        )

    def scores(self, case: Case, peers: Peers) -> Array:
        if case.new_scan is None:
            own = self._values[self._rows[case.subject.id]]
        else:
            own = self._measures.of_scan(case.common_to_scan)[self._picked]
        theirs = self._values[[self._rows[id] for id in peers.ids]]
        return map_scores(theirs, peers.traits, own, peers.own)

    def deviations(self, case: Case, peers: Peers, grid: Grid, to_scan: Array) -> DeviationMap:
        """The map in the case's own shape, on a grid that the affine `to_scan` leads from."""
        scores, fine = self.scores(case, peers), self._measures.domain
        filled = Image(self._domain.image(scores).data[self._nearest], self._domain.grid.affine)
        to_common, in_scan = case.common_to_scan.inverse(), Grid(grid.shape, to_scan @ grid.affine)
        inside = to_common.resample(fine.image(np.ones(1)), in_scan).data > 0.5
        inside &= np.isfinite(pull(case.scan, Transform(), in_scan))  # its field of view
        data = to_common.resample(filled, in_scan).data * inside
        return DeviationMap(Image(data, grid.affine), scores)
