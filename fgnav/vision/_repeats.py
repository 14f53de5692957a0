"""Finds frames whose pixels repeat the last frame's exactly, although the camera was moving.

Either the image came again, perhaps for seconds, or the tracker began anew at its old pixels, and
so now follows other points. The next frame that moves tells which: its tracks catch up, or move by
one step.
"""

import numpy as np

from fgnav.core.arrays import Floats, Ints
from fgnav.factors import Frame

_LEAST_TRACKS = 6
LEAST_FLOW = 1.0  # pixels a frame; a slower camera may really have stopped
# The repeated tracks, their pixels, their flow a second before, and the time of those.
_Stale = tuple[Ints, Floats, Floats, float]


class Repeats:
    """Checks each frame in turn. `frames` has the numbers of those that repeated."""

    def __init__(self) -> None:
        self.frames: list[int] = []
        self._last: list[Frame] = []
        self._stale: _Stale | None = None

    def check(self, number: int, frame: Frame) -> tuple[Frame, Ints]:
        """The frame without what it repeats, and the ids of tracks that follow other points now."""
        earlier, self._last = self._last, [*self._last[-1:], frame]
        stale, self._stale = self._stale, None
        if stale is not None:
            _, now, then = _shared(frame, *stale[:2])
            if not _are_same(now, then):
                return frame, stale[0] if _has_slipped(frame, *stale) else frame.track_ids[:0]
        self._stale = stale or _first_repeat(frame, earlier)
        if self._stale is None:
            return frame, frame.track_ids[:0]
        self.frames.append(number)
        kept = ~np.isin(frame.track_ids, self._stale[0])
        fresh = Frame(
            frame.time,
            frame.track_ids[kept],
            frame.pixels[kept],
            odometry=frame.odometry,
            cameras=frame.cameras[kept],
            depths=frame.depths[kept],
        )
        return fresh, frame.track_ids[:0]


def _are_same(now: Floats, then: Floats) -> bool:
    return bool(np.all(now == then, axis=1).sum() >= max(_LEAST_TRACKS, 0.8 * len(now)))


def _first_repeat(frame: Frame, earlier: list[Frame]) -> _Stale | None:
    if len(earlier) < 2 or not (frame.pixels[:_LEAST_TRACKS, :1] == earlier[1].pixels[:, 0]).any():
        return None
    ids, now, then = _shared(frame, *_of_first_camera(earlier[1]))
    if not _are_same(now, then):
        return None
    same = np.all(now == then, axis=1)
    known, before, pixels = _shared(earlier[0], ids[same], now[same])
    if not len(known) or np.median(np.linalg.norm(pixels - before, axis=1)) < LEAST_FLOW:
        return None
    flow = np.zeros((same.sum(), 2))
    flow[np.isin(ids[same], known)] = (pixels - before) / (earlier[1].time - earlier[0].time)
    return ids[same], now[same], flow, earlier[1].time


def _of_first_camera(frame: Frame) -> tuple[Ints, Floats]:
    return frame.track_ids[frame.cameras == 0], frame.pixels[frame.cameras == 0]


def _shared(frame: Frame, ids: Ints, pixels: Floats) -> tuple[Ints, Floats, Floats]:
    """Those of `ids` that the frame has, in order, with its pixels and theirs."""
    own_ids, own = _of_first_camera(frame)
    shared, here, there = np.intersect1d(own_ids, ids, True, return_indices=True)
    return shared, own[here], pixels[there]


def _has_slipped(frame: Frame, ids: Ints, pixels: Floats, flow: Floats, time: float) -> bool:
    _, now, both = _shared(frame, ids, np.hstack([pixels, flow]))
    expected = both[:, 2:] * (frame.time - time)
    squares = np.sum(expected**2, axis=1)
    if not squares.any():
        return False
    shares = np.sum((now - both[:, :2]) * expected, axis=1)[squares > 0] / squares[squares > 0]
    return bool(0.25 < np.median(shares) < 0.75)
