"""Build the standalone application, for people with no Python, into dist/.

python -m pip install pyinstaller
python packaging/standalone/build.py [--output DIR] [--no-archive]
"""

from __future__ import annotations

import argparse
import platform
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import atlasmith

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent.parent
ICON = ROOT / "resources" / "atlasmith_resources" / "icon.svg"


def draw_icon(path: Path, side: int = 512) -> None:
    from PyQt6.QtGui import QImage, QPainter
    from PyQt6.QtSvg import QSvgRenderer

    image = QImage(side, side, QImage.Format.Format_ARGB32)
    image.fill(0)
    with QPainter(image) as painter:
        QSvgRenderer(str(ICON)).render(painter)
    image.save(str(path))


def build(output: Path) -> Path:
    """Freeze the program; return the folder that holds it."""
    with tempfile.TemporaryDirectory(prefix="atlasmith-standalone-") as work:
        draw_icon(Path(work) / "atlasmith.png")
        places = ["--distpath", str(output), "--workpath", work]
        command = [sys.executable, "-m", "PyInstaller", "--noconfirm", "--log-level", "WARN"]
        subprocess.run([*command, *places, str(HERE / "atlasmith.spec")], check=True)
    return gather(output)


def gather(output: Path) -> Path:
    """Make the folder that users get from what PyInstaller left in `output`."""
    folder = output / "atlasmith"
    if sys.platform == "darwin":  # The bundle holds its own copy of all that is in the folder.
        shutil.rmtree(folder)
        folder.mkdir()
        (output / "Atlasmith.app").rename(folder / "Atlasmith.app")
    shutil.copy(HERE / "NOTICE.txt", folder)
    if sys.platform == "linux":
        shutil.copy(HERE / "atlasmith.desktop", folder)
        shutil.copy(HERE / "add-to-menu.sh", folder)
        shutil.copy(ICON, folder / "atlasmith.svg")
    return folder


def archive(folder: Path) -> str:
    """A tar file, but for Windows: a macOS bundle needs its links and permissions kept."""
    name = f"atlasmith-{atlasmith.__version__}-{platform.system()}-{platform.machine()}".lower()
    kind = "zip" if sys.platform == "win32" else "gztar"
    return shutil.make_archive(str(folder.with_name(name)), kind, folder.parent, folder.name)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", type=Path, default=ROOT / "dist", help="default: dist/")
    parser.add_argument("--no-archive", action="store_true", help="leave it as a folder")
    options = parser.parse_args()
    folder = build(options.output.resolve())
    print(folder)
    if not options.no_archive:
        print(archive(folder))


if __name__ == "__main__":
    main()
