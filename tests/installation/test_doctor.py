import sys

import pytest

from atlasmith.pipeline import warmup
from atlasmith_app.cli import checkup
from atlasmith_app.cli.program import run

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the remedies are those of Linux")


def checks(capsys):
    lines = capsys.readouterr().out.splitlines()[1:]
    return {line.split()[0]: line.split()[1] for line in lines if not line.startswith(" ")}


def test_a_sound_installation_passes_every_check(qapp, capsys):
    assert run(["doctor"]) == 0
    assert checks(capsys) == dict.fromkeys(["Qt", "OpenGL", "Cache", "Kernels"], "ok")


def test_a_server_with_no_display_is_not_at_fault(monkeypatch, capsys):
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"):
        monkeypatch.delenv(name, raising=False)
    assert run(["doctor"]) == 0
    assert checks(capsys) == {"Qt": "absent", "OpenGL": "absent", "Cache": "ok", "Kernels": "ok"}


def test_each_fault_is_named_with_its_remedy(qapp, monkeypatch, capsys):
    monkeypatch.setenv("QT_QPA_PLATFORM", "nonesuch")
    monkeypatch.setenv("VTK_DEFAULT_OPENGL_WINDOW", "vtkXOpenGLRenderWindow")
    monkeypatch.setenv("MESA_GL_VERSION_OVERRIDE", "2.1")
    monkeypatch.setenv("LIBGL_ALWAYS_SOFTWARE", "1")
    monkeypatch.setattr(warmup, "kernel_folder", lambda: None)
    monkeypatch.setattr(checkup, "_registration_error", lambda: 3.0)
    assert run(["doctor"]) == 1
    said = capsys.readouterr().out
    assert said.count(" failed ") == 4
    for words in ("nonesuch", "libxcb-cursor0", "libgl1-mesa-dri", "NUMBA_CACHE_DIR", "llvmlite"):
        assert words in said
