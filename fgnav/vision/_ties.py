"""Tracks across a survey's photographs, whatever the order in which they were taken."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fgnav.core.arrays import Floats, Ints
from fgnav.factors import Camera, Frame
from fgnav.vision._descriptors import Described, verified_matches
from fgnav.vision._faint import faint_matches
from fgnav.vision._places import Places

# The tracker has matched each photograph with so many before it.
_IN_SEQUENCE = 3
_NEIGHBOURS, _LEAST_MATCHES = 6, 15
# The way to a photograph of another strip is so many times its distance.
_DETOUR = 1.5
# A photograph with fewer ties than this is searched for faint matches too.
_FIRM_TIES = 60


class DescribedFrame(Frame):
    """A frame with the descriptors of its SIFT keypoints."""

    described: Described | None = None


class Ties(NamedTuple):
    """Observations in the order of their tracks, and within a track in that of their views."""

    tracks: Ints
    views: Ints
    pixels: Floats


def neighbours(places: Floats) -> list[tuple[int, int]]:
    """Each view with the nearest that the tracker has not matched it with."""
    pairs: set[tuple[int, int]] = set()
    way = np.append(0, np.cumsum(np.linalg.norm(np.diff(places, axis=0), axis=1)))
    for view, place in enumerate(places):
        distances = np.linalg.norm(places - place, axis=1)
        order = np.argsort(distances, kind="stable")
        order = order[np.abs(order - view) > _IN_SEQUENCE]
        # Where a strip's photographs lie close together, they would take all the places.
        across = order[np.abs(way[order] - way[view]) > _DETOUR * distances[order]]
        nearest = np.append(order[:_NEIGHBOURS], across[: _NEIGHBOURS // 2])
        pairs.update((min(view, other), max(view, other)) for other in nearest.tolist())
    return sorted(pairs)


def look_alikes(described: Sequence[Described | None]) -> list[tuple[int, int]]:
    """The same by the descriptors' votes, for views whose places are not known."""
    views, index = np.flatnonzero([each is not None for each in described]), Places()
    for each in filter(None, described):
        index.add(each)
    pairs: set[tuple[int, int]] = set()
    for view, own in zip(views.tolist(), index.views, strict=True):
        votes = index.votes(own, np.where(np.abs(views - view) > _IN_SEQUENCE, 0, -1))
        best = np.argsort(-votes, kind="stable")[: min(_NEIGHBOURS, np.count_nonzero(votes))]
        pairs.update((min(view, other), max(view, other)) for other in views[best].tolist())
    return sorted(pairs)


def count_chained(frames: Sequence[Frame]) -> int:
    """The first frame, and those that are firmly tied to the one before."""
    shared = (len(np.intersect1d(a.track_ids, b.track_ids)) for a, b in pairwise(frames))
    return 1 + sum(count >= _FIRM_TIES for count in shared)


def tie(frames: Sequence[Frame], places: Floats | None, camera: Camera, pixel_sigma: float) -> Ties:
    """The frames' tracks, joined by their links and by matches between neighbouring `places`."""
    described = [frame.described if isinstance(frame, DescribedFrame) else None for frame in frames]
    joined = [frame.links for frame in frames]
    pairs = look_alikes(described) if places is None else neighbours(places)

    def join(pair: tuple[int, int], match: Callable[..., tuple[Ints, Ints]]) -> None:
        first, second = (described[view] for view in pair)
        if first is not None and second is not None:
            a, b = match(first, second, least=_LEAST_MATCHES)
            joined.append(np.column_stack([first.ids[a], second.ids[b]]))

    for pair in pairs:
        # The lens may still be a guess, so the test is looser than the tracker's.
        join(pair, partial(verified_matches, camera=camera, pixels=2.5 * pixel_sigma))
    ties = _joined(frames, np.vstack(joined))
    is_loose = np.bincount(ties.views, minlength=len(frames)) < _FIRM_TIES
    for pair in (*pairwise(range(len(frames))), *pairs):
        if is_loose[list(pair)].any():
            join(pair, faint_matches)
    return _joined(frames, np.vstack(joined)) if is_loose.any() else ties


def _joined(frames: Sequence[Frame], edges: Ints) -> Ties:
    """`edges` are pairs of ids that show one point."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    ids = np.concatenate([frame.track_ids for frame in frames])
    size = int(max(ids.max(initial=0), edges.max(initial=0))) + 1
    graph = coo_array((np.ones(len(edges)), tuple(edges.T)), shape=(size, size))
    tracks = connected_components(graph, directed=False)[1][ids].astype(np.int64)
    views = np.repeat(np.arange(len(frames)), [len(frame.track_ids) for frame in frames])
    # A track with two features in one view has a wrong match, and loses both.
    _, rows, counts = np.unique(tracks * len(frames) + views, return_index=True, return_counts=True)
    rows = rows[counts == 1]
    rows = rows[np.bincount(tracks[rows])[tracks[rows]] > 1]
    pixels = np.vstack([frame.pixels for frame in frames])
    return Ties(np.unique(tracks[rows], return_inverse=True)[1], views[rows], pixels[rows])
