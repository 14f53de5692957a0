"""Stages that take turns item by item push each other out of the processor's caches."""

from collections.abc import Iterable, Iterator
from time import perf_counter
from typing import TypeVar

_Item = TypeVar("_Item")
_MOST_ITEMS, _MOST_SECONDS = 12, 0.15  # so that memory stays low, and a stop is soon noticed


def in_bursts(items: Iterable[_Item]) -> Iterator[_Item]:
    """The same items, made several at a time. An error comes after those that were made."""
    burst, start = list[_Item](), perf_counter()
    try:
        for item in items:
            burst.append(item)
            if len(burst) >= _MOST_ITEMS or perf_counter() > start + _MOST_SECONDS:
                yield from _emptied(burst)
                start = perf_counter()
    except Exception:
        yield from _emptied(burst)
        raise
    yield from _emptied(burst)


def _emptied(burst: list[_Item]) -> Iterator[_Item]:
    while burst:
        yield burst.pop(0)
