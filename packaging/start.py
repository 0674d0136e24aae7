#!/usr/bin/env python3
"""Set Atlasmith up in .venv, then run the demo or the checks.

    python3 packaging/start.py [DIR] [--no-window]    build the demo and open it
    python3 packaging/start.py test [PYTEST ARGS]     lint, types, import rules, wheel and tests

Only the standard library is used: this runs before anything is installed.
"""

from __future__ import annotations

import hashlib
import importlib.util
import os
import shlex
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
ENVIRONMENT = ROOT / ".venv"
SCRIPTS = ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin")
PYTHON = str(SCRIPTS / ("python.exe" if os.name == "nt" else "python"))
OLDEST_PYTHON = (3, 11)
LINUX = sys.platform == "linux"
COMPILE = [PYTHON, "-c", "from atlasmith.pipeline.warmup import warm_up; warm_up()"]


def say(text: str) -> None:
    print(f"==> {text}\n", end="", file=sys.stderr, flush=True)  # whole, among threads


def succeeds(command: list[str]) -> bool:
    try:
        return subprocess.run(command, capture_output=True).returncode == 0
    except OSError:
        return False


def require(step: str, command: list[str]) -> None:
    say(step)
    if subprocess.run(command, cwd=ROOT).returncode:
        sys.exit(f"{step} failed; the cause is above. The command was: {shlex.join(command)}")


def wanted_packages(testing: bool) -> list[str]:
    """The Debian packages that this run needs. Without a display, the window's are not needed."""
    packages = []
    if testing or os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"):
        listing = ROOT / "resources" / "atlasmith_resources" / "debian-packages.txt"
        packages += listing.read_text().split()
    if testing:
        packages += ["xauth", "xvfb"]
    if importlib.util.find_spec("ensurepip") is None:
        packages.append("python{}.{}-venv".format(*sys.version_info))
    return packages


def missing_packages(packages: list[str]) -> list[str]:
    """Those that no installed package is or provides; none where there is no dpkg."""
    if not packages or not shutil.which("dpkg-query"):
        return []
    query = ["dpkg-query", "--show", "--showformat=${db:Status-Status} ${Package} ${Provides}\n"]
    lines = subprocess.run(query, capture_output=True, text=True).stdout.splitlines()
    present = {
        name.rstrip(",") for line in lines if line.startswith("installed ") for name in line.split()
    }
    return [package for package in packages if package not in present]


def install_packages(packages: list[str]) -> None:
    """Install them if that needs no password; otherwise print the line that does."""
    if not packages:
        return
    install = ["apt-get", "install", "-y", "--no-install-recommends", *packages]
    root = os.geteuid() == 0
    if root or succeeds(["sudo", "-n", "true"]):
        say("Installing system libraries: " + " ".join(packages))
        prefix = [*([] if root else ["sudo", "-n"]), "env", "DEBIAN_FRONTEND=noninteractive"]
        subprocess.run([*prefix, "apt-get", "update", "-qq"])
        if subprocess.run([*prefix, *install, "-qq"]).returncode == 0:
            return
    say("Some system libraries are missing. This line installs them:")
    print(f"    sudo apt-get update && sudo {shlex.join(install)}", file=sys.stderr, flush=True)


