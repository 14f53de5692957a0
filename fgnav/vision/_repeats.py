"""Finds frames whose pixels repeat the last frame's exactly, although the camera was moving.

Either the image came twice, or the tracker began anew at its old pixels, and so now follows other
points. The next frame tells which: its tracks move by two steps, or by one.
"""

import numpy as np

from fgnav.core.arrays import Floats, Ints
from fgnav.factors import Frame

_LEAST_TRACKS = 6
_LEAST_FLOW = 1.0  # pixels a frame; a slower camera may really have stopped


class Repeats:
    """Checks each frame in turn. `frames` has the numbers of those that repeated."""

    def __init__(self) -> None:
        self.frames: list[int] = []
        self._last: list[Frame] = []
        # The repeated tracks, their pixels, their flow a second before, and the time of those.
        self._stale: tuple[Ints, Floats, Floats, float] | None = None

    def check(self, number: int, frame: Frame) -> tuple[Frame, Ints]:
        """The frame without what it repeats, and the ids of tracks that follow other points now."""
        earlier, self._last = self._last, [*self._last[-1:], frame]
        stale, self._stale, none = self._stale, None, frame.track_ids[:0]
        if stale is not None:
            return frame, stale[0] if _has_slipped(frame, *stale) else none
        if (
            len(earlier) < 2
            or not np.isin(frame.pixels[:_LEAST_TRACKS, 0], earlier[1].pixels).any()
        ):
            return frame, none
        ids, now, then = _shared(frame, *_of_first_camera(earlier[1]))
        same = np.all(now == then, axis=1)
        if same.sum() < max(_LEAST_TRACKS, 0.8 * len(same)):
            return frame, none
        known, before, pixels = _shared(earlier[0], ids[same], now[same])
        if not len(known) or np.median(np.linalg.norm(pixels - before, axis=1)) < _LEAST_FLOW:
            return frame, none
        flow = np.zeros((same.sum(), 2))
        flow[np.isin(ids[same], known)] = (pixels - before) / (earlier[1].time - earlier[0].time)
        self._stale = ids[same], now[same], flow, earlier[1].time
        self.frames.append(number)
        kept = ~np.isin(frame.track_ids, ids[same])
        fresh = Frame(
            frame.time,
            frame.track_ids[kept],
            frame.pixels[kept],
            odometry=frame.odometry,
            cameras=frame.cameras[kept],
            depths=frame.depths[kept],
        )
        return fresh, none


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
