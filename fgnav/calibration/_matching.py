"""Finding each rod in the images, from where the nominal machine and a rough camera put it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice

import cv2
import gtsam
import numpy as np
from numpy.typing import ArrayLike

from fgnav.calibration._edges import MARGIN, PIECE, SHADING_BIAS, refine, straight_edge
from fgnav.calibration._observations import Observations, require_reachable
from fgnav.calibration._screening import screen
from fgnav.core.arrays import Floats, finite_array
from fgnav.errors import InputError, NoAnswerError
from fgnav.factors import Camera
from fgnav.factors.internal import Mechanism, RodEdges, dot, grazing, moved, pixel_rays, unit

# The images on which the first guess is corrected, and how far it may be off, in radians.
_FIRST_IMAGES = 6
_FIRST_REACH = 0.12
_REACH = 0.016
# The joints hide the rods' ends.
_FREE_PART = np.linspace(0.08, 0.92, 80)[:, None]
_THINNEST = 5.0

_Shot = tuple[Floats, np.ndarray, str]


@dataclass(frozen=True)
class _Track:
    """Where a rod is expected: pixels (n, 2) along it, unit normals, and half its width."""

    centres: Floats
    normals: Floats
    half_widths: Floats


def find_edges(
    mechanism: Mechanism,
    camera: Camera,
    encoders: ArrayLike,
    images: Iterable[np.ndarray],
    *,
    base_T_camera: gtsam.Pose3,
    names: Sequence[str] = (),
) -> Iterator[RodEdges]:
    """Yield the rods' edges in each 8-bit grey image, taken at a row of `encoders` (n, legs).

    `base_T_camera` is a rough guess, good to a few centimetres and degrees. The first six
    images correct it, and the mechanism's parameters, before anything is yielded.

    Raises:
        NoAnswerError: The rods are not near the guess.
    """
    readings = finite_array(encoders, "encoders", (None, len(mechanism.workspace)))
    labels = list(names) or [str(number + 1) for number in range(len(readings))]
    if len(labels) != len(readings):
        raise InputError(f"there are {len(labels)} names for {len(readings)} poses")
    for row, label in zip(readings, labels, strict=True):
        require_reachable(mechanism, row, label)
    shots = _shots(camera, readings, images, labels)
    first = list(islice(shots, _FIRST_IMAGES))
    try:
        model, pose = _corrected(mechanism, camera, base_T_camera.inverse(), first)
    except NoAnswerError as error:
        raise NoAnswerError(
            f"the first images show no rods near the guess of the camera's pose: {error}"
        ) from error
    for shot in chain(first, shots):
        yield _search(model, camera, pose, _REACH, *shot)


def _corrected(
    nominal: Mechanism, camera: Camera, pose: gtsam.Pose3, shots: list[_Shot]
) -> tuple[Mechanism, gtsam.Pose3]:
    """The machine and `camera_T_base` that wide searches in these images agree with."""
    model, legs = nominal, len(nominal.workspace)
    for _ in range(3):
        views = [_search(model, camera, pose, _FIRST_REACH, *shot) for shot in shots]
        sights = Observations(nominal, camera).extended(views).sights
        (values, sizes, pose), kept = screen(nominal, sights, camera_T_base=pose)
        found = dict(zip(nominal.parameters, values.tolist(), strict=True))
        model = replace(nominal, parameters=found, rod_spacing=float(sizes[0]))
        all_rods = len(np.unique(sights.rods[kept])) == 2 * legs
        if all_rods and kept.sum() > 1.5 * legs * len(shots):
            break
    if kept.mean() < 0.5:
        raise NoAnswerError("most of what was found fits no rod")
    # A rod that is always taken for its twin fits perfectly, on a machine of other dimensions.
    if not all_rods and np.abs(values - nominal._values).max() > nominal.rod_spacing / 4:
        raise NoAnswerError("a rod may have been taken for its twin")
    return model, pose


def _shots(
    camera: Camera, readings: Floats, images: Iterable[np.ndarray], names: list[str]
) -> Iterator[_Shot]:
    count = 0
    for count, image in enumerate(images, 1):
        if count > len(names):
            break
        name = names[count - 1]
        if np.asarray(image).dtype != np.uint8:
            raise InputError(f"{name}: expected an 8-bit image, not {np.asarray(image).dtype}")
        if np.ndim(image) != 2 or (camera.size and image.shape[::-1] != tuple(camera.size)):
            size = "{} x {} pixels".format(*camera.size) if camera.size else "any size"
            raise InputError(
                f"{name}: expected a grey image of {size}, not {np.shape(image)[::-1]}"
            )
        yield readings[count - 1], image.astype(np.float32), name
    if count != len(names):
        raise InputError(f"there must be one image for each of the {len(names)} poses")


def _search(
    mechanism: Mechanism,
    camera: Camera,
    camera_T_base: gtsam.Pose3,
    reach: float,
    encoders: Floats,
    image: np.ndarray,
    name: str,
) -> RodEdges:
    ends = moved(camera_T_base, mechanism.rod_ends([encoders])[0])
    tracks = _tracks(camera, ends, mechanism.rod_radius, image.shape)
    unseen = {rod: "out of view, or too thin" for rod in range(len(ends)) if rod not in tracks}
    edges = {}
    if tracks:
        tracks = _shifted(image, tracks, reach * camera.fx)
        sides = [(track, side) for track in tracks.values() for side in (1, -1)]
        counts = [len(track.centres) for track, _ in sides]
        points, sigmas = refine(
            image,
            np.concatenate([t.centres + s * t.half_widths[:, None] * t.normals for t, s in sides]),
            np.concatenate([-side * track.normals for track, side in sides]),
            np.concatenate([track.half_widths for track, _ in sides]),
            np.repeat(np.arange(len(sides)), counts),
        )
        cuts = np.cumsum(counts)[:-1]
        pieces = zip(
            np.split(pixel_rays(camera, points), cuts), np.split(sigmas, cuts), strict=True
        )
        lines = [straight_edge(rays, noise, camera) for rays, noise in pieces]
        for rod, one, other in zip(tracks, lines[::2], lines[1::2], strict=True):
            if one and other:
                edges[rod] = one, other
            else:
                unseen[rod] = "hidden, or without two straight edges"
    return RodEdges(
        encoders,
        list(edges),
        [[pixels for pixels, _ in pair] for pair in edges.values()],
        sigmas=[[sigma for _, sigma in pair] for pair in edges.values()],
        bias_sigma=SHADING_BIAS,
        name=name,
        unseen=unseen,
    )


def _tracks(
    camera: Camera, ends: Floats, radius: float, shape: tuple[int, ...]
) -> dict[int, _Track]:
    points = ends[:, :1] + _FREE_PART * (ends[:, 1:] - ends[:, :1])
    with np.errstate(all="ignore"):
        touching = np.nan_to_num(grazing(points, unit(ends[:, 1] - ends[:, 0]), radius)[0])
        pixels = camera.project(touching.reshape(-1, 3)).reshape(len(ends), 2, -1, 2)
        inside = np.all((pixels > MARGIN) & (pixels < np.subtract(shape[::-1], MARGIN)), axis=3)
        # A lens's polynomial folds far rays back into the image.
        inside[inside] = dot(pixel_rays(camera, pixels[inside]), unit(touching[inside])) > 1 - 1e-9
    tracks = {}
    for rod, seen in enumerate(inside.all(axis=1)):
        one, other = pixels[rod][:, seen]
        middle = (one + other) / 2
        lengths = np.cumsum(np.linalg.norm(np.diff(middle, axis=0, prepend=middle[:1]), axis=1))
        if len(lengths) < 3 or lengths[-1] < 5 * PIECE:
            continue
        normals = unit(np.gradient(middle, axis=0)[:, ::-1] * [1, -1])
        stations = np.arange(0, lengths[-1], PIECE)
        columns = [*middle.T, *normals.T, np.abs(dot(one - other, normals)) / 2]
        table = np.column_stack([np.interp(stations, lengths, column) for column in columns])
        if 2 * table[:, 4].min() >= _THINNEST:
            tracks[rod] = _Track(table[:, :2], table[:, 2:4], table[:, 4])
    return tracks


def _shifted(image: np.ndarray, tracks: dict[int, _Track], reach: float) -> dict[int, _Track]:
    """Each track, moved and tilted to where both its edges are strongest."""
    steps = np.arange(-round(reach), round(reach) + 1)
    tilts = steps[np.abs(steps) <= max(reach / 3, 8)]
    votes = {rod: _votes(image, track, steps, tilts) for rod, track in tracks.items()}
    shifted = {}
    for rod, track in tracks.items():
        # A rod looks like its twin, but only the right shift finds both.
        twin = cv2.dilate(votes[rod ^ 1], np.ones((11, 11))) if rod ^ 1 in votes else 0
        tilt, shift = np.unravel_index(np.argmax(votes[rod] + twin / 2), votes[rod].shape)
        offsets = steps[shift] + tilts[tilt] * np.linspace(-1, 1, len(track.centres))
        centres = track.centres + offsets[:, None] * track.normals
        normals = unit(np.gradient(centres, axis=0)[:, ::-1] * [1, -1])
        shifted[rod] = _Track(centres, normals, track.half_widths)
    return shifted


def _votes(image: np.ndarray, track: _Track, steps: np.ndarray, tilts: np.ndarray) -> np.ndarray:
    """(tilts, steps): the strength of the weaker edge, summed along the rod."""
    span = steps[-1] + tilts[-1]
    strengths = []
    for side in (1, -1):
        offsets = side * track.half_widths[:, None] + np.arange(-span - 1, span + 2)
        places = track.centres[:, None] + offsets[..., None] * track.normals[:, None]
        strip = cv2.remap(
            image, places.astype(np.float32), None, cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE
        )
        strengths.append(cv2.blur(np.abs(strip[:, 2:] - strip[:, :-2]), (3, 1)))
    strength = np.sqrt(np.abs(np.minimum(*strengths)))
    starts = tilts[-1] + np.round(tilts[:, None] * np.linspace(-1, 1, len(strength))).astype(int)
    windows = np.lib.stride_tricks.sliding_window_view(strength, len(steps), axis=1)
    return np.asarray(windows[np.arange(len(strength)), starts].mean(axis=1))
