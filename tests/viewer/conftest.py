import pytest
from PyQt6.QtGui import QGuiApplication

from atlasmith_app.gui.viewer.display import Display
from atlasmith_app.gui.viewer.views import Views


@pytest.fixture
def views(qtbot):
    """The views alone, with no study behind them."""
    assert QGuiApplication.platformName() != "offscreen", "run these tests under Xvfb"
    views = Views(Display())
    qtbot.addWidget(views)
    views.resize(520, 440)
    yield views
    views.volume.shutdown()


@pytest.fixture
def slices(views, monkeypatch):
    """The views on screen, sparing the start of the rendering process."""
    monkeypatch.setattr(views.volume, "show_picture", lambda picture: None)
    views.show()
    return views
