"""Recognises a place among all keyframes, without comparing with each.

Every descriptor is filed under sixteen pieces of its 256-bit code. Similar codes share a piece
often, so a look-up meets only a few entries, and these vote for their keyframes.
"""

from typing import Any

import numpy as np

from fgnav.core.arrays import Ints, kernel
from fgnav.vision._descriptors import Described
from fgnav.vision._store import grown

_PIECES = 16
_NEAR_BITS = 56
_LONGEST_WALK = 32
_LEAST_VOTES = 8
# Fixed random planes turn a SIFT descriptor into bits. They sum to zero, to ignore its mean.
_PLANES = np.random.default_rng(0).normal(size=(128, 256)).astype(np.float32)
_PLANES -= _PLANES.mean(axis=0)
_BITS = (
    np.unpackbits(np.arange(1 << 16, dtype=np.uint16).view(np.uint8))
    .reshape(-1, 16)
    .sum(axis=1, dtype=np.uint8)
)


def _codes(view: Described) -> Ints:
    packed = (
        view.descriptors if view.is_binary else np.packbits(view.descriptors @ _PLANES > 0, axis=1)
    )
    return np.ascontiguousarray(packed).view(np.uint16)


class Places:
    def __init__(self) -> None:
        self.views: list[Described] = []
        self._size = 0
        self._codes: Any = np.zeros((0, _PIECES), np.uint16)
        self._owners: Any = np.zeros(0, np.int32)
        self._next: Any = np.zeros((0, _PIECES), np.int32)
        self._heads = np.full((_PIECES, 1 << 16), -1, np.int32)

    def add(self, view: Described) -> None:
        start, self._size = self._size, self._size + len(view.ids)
        self._codes, self._next = grown(self._codes, self._size), grown(self._next, self._size)
        self._owners = grown(self._owners, self._size)
        self._codes[start : self._size], self._owners[start : self._size] = (
            _codes(view),
            len(self.views),
        )
        _file(self._codes, start, self._size, self._heads, self._next)
        self.views.append(view)

    def candidates(self, view: Described, live: set[int], count: int) -> list[int]:
        """The likeliest keyframes among those that few of the `live` tracks still reach."""
        votes = np.zeros(len(self.views), np.int64)
        _vote(_codes(view), self._codes, self._owners, self._heads, self._next, _BITS, votes)
        found = []
        for index in np.argsort(-votes, kind="stable")[: 10 * count].tolist():
            if votes[index] < _LEAST_VOTES:
                break
            if len(live.intersection(self.views[index].ids.tolist())) < 0.5 * votes[index]:
                found.append(index)
        return found[:count]


@kernel
def _file(codes: Any, start: int, stop: int, heads: Any, following: Any) -> None:
    for entry in range(start, stop):
        for piece in range(_PIECES):
            following[entry, piece] = heads[piece, codes[entry, piece]]
            heads[piece, codes[entry, piece]] = entry


@kernel
def _vote(
    queries: Any, codes: Any, owners: Any, heads: Any, following: Any, bits: Any, votes: Ints
) -> None:
    voter = np.full(len(votes), -1)
    for query in range(len(queries)):
        for piece in range(_PIECES):
            entry = heads[piece, queries[query, piece]]
            for _ in range(_LONGEST_WALK):
                if entry < 0:
                    break
                if voter[owners[entry]] != query:
                    distance = 0
                    for k in range(_PIECES):
                        distance += bits[codes[entry, k] ^ queries[query, k]]
                        if distance > 16 + 4 * k:  # no near code differs so much so early
                            distance = _NEAR_BITS
                            break
                    if distance < _NEAR_BITS:
                        voter[owners[entry]] = query
                        votes[owners[entry]] += 1
                entry = following[entry, piece]
