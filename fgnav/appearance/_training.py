"""Training: reads the images, and makes each region a grid or a route."""

import hashlib
import math
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike

from fgnav.appearance._atlas import Atlas
from fgnav.appearance._descriptor import Describer, Descriptor
from fgnav.appearance._grid import Grid
from fgnav.appearance._grid_training import train_grid
from fgnav.appearance._layout import (
    GridLayout,
    Traversal,
    as_grids,
    as_route,
    covers_an_area,
    split_regions,
)
from fgnav.appearance._pipeline import METHODS, Grey, ImagePipeline, Look, is_blank
from fgnav.appearance._route import Route
from fgnav.appearance._route_training import STRANGERS, evenly, train_route
from fgnav.core.arrays import Floats, finite_array
from fgnav.core.images import grey
from fgnav.errors import InputError, NoAnswerError
from fgnav.factors import Camera

_LAYOUTS = ("auto", "grid", "route")
_Trained = tuple[Grid | Route, list[str]]


def train_atlas(
    images: Iterable[ArrayLike],
    positions: ArrayLike,
    *,
    headings: ArrayLike = math.pi / 2,
    regions: str | Sequence[str] = "map",
    camera: Camera | None = None,
    method: str = "kernel",
    seed: int = 0,
    layout: str = "auto",
    descriptor: Describer | None = None,
) -> Atlas:
    """Learn where images are taken, from images at known positions.

    Args:
        images: Grey or BGR arrays; those of a route in the order taken. They are read once, so
            a generator saves memory.
        positions: (n, 2), the camera's, in any one unit. Several images may share one.
        headings: Where the camera looked, in radians from x, for all images or for each. By
            default that is along y on a grid, and the way of travel on a route. On a grid each
            distinct direction becomes a region of its own.
        regions: The name of the region, for all images or for each.
        camera: With it a fix also measures the heading: on a grid within 5 degrees of the
            trained one, and on a route if `headings` are given. A grid without it takes a turn
            for a step aside.
        method: A grid's interpolator: `kernel`, or `network` for the paper's.
        seed: Draws the held-out positions and a route's visual words.
        layout: `grid`, `route`, or `auto`: a grid if the positions cover an area and the camera
            looks one way, and else a route.
        descriptor: A function of your own in place of ours, from an 8-bit grey image of the first
            one's size to a vector. Only the vector's direction counts. It measures no heading, so
            `camera` is not used.

    Raises:
        InputError: Among others, for fewer than 16 positions, for images of other proportions,
            and on a grid for blank or duplicate images.
        NoAnswerError: The images do not tell the positions apart.
    """
    if method not in METHODS:
        raise InputError(f"the method must be one of {', '.join(METHODS)}, not {method!r}")
    if layout not in _LAYOUTS:
        raise InputError(f"the layout must be one of {', '.join(_LAYOUTS)}, not {layout!r}")
    if method == "network" and layout == "route":
        raise InputError("the method 'network' is for grids; leave it out for a route")
    if method == "network" and descriptor is not None:
        raise InputError("the method 'network' has the paper's descriptor, and takes no other")
    points = finite_array(positions, "positions", (None, 2))
    traversals = split_regions(points, headings, regions)
    layout = "grid" if method == "network" else layout
    grids = [_grids(traversal, layout) for traversal in traversals]
    # The user's function is given changed copies of these, so they are kept whole.
    whole = (
        {
            int(index)
            for own, groups in zip(traversals, grids, strict=True)
            for index in (own.images if groups else own.images[evenly(len(own.images), STRANGERS)])
        }
        if descriptor is not None
        else set()
    )
    lens = camera if descriptor is None else None
    pipeline, thumbnails, looks = _read_images(images, points, method, lens, descriptor, whole)
    trained: list[_Trained] = []
    for traversal, groups in zip(traversals, grids, strict=True):
        for group in groups:
            _require_distinct(thumbnails, points, group)
        try:
            trained += [_named(group, pipeline, thumbnails, looks, seed) for group in groups]
        except NoAnswerError:
            if layout == "grid":
                raise
            groups.clear()  # streets or aisles can fill an area, too
        if not groups:
            trained.append(_named(as_route(traversal), pipeline, thumbnails, looks, seed))
    warnings = [f"region {region.name!r}: {text}" for region, own in trained for text in own]
    if lens is not camera:
        warnings.append("the camera is not used: a descriptor of your own measures no heading")
    return Atlas(pipeline, [region for region, _ in trained], warnings)


def _grids(traversal: Traversal, layout: str) -> list[GridLayout]:
    """The traversal's grids; none if it is a route."""
    if layout != "auto":
        return as_grids(traversal) if layout == "grid" else []
    with suppress(InputError):
        if all(covers_an_area(group.places[group.at]) for group in as_grids(traversal)):
            return as_grids(traversal)
    return []


def _named(
    part: GridLayout | Traversal,
    pipeline: ImagePipeline,
    thumbnails: Sequence[Grey],
    looks: Sequence[Look],
    seed: int,
) -> _Trained:
    """Train one region, and put its name into any error."""
    own = [looks[index] for index in part.images]
    try:
        if isinstance(part, GridLayout):
            return train_grid(pipeline, part, own, seed)
        return train_route(pipeline, part, [thumbnails[index] for index in part.images], own, seed)
    except (InputError, NoAnswerError) as error:
        raise type(error)(f"region {part.name!r}: {error}") from None


def _read_images(
    images: Iterable[ArrayLike],
    positions: Floats,
    method: str,
    camera: Camera | None,
    function: Describer | None,
    whole: set[int],
) -> tuple[ImagePipeline, list[Grey], list[Look]]:
    """The pipeline that the first image sets, and each image shrunk and as the regions take it."""
    pipeline, thumbnails, looks = None, list[Grey](), list[Look]()
    for index, image in enumerate(images):
        if index == len(positions):
            raise InputError(f"there are more images than the {len(positions)} positions")
        picture = grey(image)
        size = (picture.shape[1], picture.shape[0])
        if pipeline is None:
            descriptor = None if function is None else Descriptor.of(function, size)
            pipeline = ImagePipeline(method, _calibrated_size(camera, size), camera, descriptor)
        if not pipeline.fits(picture):
            sizes = "{} x {}, which is not in proportion to {} x {}".format(*size, *pipeline.size)
            raise InputError(f"{_image_name(index, positions)} is {sizes}")
        thumbnails.append(pipeline.shrink(picture))
        if pipeline.descriptor is None:
            looks.append(thumbnails[-1])
        else:
            looks.append(picture.copy() if index in whole else pipeline.descriptor(picture))
    if pipeline is None or len(thumbnails) < len(positions):
        raise InputError(f"there are {len(positions)} positions but {len(thumbnails)} images")
    return pipeline, thumbnails, looks


def _require_distinct(thumbnails: Sequence[Grey], positions: Floats, group: GridLayout) -> None:
    seen: dict[bytes, int] = {}
    for index in group.images.tolist():
        name = _image_name(index, positions)
        if is_blank(thumbnails[index]):
            raise InputError(f"{name} is blank; leave it out")
        twin = seen.setdefault(hashlib.blake2b(thumbnails[index].tobytes()).digest(), index)
        if np.any(positions[twin] != positions[index]):
            raise InputError(f"{name} is a duplicate of {_image_name(twin, positions)}")


def _image_name(index: int, positions: Floats) -> str:
    return "image {} at ({:g}, {:g})".format(index + 1, *positions[index])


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