def install_project(testing: bool) -> None:
    """Make the environment and install into it, unless that was done for this pyproject.toml."""
    if not succeeds([PYTHON, "-c", "import pip"]):
        require("Making .venv", [sys.executable, "-m", "venv", str(ENVIRONMENT)])
    stamp = ENVIRONMENT / ("installed-for-tests" if testing else "installed")
    digest = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    if stamp.is_file() and stamp.read_text() == digest:
        return
    pip = [PYTHON, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    # The newest release may have no wheel for this system, and few users have a compiler.
    pip.append("--prefer-binary")
    if testing:  # Most of the libraries' files are never imported.
        pip.append("--no-compile")
    require(
        "Installing Atlasmith and its libraries (a few minutes, once)",
        [*pip, "--editable", ".[test]" if testing else "."],
    )
    stamp.write_text(digest)


def on_virtual_screen(command: list[str]) -> list[str]:
    """On Linux the tests get a screen of their own, so that the user's mouse cannot upset them."""
    if LINUX and shutil.which("xvfb-run"):
        return ["xvfb-run", "-a", "-s", "-screen 0 1920x1080x24 -noreset", *command]
    if LINUX and not os.environ.get("DISPLAY"):
        sys.exit("The window's tests need a display. Install Xvfb and xauth, and run this again.")
    return command


def check(name: str, command: list[str], live: bool = False) -> bool:
    """Run one check. Unless `live`, its output is held back, and shown only if it fails."""
    started = time.monotonic()
    output = None if live else subprocess.PIPE
    result = subprocess.run(command, cwd=ROOT, stdout=output, stderr=subprocess.STDOUT, text=True)
    passed = result.returncode == 0
    if not passed and not live:
        print(result.stdout, flush=True)
    say(f"{name}: {'passed' if passed else 'FAILED'} in {time.monotonic() - started:.0f} s")
    return passed


def types_on(platform: str) -> list[str]:
    """mypy for another system. Only the standard library differs, so the others are not read."""
    options = ["--platform", platform, "--cache-dir", f".mypy_cache/{platform}"]
    return [PYTHON, "-m", "mypy", "--no-site-packages", *options]


def run_checks(pytest_arguments: list[str]) -> int:
    """Run every check, whatever fails. The tests and the wheel wait for the kernels."""
    if LINUX:
        os.environ["QT_QPA_PLATFORM"] = "xcb"
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # The tests start hundreds of processes, and each would compile all the source again.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    checks = {
        "Types": [PYTHON, "-m", "mypy"],
        "Lint": [PYTHON, "-m", "ruff", "check", "."],
        "Format": [PYTHON, "-m", "ruff", "format", "--check", "."],
        "Import rules": [str(SCRIPTS / "lint-imports")],
        "Types on Windows": types_on("win32"),
        "Types on macOS": types_on("darwin"),
    }
    wheel = on_virtual_screen([PYTHON, "packaging/check_wheel.py"])
    workers = str(min(os.cpu_count() or 1, 4))
    # Each worker takes neighbouring tests, so that few shared studies are built twice.
    pytest = [PYTHON, "-m", "pytest", "-q", "-n", workers, "--dist", "worksteal", *pytest_arguments]
    say("Checking: " + ", ".join(["kernels", *checks, "wheel", "tests"]).lower())
    with ThreadPoolExecutor(1) as beside:
        running = {name: beside.submit(check, name, command) for name, command in checks.items()}
        compiled = check("Kernels", COMPILE)
        running["Wheel"] = beside.submit(check, "Wheel", wheel)
        tested = check("Tests", on_virtual_screen(pytest), live=True)
    passed = {"Kernels": compiled, **{name: one.result() for name, one in running.items()}}
    passed["Tests"] = tested
    failed = [name for name, result in passed.items() if not result]
    say("Failed: " + ", ".join(failed) if failed else "All checks passed")
    return 1 if failed else 0


def main(arguments: list[str]) -> int:
    if arguments[:1] in (["-h"], ["--help"]):
        print(__doc__)
        return 0
    if sys.version_info < OLDEST_PYTHON:
        sys.exit(
            "Atlasmith needs Python {}.{} or newer, and this is {}.{}. Start it with a newer "
            "one.".format(*OLDEST_PYTHON, *sys.version_info)
        )
    testing = arguments[:1] == ["test"]
    install_packages(missing_packages(wanted_packages(testing)))
    install_project(testing)
    os.environ["PATH"] = f"{SCRIPTS}{os.pathsep}{os.environ.get('PATH', '')}"
    if testing:
        return run_checks(arguments[1:])
    require("Compiling the registration kernels (a minute or two, once)", COMPILE)
    return subprocess.run([str(SCRIPTS / "atlasmith"), "demo", *arguments]).returncode


if __name__ == "__main__":
    try:
        sys.exit(main(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit(130)
