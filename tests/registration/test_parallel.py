import threading

import pytest

from atlasmith import InputError
from atlasmith.core.progress import Monitor, checkpoint, monitored
from atlasmith.core.threads import spread, thread_count, threads


def test_results_come_in_order_with_progress():
    heard = []
    with threads(3), monitored(Monitor(lambda *news: heard.append(news))):
        assert list(spread(lambda n: n * n, range(20), "Squaring")) == [n * n for n in range(20)]
    assert heard == [("Squaring", done, 20) for done in range(21)]


def test_workers_share_the_thread_budget():
    with threads(6):
        assert list(spread(lambda _: thread_count(), range(2))) == [3, 3]
        assert list(spread(lambda _: thread_count(), range(1))) == [6]


def test_an_error_stops_the_other_workers():
    started = threading.Event()

    def work(item):
        if item == 0:
            started.wait()
            raise KeyError("planted")
        started.set()
        while True:
            checkpoint()

    with threads(2), pytest.raises(KeyError, match="planted"):
        list(spread(work, range(2)))


def test_no_threads_is_refused():
    with pytest.raises(InputError, match="at least 1"), threads(0):
        pass
