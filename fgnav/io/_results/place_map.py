"""A map of places as one archive."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import gtsam
import numpy as np

from fgnav.core.arrays import finite_array
from fgnav.factors import Camera
from fgnav.io._files.text import PathLike
from fgnav.io._results.archive import checked_poses, read_archive, write_archive

if TYPE_CHECKING:
    from fgnav.vision import PlaceMap

PLACE_MAP_VERSION = 1
_FORMAT = "fgnav place map"
_WIDTHS = 32, 128  # bytes in a descriptor: ORB's and SIFT's


def write_place_map(path: PathLike, found: "PlaceMap") -> None:
    """Write the map, atomically.

    Raises:
        InputError: The file cannot be written.
    """
    write_archive(path, _FORMAT, PLACE_MAP_VERSION, *map_parts(found))


def map_parts(found: "PlaceMap") -> tuple[dict[str, Any], dict[str, Any]]:
    """Its header and its arrays."""
    rig = [{**vars(each), "body_T_camera": each.body_T_camera.matrix()} for each in found.rig]
    places, edges = found._places, found._edges
    return {"rig": rig, "origin": found.origin}, {
        "poses": found.poses,
        "first_covariance": found._first_covariance,
        "ups": [np.zeros(4) if place.up is None else place.up for place in places],
        "shapes": [place.descriptors.shape for place in places],
        "descriptors": np.concatenate([place.descriptors.ravel() for place in places]),
        "points": np.vstack([place.points for place in places]),
        "edges": np.reshape(list(edges), (-1, 2)).astype(np.int64),
        "steps": np.reshape([edge.step.matrix() for edge in edges.values()], (-1, 4, 4)),
        "covariances": np.reshape([edge.covariance for edge in edges.values()], (-1, 6, 6)),
    }


def read_place_map(path: PathLike) -> "PlaceMap":
    """Read the map that this or any earlier release wrote.

    Raises:
        InputError: The file is missing, damaged, of another kind, larger than 1 GiB, or from a
            later release.
    """
    return read_archive(path, _FORMAT, PLACE_MAP_VERSION, "a map of places", map_from)


def map_from(header: Mapping[str, Any], arrays: Mapping[str, Any]) -> "PlaceMap":
    from scipy.sparse import coo_matrix, csgraph

    from fgnav.vision import PlaceMap
    from fgnav.vision.internal import Edge, Place

    poses, steps = checked_poses(arrays["poses"]), checked_poses(arrays["steps"])
    shapes, ups = arrays["shapes"], finite_array(arrays["ups"], "ups", (len(poses), 4))
    counts, sizes, pairs = shapes[:, 0], shapes.prod(axis=1), arrays["edges"]
    points = finite_array(arrays["points"], "points", (counts.sum(), 4)).astype(np.float32)
    descriptors = arrays["descriptors"]
    covariances = finite_array(arrays["covariances"], "covariances", (len(steps), 6, 6))
    first = finite_array(arrays["first_covariance"], "first_covariance", (6, 6))
    np.linalg.cholesky(np.concatenate([covariances, first[None]]))
    links = coo_matrix((np.ones(len(steps)), pairs.T), (len(poses),) * 2)
    are_sound = (
        descriptors.dtype == np.uint8 and descriptors.shape == (sizes.sum(),),
        counts.min() >= 0 and np.isin(shapes[:, 1], _WIDTHS).all(),
        (points[:, 2:] > 0).all() and (ups[:, 3] >= 0).all(),
        csgraph.connected_components(links, directed=False)[0] == 1,
    )
    if not all(are_sound):
        raise ValueError("its arrays do not fit together")
    parts = (np.split(a, np.cumsum(n)[:-1]) for a, n in ((descriptors, sizes), (points, counts)))
    places = [
        Place(own.reshape(shape), rows, up if up[3] else None)
        for own, rows, shape, up in zip(*parts, shapes, ups, strict=True)
    ]
    edges = {
        (a, b): Edge(gtsam.Pose3(step), covariance)
        for (a, b), step, covariance in zip(pairs.tolist(), steps, covariances, strict=True)
    }
    rig = tuple(
        Camera(**each | {"body_T_camera": gtsam.Pose3(checked_poses([each["body_T_camera"]])[0])})
        for each in header["rig"]
    )
    if (origin := header["origin"]) is not None:
        origin = tuple(finite_array(origin, "origin", (3,)).tolist())
    return PlaceMap(poses, rig, origin, places, edges, first)
