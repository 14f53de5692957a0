"""Recognises a place among all keyframes, without comparing with each.

Every descriptor is filed under sixteen pieces of its 256-bit code. Similar codes share a piece
often, so a look-up meets only a few entries. The nearest of those votes for its keyframe.
"""

from typing import Any

import numpy as np

from fgnav.core.arrays import Ints, inlined
from fgnav.core.simd import prefetch
from fgnav.vision._descriptors import Described, hamming
from fgnav.vision._store import grown

_PIECES = 16
_NEAR_BITS = 56  # the Hamming distance below which an entry may get a vote
# With its count, a bucket fills one cache line. Of more entries it keeps a random sample: a piece
# that many share says little.
_BUCKET = 15
_FEWEST_BUCKETS, _MOST_LOAD = 1 << 10, 5  # for each piece; entries a bucket
_LEAST_VOTES = 8
# The latest keyframes look like the present anyway, and so have a vote of their own.
_LATEST = 12
# Fixed random planes turn a SIFT descriptor into bits. They sum to zero, to ignore its mean.
_PLANES = np.random.default_rng(0).normal(size=(128, 256)).astype(np.float32)
_PLANES -= _PLANES.mean(axis=0)


def _codes(view: Described) -> Any:
    packed = (
        view.descriptors if view.is_binary else np.packbits(view.descriptors @ _PLANES > 0, axis=1)
    )
    return np.ascontiguousarray(packed).view(np.uint16)


def _empty_buckets(count: int) -> Any:
    """Each has a count, and entries. While they are few, a piece's last bits choose among them."""
    return np.zeros((_PIECES, count, 1 + _BUCKET), np.int32)


class Places:
    def __init__(self) -> None:
        self.views: list[Described] = []
        self._size = 0
        self._codes: Any = np.zeros((0, _PIECES), np.uint16)
        self._owners: Any = np.zeros(0, np.int32)
        self._buckets = _empty_buckets(_FEWEST_BUCKETS)

    def add(self, view: Described) -> None:
        start, self._size = self._size, self._size + len(view.ids)
        self._codes = grown(self._codes, self._size)
        self._owners, new = grown(self._owners, self._size), slice(start, self._size)
        self._codes[new], self._owners[new] = _codes(view), len(self.views)
        while (count := self._buckets.shape[1]) < min(self._size / _MOST_LOAD, 1 << 16):
            del self._buckets
            self._buckets, start = _empty_buckets(2 * count), 0
        _insert(self._codes, start, self._size, self._buckets)
        self.views.append(view)

    def keep_latest(self, count: int) -> None:
        views, self.views, self._size = self.views[-count:], [], 0
        self._buckets[:, :, 0] = 0
        for view in views:
            self.add(view)

    def votes(self, view: Described, groups: Ints) -> Ints:
        """For each keyframe. Those of group 0 compete, as do those of 1; those of -1 get none."""
        codes, entries = _codes(view), (self._codes.view(np.uint64), self._owners, self._buckets)
        votes, scratch = np.zeros(len(groups), np.int64), np.empty((3, _PIECES * _BUCKET), np.int64)
        _vote(codes, codes.view(np.uint64), *entries, groups, votes, scratch)
        return votes

    def candidates(self, view: Described, live: set[int], count: int) -> list[int]:
        """The likeliest keyframes among those that few of the `live` tracks still reach."""
        total = len(self.views)
        groups = np.zeros(total, np.int64)
        groups[-_LATEST:] = 1
        for index in reversed(range(max(total - _LATEST, 0), total)):
            if not (shared := len(live.intersection(self.views[index].ids.tolist()))):
                break
            groups[index] = -1 if shared >= _LEAST_VOTES * 3 else 1
        votes = self.votes(view, groups)
        # A point that several keyframes in a row show splits its votes between them.
        around = np.convolve(np.pad(votes, 1), [0.5, 1.0, 0.5], "valid") if total else votes
        usual = np.mean(around[groups == 0]) if np.sum(groups == 0) > _LATEST else 0.0
        found = []
        for index in np.argsort(-around, kind="stable")[: 4 * count].tolist():
            if groups[index] < 0 or around[index] < (least := _LEAST_VOTES + 3 * usual):
                continue
            # The live tracks that still reach it would vote for it wherever the camera is.
            if around[index] - len(live.intersection(self.views[index].ids.tolist())) >= least:
                found.append(index)
        # The best of the older ones keeps its turn, however many votes the latest have.
        older = [index for index in found if groups[index] == 0][:1]
        return list(dict.fromkeys(older + found))[:count]


@inlined
def _fetch_buckets(pieces: Any, buckets: Any) -> None:
    """Those of a large map lie in no cache, so they are asked for one code ahead."""
    for piece in range(_PIECES):
        bucket = buckets[piece, pieces[piece] & (buckets.shape[1] - 1)]
        prefetch(bucket, 0)
        prefetch(bucket, _BUCKET)


@inlined
def _insert(codes: Any, start: int, stop: int, buckets: Any) -> None:
    for entry in range(start, stop):
        _fetch_buckets(codes[min(entry + 1, stop - 1)], buckets)
        for piece in range(_PIECES):
            bucket = buckets[piece, codes[entry, piece] & (buckets.shape[1] - 1)]
            bucket[0] += 1
            # Reservoir sampling, with a hash for its random number.
            place = bucket[0] if bucket[0] <= _BUCKET else 1 + (entry * 40503 + piece) % bucket[0]
            if place <= _BUCKET:
                bucket[place] = entry


@inlined
def _vote(
    pieces: Any,
    queries: Any,
    codes: Any,
    owners: Any,
    buckets: Any,
    groups: Ints,
    votes: Ints,
    scratch: Ints,
) -> None:
    met, nearest, chosen = scratch[0], scratch[1], scratch[2]
    for query in range(len(queries)):
        nearest[0] = nearest[1] = _NEAR_BITS
        count = 0
        _fetch_buckets(pieces[min(query + 1, len(queries) - 1)], buckets)
        for piece in range(_PIECES):
            bucket = buckets[piece, pieces[query, piece] & (buckets.shape[1] - 1)]
            for place in range(min(bucket[0], _BUCKET)):
                met[count], count = bucket[1 + place], count + 1
                prefetch(codes[bucket[1 + place]], 0)
        for entry in met[:count]:
            distance = hamming(codes, entry, queries, query)
            if distance < _NEAR_BITS:
                group = groups[owners[entry]]
                if group >= 0 and distance < nearest[group]:
                    nearest[group], chosen[group] = distance, owners[entry]
        for group in range(2):
            if nearest[group] < _NEAR_BITS:
                votes[chosen[group]] += 1
