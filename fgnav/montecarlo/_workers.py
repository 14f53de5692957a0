"""Runs tasks in local processes, and yields their records as they end."""

import multiprocessing
import os
import pickle
import signal
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from dataclasses import replace
from multiprocessing.connection import Connection
from typing import Any

from fgnav.errors import InputError
from fgnav.montecarlo._task import Record, Task, stages

POLL = 0.05  # seconds between two looks at whether to stop
_THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
    "OPENCV_FOR_THREADS_NUM",
)
_MOST_DEATHS = 2  # one may be chance, such as another process taking the memory
_starting = threading.Lock()


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_processes(
    tasks: Sequence[Task], jobs: int, timeout: float | None, stop: Callable[[], bool]
) -> Generator[list[Record], None, None]:
    """A thread watches each process."""
    try:
        pickle.dumps(tasks[0])
    except Exception as error:
        raise InputError(
            f"workers cannot import this scenario ({error}); define it in a module, or use jobs=1 "
            "and no timeout"
        ) from error
    waiting, idle = deque(tasks), [Worker(pickle.dumps) for _ in range(min(jobs, len(tasks)))]
    running: dict[Future[list[Record]], Worker] = {}
    with ThreadPoolExecutor(len(idle)) as threads:
        try:
            while (waiting or running) and not stop():
                while waiting and idle:
                    worker = idle.pop()
                    running[threads.submit(worker.run, waiting.popleft(), timeout)] = worker
                for future in wait(running, POLL, FIRST_COMPLETED).done:
                    idle.append(running.pop(future))
                    yield future.result()
        finally:
            for worker in (*idle, *running.values()):
                worker.close()


class Worker:
    """A process that does one task after another, and is replaced if it dies or takes too long.

    It reports each method as it ends, so that such a failure costs only the method at fault.
    """

    def __init__(self, pack: Callable[[Task], bytes]) -> None:
        self._pack, self._closed = pack, False
        self._process: Any = None
        self._pipe: Any = None

    def run(self, task: Task, timeout: float | None) -> list[Record]:
        """A record for each method. The world and each method have `timeout` seconds."""
        records: list[Record] = []
        deaths: Counter[int] = Counter()  # by the method's index
        while len(records) < len(task.methods) and not self._closed:
            rest = replace(task, methods=task.methods[len(records) :])
            has_world = False
            try:
                self._begin(rest)
                self._receive(None)  # the scenario is imported
                records += self._receive(timeout)  # none, unless the world has failed
                has_world = True
                while len(records) < len(task.methods):
                    records += self._receive(timeout)
            except (TimeoutError, EOFError, OSError) as error:
                self._kill()
                deaths[len(records)] += 1
                if isinstance(error, TimeoutError):
                    reason = f"it took more than {timeout:g} s"
                elif deaths[len(records)] == _MOST_DEATHS:
                    reason = "its worker process died twice"
                else:
                    continue
                if has_world:
                    records.append(task.record(task.methods[len(records)], {}, reason))
                else:
                    records += rest.failed(f"while the world was made, {reason}")
        return records

    def close(self) -> None:
        """It may be called from another thread, to end `run`."""
        with _starting:
            self._closed = True
        self._kill()

    def _begin(self, task: Task) -> None:
        with _starting:
            if self._process is None and not self._closed:
                context = multiprocessing.get_context("spawn")
                self._pipe, theirs = context.Pipe()
                process = context.Process(target=_serve, args=(theirs,), daemon=True)
                with _one_thread_each(), theirs:
                    process.start()
                self._process = process
        if self._closed:
            raise EOFError
        self._pipe.send_bytes(self._pack(task))

    def _receive(self, timeout: float | None) -> Any:
        deadline = time.monotonic() + (timeout or float("inf"))
        while not self._pipe.poll(POLL):
            # A child of the process can keep the pipe open after it has died.
            if (process := self._process) is None or not process.is_alive():
                raise EOFError
            if time.monotonic() > deadline:
                raise TimeoutError
        if isinstance(message := self._pipe.recv(), InputError):
            raise message
        return message

    def _kill(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            process.kill()
            process.join()


def _serve(pipe: Connection) -> None:
    _follow_parent()
    multiprocessing.current_process().daemon = False  # a method may start processes
    with suppress(EOFError):
        while True:
            packed = pipe.recv_bytes()
            try:
                for message in stages(pickle.loads(packed)):
                    pipe.send(message)
            except InputError as error:
                pipe.send(InputError(str(error)))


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
