"""Install Atlasmith in a new environment outside the checkout, and use it there.

    python packaging/check_wheel.py            the wheel, over this environment's libraries
    python packaging/check_wheel.py --fresh    the wheel, with every library installed anew
    python packaging/check_wheel.py --git      pip install git+file://..., of the last commit

The installation is made read-only. It must then build and export a small demo with no display,
keep its kernels in the user's cache, and, if there is a display, open the window on the result.
Without options, it borrows most of the checkout's compiled kernels, which saves minutes.
"""

from __future__ import annotations

import argparse
import json
import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PACKAGES = ("atlasmith", "atlasmith_app", "atlasmith_resources")

OPEN_WINDOW = Path(__file__).with_name("open_window.py")

# Each module of kernels, with the folder in which Numba keeps them.
KERNELS = """
import json, sys, numba, atlasmith.pipeline.warmup
modules = [module for name, module in sys.modules.items() if name.startswith("atlasmith.")]
found = (one for module in modules for one in vars(module).values())
kernels = (one for one in found if isinstance(one, numba.core.dispatcher.Dispatcher))
print(json.dumps({k.__module__: [k.__code__.co_filename, k.stats.cache_path] for k in kernels}))
"""
NOT_LENT = "atlasmith.shapes.points.annealing"  # The installation has to compile this one itself.


def run(*command: str | Path, cwd: Path, env: dict[str, str] | None = None) -> str:
    result = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True, timeout=900)
    if result.returncode:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{result.stdout}{result.stderr}")
    return result.stdout.strip()


def expect(fact: object, complaint: str) -> None:
    if not fact:
        sys.exit(complaint)


def install(work: Path, fresh: bool, git: bool) -> tuple[Path, Path]:
    """Make the environment; return its Python and its site-packages."""
    venv.create(work / "env")
    folders = {"base": str(work / "env"), "platbase": str(work / "env")}
    site, scripts = (Path(sysconfig.get_path(p, "venv", folders)) for p in ("purelib", "scripts"))
    python = scripts / ("python.exe" if os.name == "nt" else "python")
    if git:
        source = f"git+{ROOT.as_uri()}"
    else:
        run(sys.executable, "-m", "build", "--wheel", "--outdir", work / "dist", ROOT, cwd=work)
        source = str(next((work / "dist").glob("*.whl")))
    pip = (sys.executable, "-m", "pip", "--python", python, "install", "--quiet")
    run(*pip, *([] if fresh else ["--no-deps"]), source, cwd=work)
    if not fresh:
        # A folder that a .pth file adds is not searched for .pth files of its own, so this brings
        # the libraries, but not the editable link to the checkout.
        (site / "libraries.pth").write_text(sysconfig.get_path("purelib"))
    return python, site


def make_read_only(site: Path) -> None:
    """A file in the place of each __pycache__ keeps out even root, whom permissions do not stop."""
    for package in PACKAGES:
        for cache in list((site / package).rglob("__pycache__")):
            for file in cache.iterdir():
                file.unlink()
            cache.rmdir()
            cache.touch()


def lend_kernels(work: Path, python: Path, env: dict[str, str]) -> None:
    """Numba takes kernels for a file's own if the file has the same size and time."""
    ours = json.loads(run(sys.executable, "-c", KERNELS, cwd=ROOT))
    theirs = json.loads(run(python, "-c", KERNELS, cwd=work, env=env))
    for module in ours.keys() & theirs.keys() - {NOT_LENT}:
        (source, kept), (installed, wanted) = (map(Path, one[module]) for one in (ours, theirs))
        if source.read_bytes() == installed.read_bytes():
            shutil.copystat(source, installed)
            for file in kept.glob(f"{source.stem}.*.nb[ic]"):
                shutil.copy(file, wanted)


def use(work: Path, python: Path, site: Path, borrow: bool) -> None:
    ignored = ("PYTHONPATH", "NUMBA_CACHE_DIR")
    desktop = {name: value for name, value in os.environ.items() if name not in ignored}
    desktop |= {
        f"XDG_{kind}_HOME": str(work / kind.lower()) for kind in ("CACHE", "CONFIG", "DATA")
    }
    screens = ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")
    server = {name: value for name, value in desktop.items() if name not in screens}
    atlasmith = python.with_name("atlasmith")

    for package in PACKAGES:
        code = f"import {package}; print({package}.__file__)"
        home = Path(run(python, "-c", code, cwd=work, env=server))
        expect(home.is_relative_to(site), f"{package} was imported from {home}, not the wheel.")
    if borrow:
        lend_kernels(work, python, server)
    lent = set(work.glob("cache/**/*.nbi"))
    small = ("--subjects", "6", "--spacing", "5")
    run(atlasmith, "demo", "demo", "--no-window", *small, cwd=work, env=server)
    expect(
        list(work.glob("demo/export/tpl-*/cohort-1/anat/*_T1w.nii.gz")), "No atlas was exported."
    )
    expect((work / "demo/export/report.html").is_file(), "No report was exported.")
    if sys.platform == "linux":
        expect(set(work.glob("cache/**/*.nbi")) - lent, "No kernel was kept in the user's cache.")
    print("With no display, the read-only installation built and exported the demo.")
    if sys.platform != "linux" or os.environ.get("DISPLAY"):
        print(run(python, OPEN_WINDOW, "demo", cwd=work, env=desktop))
    else:
        print("There is no display, so the window was not tried.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--fresh", action="store_true", help="install every library anew")
    parser.add_argument("--git", action="store_true", help="install the last commit through git")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="atlasmith-wheel-") as folder:
        work = Path(folder).resolve()
        python, site = install(work, options.fresh, options.git)
        make_read_only(site)
        use(work, python, site, borrow=not (options.fresh or options.git))


if __name__ == "__main__":
    main()
