"""OpenCV's threads, which spin for longer than they work on an image of a video's size."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import cv2


class _Pool:
    """Its size is the process's, so the last of several threads to leave restores it."""

    def __init__(self) -> None:
        self._lock, self._users, self._size = threading.Lock(), 0, 0

    def join(self, count: int) -> None:
        with self._lock:
            if not self._users:
                self._size = cv2.getNumThreads()
            self._users += count
            cv2.setNumThreads(1 if self._users else self._size)


_POOL = _Pool()


@contextmanager
def one_thread(*, wanted: bool = True) -> Iterator[None]:
    """Within it OpenCV uses only the caller's thread."""
    if wanted:
        _POOL.join(1)
    try:
        yield
    finally:
        if wanted:
            _POOL.join(-1)
