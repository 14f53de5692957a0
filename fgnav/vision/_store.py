"""Every accepted observation, in arrays, chained by the point that it belongs to.

A *chain* is a run of observations that are believed to show one point. A user's track
usually is one chain. It gets a second when it jumps, or when it returns after a gap; the two
are joined again once the geometry agrees.
"""

from itertools import repeat
from typing import NamedTuple, TypeVar

import numpy as np

from fgnav.core.arrays import Bools, Floats, Ints, kernel
from fgnav.factors.internal import Tracks

NONE = -1
_Array = TypeVar("_Array", Floats, Ints, Bools)


def grown(array: _Array, size: int, fill: float = 0) -> _Array:
    """`array`, with room for at least `size` rows."""
    if size <= len(array):
        return array
    larger = np.zeros((2 * size, *array.shape[1:]), array.dtype)  # its pages come once used
    if fill:
        larger[len(array) :] = fill
    larger[: len(array)] = array
    return larger


class Gathered(NamedTuple):
    """Chains of observations as tracks, whose views index `frames`."""

    tracks: Tracks
    frames: Ints
    observations: Ints


class Store:
    """A chain is named by the index of its first observation."""

    def __init__(self) -> None:
        self.size = 0
        self.readout = 0.0  # with which the rays are corrected for a rolling shutter
        # For each observation:
        self.rays: Floats = np.zeros((0, 2))
        self.shifts: Floats = np.zeros((0, 2))
        self.sensor: Ints = np.zeros(0, np.int64)
        self.frame: Ints = np.zeros(0, np.int64)
        self.previous: Ints = np.zeros(0, np.int64)
        self.chain: Ints = np.zeros(0, np.int64)
        self.slot: Ints = np.zeros(0, np.int64)
        # For each chain, its newest observation:
        self.last: Ints = np.zeros(0, np.int64)
        # For each slot, which stands for a user's track id:
        self.active: Ints = np.zeros(0, np.int64)
        self.former: Ints = np.zeros(0, np.int64)
        self.track_ids: Ints = np.zeros(0, np.int64)
        self._slots: dict[int, int] = {}
        self._free: list[int] = []
        self._heirs: dict[int, int] = {}

    def slots(self, track_ids: Ints) -> Ints:
        known, ids = self._slots, track_ids.tolist()
        slots = np.fromiter(map(known.get, ids, repeat(NONE)), np.int64, len(ids))
        if new := track_ids[is_new := slots == NONE].tolist():
            distinct = list(dict.fromkeys(new))
            reused = [self._free.pop() for _ in distinct[: len(self._free)]]
            given = [*reused, *range(len(known) + len(reused), len(known) + len(distinct))]
            known.update(zip(distinct, given, strict=True))
            slots[is_new] = given if len(given) == len(new) else [known[track] for track in new]
        count = len(known) + len(self._free)
        self.active, self.former = grown(self.active, count, NONE), grown(self.former, count, NONE)
        self.track_ids = grown(self.track_ids, count)
        self.track_ids[slots] = track_ids
        return slots

    def drop_before(self, frame: int, in_use: Ints) -> None:
        """Forget the observations before `frame`, and the empty tracks not `in_use`."""
        cut = int(np.searchsorted(self.frame[: self.size], frame))
        kept, self.size = slice(cut, self.size), self.size - cut
        names, first, renamed = np.unique(self.chain[kept], return_index=True, return_inverse=True)
        new_name, last = np.full(kept.stop + 1, NONE), np.full(self.size, NONE)
        new_name[names], last[first] = first, self.last[names] - cut
        self.chain, self.last = first[renamed], last
        self.previous = np.maximum(self.previous[kept] - cut, NONE)
        self.rays, self.frame = self.rays[kept].copy(), self.frame[kept].copy()
        self.shifts = self.shifts[kept].copy()
        self.slot, self.sensor = self.slot[kept].copy(), self.sensor[kept].copy()
        self.active, self.former = new_name[self.active], new_name[self.former]
        needed = (self.active != NONE) | (self.former != NONE)
        needed[in_use] = needed[self.slot] = True
        for track, slot in [entry for entry in self._slots.items() if not needed[entry[1]]]:
            self._free.append(self._slots.pop(track))
            self._heirs.pop(slot, None)
        self._heirs = {slot: heir for slot, heir in self._heirs.items() if needed[heir]}

    def link(self, pairs: Ints, present: Ints) -> None:
        """Hand each earlier track's chain to a present track, as the former one to be joined."""
        taken = set(present.tolist() if len(pairs) else ())
        for track, earlier in pairs.tolist():
            slot, source = self._slots.get(track), self._slots.get(earlier)
            while source in self._heirs:
                source = self._heirs[source]
            if slot is None or source is None or source in taken:
                continue
            # If it was only ever lent to its heir, the chain is still that one's former.
            chain = self.active[source]
            if self.former[source] != NONE and source != self._slots[earlier]:
                chain = self.former[source]
            own = self.active[slot]
            if chain == NONE or (own != NONE and self.last_frame(chain) >= self.frame[own]):
                continue
            (self.active if own == NONE else self.former)[slot] = chain
            self.active[source] = self.former[source] = NONE
            self._heirs[source] = slot
            self._heirs.pop(slot, None)

    def end_chains(self, track_ids: Ints) -> list[int]:
        """From now on these tracks show other points. Gives their slots."""
        slots = [self._slots[track] for track in track_ids.tolist() if track in self._slots]
        self.active[slots] = self.former[slots] = NONE
        return slots

    def chains_of(self, track_ids: Ints) -> Ints:
        """The chain that each track has now, or has handed on; `NONE` if it is forgotten."""
        slots = []
        for track in track_ids.tolist():
            slot = self._slots.get(track, NONE)
            while slot in self._heirs:
                slot = self._heirs[slot]
            slots.append(slot)
        return np.append(self.active, NONE)[np.array(slots, np.int64)]

    def last_frame(self, chains: Ints) -> Ints:
        return self.frame.take(self.last.take(chains))

    def set_readout(self, readout: float) -> None:
        if readout != self.readout:
            self.rays[: self.size] -= (readout - self.readout) * self.shifts[: self.size]
            self.readout = readout

    def append(
        self, frame: int, slots: Ints, rays: Floats, shifts: Floats, sensors: Ints, continues: Bools
    ) -> None:
        """Add a frame's observations; a slot whose first does not continue its chain starts one."""
        start, self.size = self.size, self.size + len(slots)
        self.rays, self.frame = grown(self.rays, self.size), grown(self.frame, self.size)
        self.previous, self.chain = grown(self.previous, self.size), grown(self.chain, self.size)
        self.slot, self.last = grown(self.slot, self.size), grown(self.last, self.size, NONE)
        self.sensor, self.shifts = grown(self.sensor, self.size), grown(self.shifts, self.size)
        new = slice(start, self.size)
        self.rays[new], self.shifts[new], self.sensor[new] = rays, shifts, sensors
        self.frame[new], self.slot[new] = frame, slots
        links = self.active, self.former, self.last, self.previous, self.chain
        _link_up(start, slots, continues, self.frame, *links)

    def join(self, slots: Ints) -> None:
        """Append each slot's active chain to its former one."""
        _join(slots, self.active, self.former, self.last, self.previous, self.chain)

    def gather(self, chains: Ints, before: Ints | None = None) -> Gathered:
        """The chains' observations, oldest first, each after those of its chain in `before`."""
        earlier = np.full(len(chains), NONE) if before is None else self.last[before]
        offsets, observations = _walk(self.last[chains], earlier, self.previous)
        return self.tracks_of(offsets, observations)

    def gather_until(self, span: slice) -> Gathered:
        """The chains that have observations in `span`, up to their last one there."""
        newest = _newest(span.start, span.stop, self.previous)
        return self.tracks_of(*_walk(newest, np.full(len(newest), NONE), self.previous))

    def tracks_of(self, offsets: Ints, observations: Ints) -> Gathered:
        frames, views = _number(self.frame.take(observations))
        given = np.zeros(len(offsets) - 1, np.int64)
        rays, sensors = self.rays.take(observations, axis=0), self.sensor.take(observations)
        return Gathered(Tracks(offsets, given, views, rays, sensors), frames, observations)

    def forget(self, gathered: Gathered, keep: Bools, longer_than: int) -> None:
        """Unchain the observations not in `keep` from the tracks that have grown long."""
        _unchain(gathered.tracks.offsets, gathered.observations, keep, longer_than, self.previous)


