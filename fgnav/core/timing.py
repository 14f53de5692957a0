"""Timing that leaves out compilation, which happens once and is no part of a method's cost."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import perf_counter

from numba.core.event import install_timer


@contextmanager
def stopwatch(record: Callable[[float], None]) -> Iterator[None]:
    """Calls `record` with the block's seconds, less what Numba spent compiling or loading."""
    compiling: list[float] = []
    start = perf_counter()
    with install_timer("numba:compiler_lock", compiling.append):
        yield
    record(max(perf_counter() - start - sum(compiling), 0.0))
