import threading

import pytest
from window_driver import wait_for

from atlasmith.core.errors import InputError
from atlasmith.core.progress import checkpoint, report
from atlasmith_app.gui.model.tasks import Priority, Tasks

PATIENCE = 30


@pytest.fixture
def tasks(qapp):
    made = Tasks()
    yield made
    made.stop_all()
    assert not [thread for thread in threading.enumerate() if thread.name == "atlasmith-task"]


def finish(tasks):
    wait_for(lambda: tasks.idle, PATIENCE)


def test_results_progress_and_errors_reach_their_callbacks_in_order(tasks):
    def work():
        yield 1
        report("Counting", 1, 2)
        yield 2
        raise ValueError("three")

    heard = []
    task = tasks.run("count", work, heard.append, on_error=lambda error: heard.append(str(error)))
    finish(tasks)
    assert (heard, task.progress) == ([1, 2, "three"], ("Counting", 1, 2))


@pytest.mark.parametrize(
    ("error", "explained", "is_shown"),
    [(InputError, True, False), (InputError, False, True), (KeyError, True, True)],
)
def test_an_error_is_shown_unless_it_is_a_refusal_that_a_view_explains(
    tasks, error, explained, is_shown
):
    def work():
        raise error("no")

    shown, failures = [], []
    tasks.failed.connect(shown.append)
    tasks.run("x", work, on_error=str if explained else None, on_failure=lambda: failures.append(1))
    finish(tasks)
    assert (len(shown), failures) == (is_shown, [1])


def test_newer_work_replaces_older_and_a_late_result_is_dropped(tasks):
    started, release, heard = threading.Event(), threading.Event(), []

    def slow():
        started.set()
        release.wait(PATIENCE)
        return "old"

    old = tasks.run("atlas", slow, heard.append)
    assert started.wait(PATIENCE)
    tasks.run("atlas", lambda: release.wait(PATIENCE) and "new", heard.append)
    release.set()
    finish(tasks)
    assert (heard, old.monitor.cancelled) == (["new"], True)


@pytest.mark.parametrize("after_events", [False, True])
def test_background_work_waits_while_interactive_work_runs(tasks, after_events):
    order, started, urgent_asked, at_checkpoint = [], *(threading.Event() for _ in range(3))

    def background():
        started.set()
        urgent_asked.wait(PATIENCE)
        at_checkpoint.set()
        checkpoint()
        order.append("background")

    def urgent():
        at_checkpoint.wait(PATIENCE)
        threading.Event().wait(0.05)
        order.append("urgent")

    tasks.run("first", background, priority=Priority.BACKGROUND)
    tasks.run("second", lambda: order.append("queued"), priority=Priority.BACKGROUND)
    assert started.wait(PATIENCE)
    tasks.run("click", urgent, after_events=after_events)
    urgent_asked.set()
    finish(tasks)
    assert order == ["urgent", "background", "queued"]


def test_work_that_comes_after_events_starts_only_when_the_event_loop_turns(tasks):
    started = threading.Event()
    tasks.run("previews", started.set, after_events=True)
    assert not started.wait(0.1)
    finish(tasks)
    assert started.is_set()


def test_stopping_ends_running_and_waiting_tasks_without_an_error(tasks, qapp):
    started, runs, errors = threading.Event(), [], []

    def endless():
        runs.append(1)
        started.set()
        while True:
            checkpoint()

    tasks.failed.connect(errors.append)
    for name in "ab":
        tasks.run(name, endless, priority=Priority.BACKGROUND)
    assert started.wait(PATIENCE)
    tasks.stop_all()
    qapp.processEvents()
    assert (tasks.idle, runs, errors) == (True, [1], [])
