"""All that is known of a placed scan: the subjects like it, and its regions."""

from __future__ import annotations

from PyQt6.QtWidgets import QTabWidget

from atlasmith_app.gui.dialogs.base import Dialog, ask_file
from atlasmith_app.gui.model.model import Model
from atlasmith_app.gui.tools.new_scan import SCAN_FILES, NewScanStrip, summary
from atlasmith_app.gui.tools.rows import Rows
from atlasmith_app.gui.widgets import basic

_HEADINGS = {"name": "Region", "volume_mm3": "Volume, mm³", "area_mm2": "Area, mm²", "dice": "Dice"}


class NewScanDetails(Dialog):
    def __init__(self, scan: NewScanStrip, model: Model) -> None:
        placement = model.placement
        assert placement is not None
        place = ", ".join(f"x{n} {x:.3g}" for n, x in enumerate(placement.coordinates[:3], 1))
        distance = f"projection distance {placement.projection_distance:.3g}"
        super().__init__(scan, placement.id, f"{summary(placement)}\n{place}; {distance}.")
        self._scan, self._model = scan, model
        self.similar, self.regions = Rows(), Rows()
        self.similar.fill(
            [
                {"Subject": like.id, "Distance": like.distance, "Cluster": like.cluster}
                | {f"{name} ": value for name, value in like.covariates.items()}
                for like in placement.similar
            ]
        )
        self.similar.cellClicked.connect(lambda row: model.pick(placement.similar[row].id))
        self.source = basic.text("", "note", wrap=True)
        self.quality = basic.Choice(
            "Where the regions come from",
            [
                ("From the atlas", "standard"),
                ("From the nearest subjects (slower, better)", "best"),
            ],
        )
        self.quality.choose(scan.quality)
        self.quality.activated.connect(lambda: scan.segment(self.quality.value, scan.truth))
        self.truth = basic.button(
            "True segmentation…", self._ask_for_truth, tip="Measure Dice against it"
        )
        for control in (self.quality, self.truth):
            control.setEnabled(scan.can_segment)
        controls = basic.row(self.quality, None, self.truth)
        self.tabs = QTabWidget()
        self.tabs.addTab(self.similar, "Most similar subjects")
        self.tabs.addTab(
            basic.frame(basic.column(4, controls, self.source, self.regions)), "Regions"
        )
        self.body.addWidget(self.tabs)
        self.add_button("Save…", lambda: scan.ask_to_save(self))
        self.add_button("Close", self.reject, primary=True)
        self.resize(600, 540)
        scan.changed.connect(self._list_regions)
        self._list_regions()

    def _ask_for_truth(self) -> None:
        scan, quality = self._scan, self.quality.value
        ask_file(self, "True segmentation", SCAN_FILES, lambda path: scan.segment(quality, path))

    def _list_regions(self) -> None:
        found = self._scan.segmented
        if self._model.placement is None:
            self.reject()
        if found is None:
            self.source.setText(
                "The scan is not segmented yet."
                if self._scan.can_segment
                else "No subject of this study has a segmentation, so none can be made."
            )
            return
        dice = "" if found.mean_dice is None else f" Mean Dice: {found.mean_dice:.3f}."
        self.source.setText(f"Segmented from {found.source}.{dice} {found.warning or ''}")
        self.regions.fill(
            [
                {heading: row[key] for key, heading in _HEADINGS.items() if key in row}
                for row in found.table()
            ]
        )
