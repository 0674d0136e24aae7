"""Runs steps on a Dask cluster that shares the study's file system.

Only descriptions of steps and error messages pass through the scheduler. Workers read their needs
from the cache and write their results to it, sums over a cohort included.
"""

from __future__ import annotations

import gc
import math
import pickle
import secrets
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from pathlib import Path
from typing import Any

from atlasmith.core.errors import AtlasmithError, InputError
from atlasmith.core.memory import free_memory, limit_memory
from atlasmith.core.progress import checkpoint
from atlasmith.core.threads import thread_count, threads
from atlasmith.core.version import __version__
from atlasmith.run.cache import Cache
from atlasmith.run.executor import Outcome, Outcomes, attempt, borrowed_cache
from atlasmith.run.steps import Step

CONNECT_SECONDS = 5  # A scheduler that is there answers at once.
WORKER_SECONDS = 60
"""How long a scheduler may be without any worker."""
PAUSED_SECONDS = 20
"""How long all work may stand still because Dask has paused a worker."""

_FEWEST_BATCHES = 32  # Keeps progress moving, and loses little when a worker dies.


class Workers:
    """An executor: the workers of the scheduler at `address`, contacted once there is work."""

    def __init__(self, address: str) -> None:
        self.address = address
        self._client: Any = None
        self._lock = threading.Lock()
        self._lost = ""
        """What to say if the workers that were last seen are gone."""

    def connect(self) -> Any:
        try:
            from distributed import Client
        except ImportError as error:
            raise InputError(
                "A scheduler needs Dask; install it with: pip install 'atlasmith[cluster]'"
            ) from error
        with self._lock:
            if self._client is None or self._client.status != "running":
                try:
                    self._client = Client(
                        self.address, timeout=CONNECT_SECONDS, set_as_default=False
                    )
                except (OSError, ValueError, TypeError, RuntimeError) as error:
                    raise InputError(
                        f"No Dask scheduler answers at {self.address} ({error}). Check the address "
                        "that `dask scheduler` printed, or build without a scheduler."
                    ) from error
            return self._client

    def close(self) -> None:
        with self._lock:
            if self._client is not None:
                self._client.close()
                self._client = None

    def run(self, cache: Cache, steps: Sequence[Step[Any]]) -> Outcomes:
        client = self.connect()
        from distributed import KilledWorker

        futures: list[Any] = []
        mark = cache.folder / f"worker-{secrets.token_hex(12)}.mark.part"
        try:
            cache.folder.mkdir(exist_ok=True)
            mark.touch()
            # Every step carries its whole ancestry, so many small batches would be wasteful.
            size = math.ceil(len(steps) / max(_FEWEST_BATCHES, 4 * self._threads(client)))
            place = (str(mark), cache.fallback and str(cache.fallback), __version__)
            for start in range(0, len(steps), size):
                batch = pickle.dumps(steps[start : start + size])
                futures.append(client.submit(_work, *place, batch, len(steps) == 1, pure=False))
            yield from self._collect(client, futures, mark)
        except KilledWorker as error:
            raise AtlasmithError(
                f"Several workers of {self.address} died on one task, perhaps for lack of memory. "
                "Give each more, and build again; what is finished is kept."
            ) from error
        except (OSError, CancelledError) as error:
            raise AtlasmithError(
                f"The work on {self.address} broke off ({error}). Build again; what is finished is "
                "kept."
            ) from error
        except AtlasmithError:
            self._lost = ""
            raise
        finally:
            for future in futures:
                future.release()
            with suppress(OSError):
                mark.unlink()

    def _collect(self, client: Any, futures: list[Any], mark: Path) -> Iterator[Outcome]:
        pending = list(futures)
        looked = moved = time.monotonic()
        while pending:
            checkpoint()
            time.sleep(0.01)
            for future in [future for future in pending if future.done()]:
                pending.remove(future)
                yield from future.result()
                moved = time.monotonic()
            if time.monotonic() - looked > 2:
                mark.touch()
                self._threads(client)
                looked = time.monotonic()
                if (standstill := _standstill(client)) is None:
                    moved = looked
                elif looked - moved > PAUSED_SECONDS:
                    raise AtlasmithError(standstill)

    def _threads(self, client: Any) -> int:
        """The workers' threads, once there are any."""
        deadline = time.monotonic() + WORKER_SECONDS
        while True:
            if client.status != "running":
                raise ConnectionError("the scheduler is gone")
            if workers := _workers(client):
                self._lost = _lost(self.address, workers)
                return sum(facts["nthreads"] for facts in workers.values())
            if time.monotonic() > deadline:
                raise AtlasmithError(
                    self._lost
                    or f"The scheduler at {self.address} has no workers. Start some with "
                    f"`dask worker {self.address}`, and build again."
                )
            checkpoint()
            time.sleep(0.2)


def _workers(client: Any) -> dict[str, Any]:
    return client.sync(client.scheduler.identity)["workers"]


def _lost(address: str, workers: dict[str, Any]) -> str:
    limit = min(filter(None, (facts["memory_limit"] for facts in workers.values())), default=0)
    cause = f"at the memory limit of {limit / 1e6:.0f} MB" if limit else "for lack of memory"
    return (
        f"The workers of {address} died during the work, perhaps {cause}; their logs say. Start "
        "them with a higher --memory-limit or fewer --nthreads, and build again; what is finished "
        "is kept."
    )


def _standstill(client: Any) -> str | None:
    """The message for a cluster on which nothing runs, since a worker waits for memory."""
    workers = _workers(client)
    if any(facts["metrics"].get("task_counts", {}).get("executing") for facts in workers.values()):
        return None
    for address, facts in workers.items():
        if facts["status"] == "paused":
            used, limit = facts["metrics"]["memory"] / 1e6, facts["memory_limit"] / 1e6
            return (
                f"Dask has paused the worker {address}: it takes {used:.0f} MB of its {limit:.0f} "
                "MB of memory. Start it with a higher --memory-limit or fewer --nthreads, and "
                "build again; what is finished is kept."
            )
    return None


def _work(
    mark: str, fallback: str | None, version: str, batch: bytes, alone: bool
) -> list[Outcome]:
    """A batch on a worker. `mark` is a file that the client has just put into the cache."""
    from distributed import get_worker

    worker, folder = get_worker(), Path(mark).parent
    if version != __version__:
        raise InputError(
            f"The worker {worker.address} has Atlasmith {__version__}, and this machine "
            f"has {version}. Install the same version on both."
        )
    if not _appears(Path(mark)):
        raise InputError(
            f"The worker {worker.address} cannot see the study at {folder.parent}. The study and "
            "its scans must lie on a shared file system, under the same paths on every machine."
        )
    steps = pickle.loads(batch)  # This loads the stages' libraries, before the cache is sized.
    limit_memory(_pausing_size(worker))
    cache, outcomes = borrowed_cache(folder, Path(fallback) if fallback else None), []
    with threads(min(worker.state.nthreads, thread_count()) if alone else 1):
        for step in steps:
            if not Path(mark).exists():  # the client has cancelled
                break
            outcomes.append(attempt(cache, step))
            if not free_memory():
                cache.forget()
                gc.collect()
    return outcomes


def _pausing_size(worker: Any) -> int | None:
    """The bytes at which Dask stops giving the worker tasks, if it has a limit."""
    memory = worker.memory_manager
    return memory.memory_limit and int(memory.memory_limit * (memory.memory_pause_fraction or 1))


def _appears(path: Path, seconds: float = 3) -> bool:
    """Whether a file is there, allowing for a network file system's lag."""
    deadline = time.monotonic() + seconds
    while not path.exists():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.1)
    return True
