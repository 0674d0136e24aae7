import threading

import pytest

from atlasmith.progress import checkpoint, report
from atlasmith_app.gui.jobs import Jobs, Priority

PATIENCE = 30


@pytest.fixture
def jobs():
    made = Jobs()
    yield made
    made.close()
    assert not [thread for thread in threading.enumerate() if thread.name == "atlasmith-job"]


def endless(started):
    started.set()
    while True:
        checkpoint()


def test_results_progress_and_errors_reach_their_callbacks_in_order(jobs):
    def work():
        yield 1
        report("Counting", 1, 2)
        yield 2
        raise ValueError("three")

    heard = []
    jobs.submit(
        "count",
        work,
        revision=7,
        on_result=lambda job, result: heard.append((job.revision, result)),
        on_progress=lambda job, *progress: heard.append(progress),
        on_finished=lambda job: heard.append(str(job.error)),
    )
    assert jobs.wait(PATIENCE)
    assert heard == [(7, 1), ("Counting", 1, 2), (7, 2), "three"]


def test_newer_work_replaces_older_and_a_late_result_is_dropped(jobs):
    started, release, heard = threading.Event(), threading.Event(), []

    def slow():
        started.set()
        release.wait(PATIENCE)
        return "old"

    def submit(work, revision):
        return jobs.submit("atlas", work, revision=revision, on_result=lambda _, r: heard.append(r))

    old = submit(slow, 1)
    assert started.wait(PATIENCE)
    submit(lambda: release.wait(PATIENCE) and "new", 3)
    stale = submit(lambda: "stale", 2)
    release.set()
    assert jobs.wait(PATIENCE)
    assert (heard, old.cancelled, stale.cancelled) == (["new"], True, True)


def test_background_work_waits_while_interactive_work_runs(jobs):
    order, started, urgent_began, at_checkpoint = [], *(threading.Event() for _ in range(3))

    def background():
        started.set()
        urgent_began.wait(PATIENCE)
        at_checkpoint.set()
        checkpoint()
        order.append("background")

    def urgent():
        urgent_began.set()
        at_checkpoint.wait(PATIENCE)
        threading.Event().wait(0.05)
        order.append("urgent")

    jobs.submit("first", background, priority=Priority.BACKGROUND)
    jobs.submit("second", lambda: order.append("queued"), priority=Priority.BACKGROUND)
    assert started.wait(PATIENCE)
    jobs.submit("click", urgent)
    assert jobs.wait(PATIENCE)
    assert order == ["urgent", "background", "queued"]


def test_cancelling_ends_running_and_waiting_jobs_without_an_error(jobs):
    started, finished = threading.Event(), []
    for name in "ab":
        jobs.submit(
            name,
            lambda: endless(started),
            priority=Priority.BACKGROUND,
            on_finished=finished.append,
        )
    assert started.wait(PATIENCE)
    jobs.cancel()
    assert jobs.wait(PATIENCE)
    assert [(job.cancelled, job.error) for job in finished] == [(True, None)] * 2
