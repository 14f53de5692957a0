"""The scene's points, recovered after the fact from the camera poses."""

from dataclasses import dataclass

import numpy as np

from fgnav.core.arrays import Floats, Ints
from fgnav.factors.internal import triangulate
from fgnav.vision._resection import Points
from fgnav.vision._scene import Scene


@dataclass(frozen=True, eq=False)
class Structure:
    """Points (n, 3) in the world frame, and the track that each comes from."""

    track_ids: Ints
    points: Floats


def triangulate_all(scene: Scene) -> Structure:
    store = scene.store
    observations = np.argsort(store.strand[: store.size], kind="stable")
    strands, lengths = np.unique(store.strand[: store.size], return_counts=True)
    gathered = store.tracks_of(np.concatenate([[0], np.cumsum(lengths)]), observations)
    poses = scene.poses(gathered.frames)
    fitted, factors, misfits = triangulate(poses, gathered.tracks, scene.weights, 0.0)
    points = Points(poses, gathered.hosts, fitted, factors)
    good = np.flatnonzero(points.has_depth() & (misfits < 9 * (2 * lengths - 3) * scene.spread))
    # A track that jumped has several strands; the longest stands for it.
    good = good[np.argsort(-lengths[good], kind="stable")]
    track_ids, first = np.unique(store.track_ids[store.slot[strands[good]]], return_index=True)
    return Structure(track_ids, points.subset(good[first]).in_world())
