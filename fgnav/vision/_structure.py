"""The scene's points, recovered after the fact from the camera poses."""

from dataclasses import dataclass

import numpy as np

from fgnav.core.arrays import Floats, Ints
from fgnav.vision._scene import Scene


@dataclass(frozen=True, eq=False)
class Structure:
    """Points (n, 3) in the world frame and the path's unit, and the track (n,) of each."""

    track_ids: Ints
    points: Floats


def triangulate_all(scene: Scene) -> Structure:
    store = scene.store
    observations = np.argsort(store.chain[: store.size], kind="stable")
    chains, lengths = np.unique(store.chain[: store.size], return_counts=True)
    gathered = store.tracks_of(np.concatenate([[0], np.cumsum(lengths)]), observations)
    tracks = scene.lens.corrected(gathered.tracks, scene.rig)
    points, misfits = scene.fit(scene.poses(gathered.frames), tracks, 0.0)
    good = np.flatnonzero(
        points.has_depth() & (misfits < 9 * (2 * lengths - 3) * scene.variance_ratio)
    )
    # A track that jumped has several chains; the longest stands for it.
    good = good[np.argsort(-lengths[good], kind="stable")]
    track_ids, first = np.unique(store.track_ids[store.slot[chains[good]]], return_index=True)
    return Structure(track_ids, points.subset(good[first]).in_world())