@kernel
def _link_up(
    start: int,
    slots: Ints,
    continues: Bools,
    frame: Ints,
    active: Ints,
    former: Ints,
    last: Ints,
    previous: Ints,
    chain: Ints,
) -> None:
    """Append the observations from `start` on to their tracks' chains, or begin new chains."""
    for i, slot in enumerate(slots):
        new, old = start + i, active[slot]
        if continues[i] or (old != NONE and last[old] >= start):
            previous[new] = last[old]
        else:
            previous[new], active[slot] = NONE, new
            # A single frame that nothing confirmed must not displace a longer history.
            if old != NONE and (former[slot] == NONE or frame[last[old]] != frame[old]):
                former[slot] = old
        chain[new] = active[slot]
        last[active[slot]] = new


@kernel
def _join(slots: Ints, active: Ints, former: Ints, last: Ints, previous: Ints, chain: Ints) -> None:
    """Append each of these tracks' active chain to its former one."""
    for slot in slots:
        old, observation = former[slot], last[active[slot]]
        while previous[observation] != NONE:
            chain[observation] = old
            observation = previous[observation]
        chain[observation], previous[observation] = old, last[old]
        last[old], last[active[slot]] = last[active[slot]], NONE
        active[slot], former[slot] = old, NONE


@kernel
def _newest(start: int, stop: int, previous: Ints) -> Ints:
    """The last observation of each chain among those from `start` to `stop`."""
    is_newest = np.ones(stop - start, np.bool_)
    for observation in range(start, stop):
        if previous[observation] >= start:
            is_newest[previous[observation] - start] = False
    return np.arange(start, stop)[is_newest]


