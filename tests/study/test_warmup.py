import psutil
import pytest

from atlasmith.core.errors import Cancelled
from atlasmith.core.progress import Monitor, monitored
from atlasmith.pipeline import warmup


def test_the_mark_that_warming_up_leaves_spares_the_child(tmp_path, monkeypatch):
    monkeypatch.setattr(warmup, "_mark", lambda: tmp_path / "mark")
    assert not warmup.is_compiled()
    warmup.warm_up()
    stages = []
    with monitored(Monitor(lambda stage, *_: stages.append(stage))):
        warmup.ensure_compiled()
    assert stages == []
    monkeypatch.setattr(warmup.numba, "__version__", "another")
    assert not warmup.is_compiled()


def test_cancelling_ends_the_compiling_child(monkeypatch):
    monkeypatch.setattr(warmup, "is_compiled", lambda: False)
    others, children = set(psutil.Process().children()), []

    class OnceItRuns(Monitor):
        def check(self):
            children.extend(set(psutil.Process().children()) - others)
            if children:
                raise Cancelled

    with monitored(OnceItRuns()), pytest.raises(Cancelled):
        warmup.ensure_compiled()
    assert not children[0].is_running()
