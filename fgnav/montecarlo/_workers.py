"""Runs tasks in local processes or on a dask cluster, and yields their records as they end."""

import multiprocessing
import os
import pickle
import signal
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager

from fgnav.errors import InputError
from fgnav.montecarlo._task import Record, Task, perform

_THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
    "OPENCV_FOR_THREADS_NUM",
)
_DIED = "the worker process died, again and again, on this run"


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_processes(tasks: Sequence[Task], jobs: int) -> Iterator[list[Record]]:
    """A dying worker takes the pool with it; the runs then under way are repeated one by one."""
    try:
        pickle.dumps(tasks[0])
    except Exception as error:
        raise InputError(
            f"workers cannot import this scenario ({error}); define it in a module, or use jobs=1"
        ) from error
    waiting = deque(tasks)
    while waiting:
        suspects: list[Task] = []
        yield from _until_broken(waiting, jobs, suspects)
        for task in suspects:
            again: list[Task] = []
            yield from _until_broken(deque([task]), 1, again)
            if again:
                yield task.failed(_DIED)


def _until_broken(waiting: deque[Task], jobs: int, lost: list[Task]) -> Iterator[list[Record]]:
    jobs, before = min(jobs, len(waiting)), set(multiprocessing.active_children())
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(jobs, mp_context=context, initializer=_follow_parent)
    running: dict[Future[list[Record]], Task] = {}
    try:
        while waiting or running:
            with _one_thread_each():
                while waiting and len(running) < jobs:
                    future = pool.submit(perform, waiting[0])
                    running[future] = waiting.popleft()
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                records = future.result()
                del running[future]
                yield records
    except BrokenProcessPool:
        lost.extend(running.values())
    finally:
        for worker in set(multiprocessing.active_children()) - before if running else ():
            worker.kill()
        pool.shutdown(cancel_futures=True)


@contextmanager
def _one_thread_each() -> Iterator[None]:
    """Libraries read these as they load, so they must be in place when a worker starts."""
    before = {name: os.environ.get(name) for name in _THREAD_LIMITS}
    os.environ.update(dict.fromkeys(_THREAD_LIMITS, "1"))
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and end with it even if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        if (parent := multiprocessing.parent_process()) is not None:
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def on_cluster(tasks: Sequence[Task], address: str) -> Iterator[list[Record]]:
    """The scheduler gives a lost worker's runs to the others."""
    try:
        import distributed
    except ImportError:
        raise InputError("a scheduler needs dask: install fgnav with the extra [cluster]") from None
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"the scheduler at {address} cannot be reached: {error}") from error
    with client:
        futures = {client.submit(perform, task, pure=False): task for task in tasks}
        for future in distributed.as_completed(list(futures), loop=client.loop):
            try:
                yield future.result()
            except distributed.KilledWorker:
                yield futures[future].failed(_DIED)
            future.release()