@kernel
def _walk(newest: Ints, earlier: Ints, previous: Ints) -> tuple[Ints, Ints]:
    """The offsets and the observations, oldest first, of each `earlier` chain and its `newest`."""
    offsets = np.zeros(len(newest) + 1, np.int64)
    for t in range(len(newest)):
        offsets[t + 1] = offsets[t]
        for observation in (newest[t], earlier[t]):
            while observation != NONE:
                offsets[t + 1] += 1
                observation = previous[observation]
    observations = np.empty(offsets[-1], np.int64)
    for t in range(len(newest)):
        at = offsets[t + 1]
        for observation in (newest[t], earlier[t]):
            while observation != NONE:
                at -= 1
                observations[at] = observation
                observation = previous[observation]
    return offsets, observations


@kernel
def _number(frames: Ints) -> tuple[Ints, Ints]:
    """`np.unique` with its inverse, without sorting."""
    low, high = (min(frames), max(frames)) if len(frames) else (0, -1)
    number, distinct, count = np.zeros(high - low + 1, np.int64), np.empty_like(frames), 0
    for frame in frames:
        number[frame - low] = 1
    for offset in range(len(number)):
        if number[offset]:
            number[offset], distinct[count] = count, low + offset
            count += 1
    views = np.empty_like(frames)
    for i, frame in enumerate(frames):
        views[i] = number[frame - low]
    return distinct[:count].copy(), views


@kernel
def _unchain(
    offsets: Ints, observations: Ints, keep: Bools, longer_than: int, previous: Ints
) -> None:
    for t in range(len(offsets) - 1):
        if offsets[t + 1] - offsets[t] > longer_than:
            kept = NONE
            for i in range(offsets[t], offsets[t + 1]):
                if keep[i] or i == offsets[t + 1] - 1:
                    previous[observations[i]], kept = kept, observations[i]
