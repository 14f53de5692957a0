"""The checks on training data, and its division into regions."""

import hashlib
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import Delaunay, KDTree

from fgnav.appearance._view import Grey, View, is_blank
from fgnav.core.arrays import Floats, Ints, finite_array
from fgnav.core.images import grey
from fgnav.errors import InputError
from fgnav.factors import Camera

_FEWEST_PLACES = 16
_WOBBLE = math.radians(5)


@dataclass(frozen=True)
class Group:
    """One region's `images`, by index, each with its place (`at`) and its turn from `heading`.

    Places that all but coincide share a number in `spots`, and are held out together.
    """

    name: str
    heading: float
    images: Ints
    turns: Floats
    at: Ints
    places: Floats
    spots: Ints
    spacing: float


def group_images(
    positions: Floats, headings: ArrayLike, regions: str | Sequence[str]
) -> list[Group]:
    """A group for each region and direction."""
    count = len(positions)
    _require_places(count, count, "")
    each = headings if np.ndim(headings) else np.full(count, headings)
    angles = finite_array(each, "headings", (count,))
    if np.abs(angles).max() > 7:
        raise InputError(f"headings are in radians, but one is {angles[np.abs(angles).argmax()]:g}")
    names = np.array([regions] * count if isinstance(regions, str) else regions, dtype=str)
    if names.shape != (count,):
        raise InputError(f"there are {count} positions but {names.size} names of regions")
    groups = []
    for name in dict.fromkeys(names.tolist()):
        members = np.flatnonzero(names == name)
        directions = _directions(angles[members])
        for direction in directions:
            images = members[direction]
            rays = np.exp(1j * angles[images])
            heading = float(np.angle(rays.sum()))
            turns = np.angle(rays * np.exp(-1j * heading))
            label = name if len(directions) == 1 else f"{name}@{round(math.degrees(heading))}"
            if np.abs(turns).max() > _WOBBLE:
                raise InputError(
                    f"region {label!r}: the headings spread over {np.degrees(np.ptp(turns)):.0f} "
                    "degrees; a map needs the camera to look one way, to within 5"
                )
            layout = _layout(positions[images], f"region {label!r}: ")
            groups.append(Group(label, heading, images, turns, *layout))
    return groups


def _directions(angles: Floats) -> list[Ints]:
    """The indices of each bunch of headings."""
    order = np.argsort(angles % math.tau)
    ordered = angles[order] % math.tau
    gaps = np.diff(ordered, append=ordered[0] + math.tau) > 2 * _WOBBLE
    bunches = (np.cumsum(gaps) - gaps) % max(gaps.sum(), 1)
    return [np.sort(order[bunches == bunch]) for bunch in np.unique(bunches)]


def _layout(positions: Floats, prefix: str) -> tuple[Ints, Floats, Ints, float]:
    """Each image's place, the places, their spots, and the usual distance between neighbours."""
    places, at = np.unique(positions, axis=0, return_inverse=True)
    _require_places(len(positions), len(places), prefix)
    centred = places - places.mean(axis=0)
    length, breadth = np.linalg.svd(centred, compute_uv=False)
    if breadth < 0.02 * length:
        raise InputError(f"{prefix}the positions lie on one line; they must cover an area")
    triangles = centred[Delaunay(centred).simplices]
    sides = np.linalg.norm(triangles - np.roll(triangles, 1, axis=1), axis=2)
    spacing = float(np.quantile(sides.max(axis=1), 0.75)) / math.sqrt(2)
    pairs = KDTree(places).query_pairs(spacing / 10, output_type="ndarray")
    links = coo_array((np.ones(len(pairs)), pairs.T), shape=(len(places),) * 2)
    count, spots = connected_components(links, directed=False)
    if count < _FEWEST_PLACES:  # unbroken tracks, whose images are much closer than the tracks are
        spots = np.unique(centred // spacing, axis=0, return_inverse=True)[1].ravel()
    return at.ravel(), places, spots, spacing


def _require_places(images: int, places: int, prefix: str) -> None:
    if places < _FEWEST_PLACES:
        found = f"{places} positions are too few"
        if places < images:
            found = f"the positions are duplicates: {images} images stand at only {places}"
        raise InputError(f"{prefix}{found}; a map needs at least {_FEWEST_PLACES} different ones")


def shrink_images(
    images: Iterable[ArrayLike], positions: Floats, method: str, camera: Camera | None
) -> tuple[View, list[Grey]]:
    """The view that the first image sets, and each image at its size."""
    view, smalls = None, list[Grey]()
    seen: dict[bytes, int] = {}

    def called(index: int) -> str:
        return "image {} at ({:g}, {:g})".format(index + 1, *positions[index])

    for index, image in enumerate(images):
        if index == len(positions):
            raise InputError(f"there are more images than the {len(positions)} positions")
        picture = grey(image)
        size = (picture.shape[1], picture.shape[0])
        view = view or View(method, _calibrated_size(camera, size), camera)
        if not view.fits(picture):
            sizes = "{} x {}, which is not in proportion to {} x {}".format(*size, *view.size)
            raise InputError(f"{called(index)} is {sizes}")
        smalls.append(view.shrink(picture))
        if is_blank(smalls[-1]):
            raise InputError(f"{called(index)} is blank; leave it out")
        twin = seen.setdefault(hashlib.blake2b(smalls[-1].tobytes()).digest(), index)
        if (positions[twin] != positions[index]).any():
            raise InputError(f"{called(index)} is a duplicate of {called(twin)}")
    if view is None or len(smalls) < len(positions):
        raise InputError(f"there are {len(positions)} positions but {len(smalls)} images")
    return view, smalls


def _calibrated_size(camera: Camera | None, size: tuple[int, int]) -> tuple[int, int]:
    if camera is None:
        return size
    width, height = camera.size or size
    if not (0.25 < camera.cx / width < 0.75 and 0.25 < camera.cy / height < 0.75):
        raise InputError(
            f"the camera's principal point ({camera.cx:g}, {camera.cy:g}) is far from the middle "
            f"of {width} x {height} pixels; was it calibrated at another size?"
        )
    return width, height
