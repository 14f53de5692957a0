"""Keeps Python's garbage collector out of a command's start and end, and out of a robot's frames.

Importing Numba and loading its kernels makes some 300,000 objects that all stay. Searching them
for cycles takes a tenth of a short run, and half a second more when the process exits.
"""

import atexit
import gc

_USUAL = gc.get_threshold()
_DEFERRED = (500_000, *_USUAL[1:])  # new objects between two collections


def defer_collections() -> None:
    """Only for a process that runs one command and ends."""
    gc.set_threshold(*_DEFERRED)
    atexit.register(gc.freeze)


def resume_collections() -> None:
    """The command's long loop begins. What exists by now is never searched again."""
    if gc.get_threshold() == _DEFERRED:
        gc.freeze()
        gc.set_threshold(*_USUAL)


def collect_early() -> None:
    """Kernels have been loaded. The full search that this has made due must not delay a frame."""
    if gc.isenabled() and gc.get_threshold() != _DEFERRED:
        gc.collect()
