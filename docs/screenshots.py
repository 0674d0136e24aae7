"""Retakes the pictures of the window in docs/images, on the demo cohort.

    xvfb-run -a -s "-screen 0 1920x1080x24" python -m docs.screenshots [DEMO]

DEMO is a demo study to work in, and its labels are replaced; without it, one is made.
"""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from benchmarks.screen import open_window, user
from PyQt6.QtWidgets import QWidget

from atlasmith.api.study import Study
from atlasmith.demo.cohort import make_study
from atlasmith.study import edits
from atlasmith_app.gui.dialogs.importing import ImportDialog
from atlasmith_app.gui.tools.compare.panel import ComparePanel
from atlasmith_app.gui.window.window import Window

IMAGES = Path(__file__).parent / "images"
AGES = {"young": (20, 40), "middle-aged": (48, 64), "old": (74, 91)}


def main(work: Path, demo: Path) -> None:
    with Study.open(make_study(demo)) as study:
        study.apply(replace(study.state, labels=(), assignments={}, cluster_edits=()))
        study.edit(edits.seed_labels, "age", AGES, count=3)
        scans = Path(study.state.subjects[0].image).parent
        ages = study.state.covariate("age")
    with open_window(work, 1500, 900) as window:
        window.preferences.remember("studies", "~/Atlasmith")
        user.drop(window, scans.parent)
        form = user.dialog(window, ImportDialog)
        form.resize(1100, 620)
        save(window, "import", form)
        form.reject()

        user.open_study(window, demo)
        user.click(window.plot.buttons[2])
        user.click(window.cards.cards[-1])
        user.move(window.header)
        save(window, "window")

        window.use_theme("light")
        window.editors.tabs.setCurrentWidget(window.editors.clusters)
        for switch in (window.plot.buttons[2], window.plot.buttons[0]):
            user.click(switch)
        user.choose(window.plot.colour, "age")
        user.click_row(window, max(ages, key=ages.get))
        user.press(window, "C")
        save(window, "compare")

        user.press(window, "C")
        user.press(window, "H")
        user.choose(window.findChild(ComparePanel).first, "Along age")
        save(window, "differences")

        user.click_row(window, "simulated-02")
        user.press(window, "U")
        save(window, "unusual")


def save(window: Window, name: str, part: QWidget | None = None) -> None:
    user.pause(400)
    user.settle(window)
    user.wait_for(lambda: not window.viewer.views.volume.busy)
    user.pause(400)
    (part or window).grab().save(str(IMAGES / f"{name}.png"))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder), Path(sys.argv[1]) if sys.argv[1:] else Path(folder, "demo"))
