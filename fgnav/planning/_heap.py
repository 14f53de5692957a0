"""A binary heap in arrays, so that a search can lower a key, and pause and resume."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fgnav.core.arrays import Floats
from fgnav.planning._compile import subroutine


class Heap(NamedTuple):
    """Items are whole numbers below the capacity. Positions begin at 1."""

    keys: Floats  # by position
    items: NDArray[np.int32]  # by position; `items[0]` is their number
    positions: NDArray[np.int32]  # by item, 0 if it is absent


def make_heap(capacity: int) -> Heap:
    items = np.empty(capacity + 1, np.int32)
    items[0] = 0
    return Heap(np.empty(capacity + 1), items, np.zeros(capacity, np.int32))


@subroutine
def push(heap: Heap, item: int, key: float) -> None:
    """Add an item, or lower its key."""
    keys, items, positions = heap
    at = int(positions[item])
    if at == 0:
        items[0] += 1
        at = int(items[0])
    while at > 1 and keys[at >> 1] > key:
        keys[at], items[at] = keys[at >> 1], items[at >> 1]
        positions[items[at]] = at
        at >>= 1
    keys[at], items[at], positions[item] = key, item, at


@subroutine
def pop(heap: Heap) -> int:
    """Remove the item with the least key."""
    keys, items, positions = heap
    top, size = int(items[1]), int(items[0]) - 1
    key, item = keys[size + 1], items[size + 1]
    items[0], at = size, 1
    while 2 * at <= size:
        child = 2 * at + (2 * at < size and keys[2 * at + 1] < keys[2 * at])
        if keys[child] >= key:
            break
        keys[at], items[at] = keys[child], items[child]
        positions[items[at]] = at
        at = child
    keys[at], items[at], positions[item] = key, item, at
    positions[top] = 0
    return top
