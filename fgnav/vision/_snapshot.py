"""A memory as it stands in the middle of a run, for a checkpoint."""

from bisect import bisect_left
from dataclasses import replace
from operator import attrgetter

import gtsam
import numpy as np

from fgnav.core.arrays import Floats, Ints
from fgnav.vision._memory import NO_STEP, Memory, Sighting
from fgnav.vision._place_map import PlaceMap

_YOUNG = 3.0  # seconds, in which a view's points still get better


def snapshot(
    memory: Memory, times: Floats, poses: Floats, origin: tuple[float, float, float] | None
) -> tuple[PlaceMap, Ints, Floats] | None:
    """A map in which every visit is a place; and for each of the body's `poses` in the window,
    a place and the pose in its frame. None while it is lost, or has seen no place.

    The `times` begin with the first pose, or with a visit that has settled.
    """
    if (
        memory.is_lost
        or not (memory._visits or memory._anchors)
        or memory._first_covariance is None
    ):
        return None
    found = memory._graph.as_map(*memory._rig_and_origin(origin), memory._first_covariance)
    numbers = {key: number for number, key in enumerate(memory._graph.places)}
    first = bisect_left(memory._anchors, times[0], key=attrgetter("time"))
    cameras = poses @ memory._mounting.matrix()

    def own(time: float) -> gtsam.Pose3:
        return gtsam.Pose3(cameras[np.searchsorted(times, time)])

    places, edges, placed = list(found._places), dict(found._edges), list(found.poses)
    anchors, before = (
        [each._replace(key=numbers[each.key]) for each in memory._anchors[first:]],
        memory._settled,
    )
    tether = memory._tether and memory._tether._replace(place=numbers[memory._tether.place])
    for visit in memory._visits:
        pose, number = own(time := visit.estimate.time), len(places)
        if visit.place is None or time > times[-1] - _YOUNG:
            visit.place = memory._place(visit, pose)
        if before is not None and tether is not None:
            step = visit.step._replace(step=own(before.estimate.time).between(pose))
            edges[tether.place, number] = edge = tether.edge.then(step)
            pose = gtsam.Pose3(placed[tether.place]) * edge.step
        if visit.sighting is not None:
            seen, edge = numbers[visit.sighting.place], visit.sighting.edge
            edges[seen, number] = (
                edge.fused(edges[seen, number]) if (seen, number) in edges else edge
            )
        places.append(visit.place)
        placed.append((memory._graph.pose(visit.key) if memory.is_corrected else pose).matrix())
        anchors.append(memory._anchor(visit, visit.key)._replace(key=number))
        before, tether = visit, Sighting(number, NO_STEP)
    if not any(len(place.points) for place in places):
        return None
    starts = [each.time if each.cut_at is None else each.cut_at for each in anchors]
    rows = (np.searchsorted(starts, times, "right") - 1).clip(0)
    steps = np.array([each.step.matrix() for each in anchors])
    seen_from = cameras[np.searchsorted(times, [each.time for each in anchors])]
    found = replace(found, poses=np.array(placed), _places=places, _edges=edges)
    keys = np.array([each.key for each in anchors])
    return found, keys[rows], (steps @ np.linalg.inv(seen_from))[rows] @ poses
