"""A real Dask scheduler and worker processes, all on the loopback interface."""

import pickle
import socket
import subprocess
import sys
from contextlib import ExitStack
from types import SimpleNamespace

import pytest
from distributed import Client, LocalCluster

from atlasmith import AtlasmithError, InputError, __version__
from atlasmith.core import memory
from atlasmith.core.progress import Monitor, monitored
from atlasmith.run import remote
from atlasmith.run.cache import Cache

# A worker for which the study's path leads nowhere, as on a machine that has not mounted it.
BLIND = "import atlasmith.run.remote as r; r._appears = lambda path: False"


@pytest.fixture
def cluster():
    """The scheduler's address, and a function that starts workers and gives their processes."""
    with ExitStack() as stack:
        scheduler = stack.enter_context(
            LocalCluster(
                n_workers=0,
                host="127.0.0.1",
                protocol="tcp",
                scheduler_port=0,
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            )
        )
        address = scheduler.scheduler_address

        def start(count, *flags):
            command = [sys.executable, "-m", "dask", "worker", address, "--nthreads", "1"]
            command += ["--no-nanny", "--no-dashboard", "--host", "127.0.0.1"]
            command += ["--dashboard-address", "127.0.0.1:0", *flags]
            workers = []
            for _ in range(count):
                workers.append(stack.enter_context(subprocess.Popen(command)))
                stack.callback(workers[-1].kill)
            with Client(address, set_as_default=False) as client:
                client.wait_for_workers(count, timeout=120)
            return workers

        yield address, start


@pytest.mark.slow
def test_two_workers_give_the_threads_result_though_one_is_killed_midway(
    study, cluster, same_results, monkeypatch
):
    address, start = cluster
    workers = start(2)
    study.clear_cache()
    here, compute = set(), Cache._compute
    monkeypatch.setattr(
        Cache, "_compute", lambda c, step, store: here.add(step.title) or compute(c, step, store)
    )

    def kill_one(stage, done, total):
        if (stage, done) == ("Aligning subjects", 2):
            workers[0].kill()

    study.scheduler = address
    with monitored(Monitor(kill_one)):
        study.build()
    assert workers[0].poll() is not None
    assert here == {"Finding clusters", "Weighing subjects"}, "all else is the workers'"
    same_results(study)
    assert address not in (study.folder / "study.json").read_text()


@pytest.mark.slow
def test_no_workers_and_a_worker_that_cannot_see_the_study_are_explained(
    study, cluster, monkeypatch
):
    study.scheduler, start = cluster
    study.clear_cache()
    monkeypatch.setattr(remote, "WORKER_SECONDS", 0)
    with pytest.raises(AtlasmithError, match="has no workers"):
        study.build()
    start(1, "--preload", BLIND)
    with pytest.raises(InputError, match=r"cannot see the study at .*shared file system"):
        study.build()


@pytest.mark.slow
def test_a_worker_that_dask_has_paused_for_memory_is_explained(study, cluster, monkeypatch):
    study.scheduler, start = cluster
    study.clear_cache()
    monkeypatch.setattr(remote, "PAUSED_SECONDS", 0)
    start(1, "--memory-limit", "20MB")
    with pytest.raises(AtlasmithError, match=r"paused the worker .* of its 20 MB.*--memory-limit"):
        study.build()


@pytest.mark.slow
def test_a_worker_that_dies_during_the_work_is_not_called_absent(study, cluster, monkeypatch):
    study.scheduler, start = cluster
    study.clear_cache()
    monkeypatch.setattr(remote, "WORKER_SECONDS", 0)
    dying = "import os, atlasmith.run.remote as r; r._appears = lambda path: os._exit(9)"
    start(1, "--memory-limit", "900MB", "--preload", dying)
    with pytest.raises(AtlasmithError, match=r"died during the work.*memory limit of 900 MB"):
        study.build()


def test_a_workers_cache_fits_under_the_size_at_which_dask_pauses_it(tmp_path, monkeypatch):
    limits = SimpleNamespace(memory_limit=700e6, memory_pause_fraction=0.8)
    worker = SimpleNamespace(memory_manager=limits, state=SimpleNamespace(nthreads=1))
    monkeypatch.setattr("distributed.get_worker", lambda: worker)
    monkeypatch.setattr("psutil.Process.memory_info", lambda _: SimpleNamespace(rss=360_000_000))
    monkeypatch.setattr(memory, "_allowed", None)
    (tmp_path / "mark").touch()
    remote._work(str(tmp_path / "mark"), None, __version__, pickle.dumps([]), alone=False)
    assert memory.free_memory() == 200e6  # 80% of 700 MB, less the 360 MB in use
    kept = remote.borrowed_cache(tmp_path, None)._memory.values()
    assert 0 < sum(recent._capacity for recent in kept) < 100e6


def test_a_file_that_never_comes_does_not_appear(tmp_path):
    assert remote._appears(tmp_path)
    assert not remote._appears(tmp_path / "absent", seconds=0)


def test_an_unreachable_scheduler_is_named_even_when_nothing_is_left_to_do(cli, home, monkeypatch):
    monkeypatch.setattr(remote, "CONNECT_SECONDS", 0.3)
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unheard.getsockname()[1]}"
        printed = cli("build", "-o", home / "study", "--scheduler", address, status=2)
    assert f"No Dask scheduler answers at {address}" in printed.err
