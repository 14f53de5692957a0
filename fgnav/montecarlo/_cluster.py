"""Runs tasks on a Dask cluster, and yields their records as they end."""

import logging
import multiprocessing
import pickle
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

from fgnav.errors import InputError, NoAnswerError
from fgnav.montecarlo._shipping import install_modules, own_modules
from fgnav.montecarlo._task import Record, Task, perform
from fgnav.montecarlo._workers import POLL, Worker

_CONNECTING = 10  # seconds for the scheduler to answer
_SUBMITTED = 2000  # tasks at a time
_COUNT_EVERY = 1.0  # seconds between two counts of the workers
_thread_state = threading.local()


def on_cluster(
    tasks: Sequence[Task],
    address: str,
    timeout: float | None,
    wait: float,
    stop: Callable[[], bool],
) -> Generator[list[Record], None, None]:
    """The scheduler gives a lost worker's runs to the others. It may have none for `wait` s."""
    try:
        import cloudpickle
        import distributed
    except ImportError:
        raise InputError("a scheduler needs dask: install fgnav with the extra [cluster]") from None
    modules, waiting = own_modules(tasks[0].scenario), deque(tasks)
    running: dict[Any, Task] = {}
    with _quiet_dask(), _connected(address) as client:
        counted = had_workers = time.monotonic() - _COUNT_EVERY
        while (waiting or running) and not stop():
            try:
                if time.monotonic() - counted >= _COUNT_EVERY:
                    counted = time.monotonic()
                    if client.nthreads(callback_timeout=_CONNECTING):
                        had_workers = counted
                    elif counted - had_workers > wait:
                        raise NoAnswerError(
                            f"the scheduler at {address} has had no workers for {wait:g} s; start "
                            "some with 'dask worker', or allow more time with --wait"
                        )
                while waiting and len(running) < _SUBMITTED:
                    packed = cloudpickle.dumps(waiting[0])
                    future = client.submit(_run, modules, packed, timeout, pure=False)
                    running[future] = waiting.popleft()
            except NoAnswerError:
                raise
            except pickle.PicklingError as error:
                raise InputError(f"this scenario cannot be sent to workers: {error}") from error
            except Exception as error:  # Dask has many ways to say so
                raise _lost(address) from error
            done = [future for future in running if future.done()]
            time.sleep(0 if done else POLL)
            for future in done:
                task = running.pop(future)
                try:
                    records = future.result()
                except distributed.KilledWorker as error:
                    deaths = error.allowed_failures + 1
                    records = task.failed(f"{deaths} Dask workers died on this run")
                except (CancelledError, OSError) as error:
                    raise _lost(address) from error
                future.release()
                yield records


def _lost(address: str) -> NoAnswerError:
    return NoAnswerError(f"the scheduler at {address} is lost; the finished runs are kept")


@contextmanager
def _connected(address: str) -> Iterator[Any]:
    import distributed

    try:
        client = distributed.Client(address, timeout=_CONNECTING, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"the scheduler at {address} cannot be reached: {error}") from error
    try:
        yield client
    finally:
        with suppress(Exception):  # there may be no scheduler left
            client.close(timeout=2)


@contextmanager
def _quiet_dask() -> Iterator[None]:
    """It logs a lost connection with tracebacks, and we say it in one line."""
    loggers = [logging.getLogger(f"distributed{part}") for part in ("", ".client")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def _run(modules: Mapping[str, bytes], packed: bytes, timeout: float | None) -> list[Record]:
    """On a Dask worker. A thread cannot be stopped, so under a timeout each has a process."""
    install_modules(modules)
    task = pickle.loads(packed)
    if timeout is None:
        return perform(task)
    import cloudpickle

    multiprocessing.current_process().daemon = False  # or it may not have children
    if getattr(_thread_state, "modules", None) != modules:
        if hasattr(_thread_state, "worker"):
            _thread_state.worker.close()
        _thread_state.worker, _thread_state.modules = Worker(cloudpickle.dumps), modules
    worker: Worker = _thread_state.worker
    return worker.run(task, timeout)
