"""Finders of lines, corners and coloured blobs. Each reads only the window that it is given."""

import math
from collections.abc import Iterable
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from fgnav.core.arrays import Floats
from fgnav.errors import InputError
from fgnav.factors import Landmark
from fgnav.uncertainty._windows import Window

Image = NDArray[np.uint8]

MARGIN = 6  # pixels of surroundings that a finder needs
COLOUR_TOLERANCE = 24.0  # grey levels, in each channel
_LUMA = np.array([0.114, 0.587, 0.299])  # of blue, green and red, as in OpenCV's grey
_SHORTEST_LINE, _SMALLEST_BLOB = 20.0, 9  # pixels
_LONGEST_POINT, _SHORTEST_STRIPE = 4, 5  # a blob's length over its width
_COLLINEAR = 1.5  # pixels by which a piece of an edge may lie off that edge
_CORNER_STRENGTH = 1e-3  # a right angle with a contrast of about 16 grey levels
_MOST_CANDIDATES = 8
_END_ROWS = 6  # rows of a stripe that are averaged at each end


def find_landmark(image: Image, window: Window, landmark: Landmark) -> list[Floats]:
    """What looks like the landmark in the window, strongest first.

    Each candidate is one pixel (1, 2) of a point, or two (2, 2) of a line, as `u, v` in the whole
    image. The image is 8-bit, grey or in OpenCV's colour order.

    Raises:
        InputError: The image is of another type.
    """
    image = np.asarray(image)
    if image.dtype != np.uint8 or image.ndim < 2 or image.shape[2:] not in ((), (3,)):
        raise InputError(f"an image must be 8-bit grey or BGR, not {image.dtype} {image.shape}")
    patch = np.ascontiguousarray(image[window.top : window.bottom, window.left : window.right])
    if min(patch.shape[:2]) < 3:
        return []
    if landmark.kind != "point":
        found = _stripes(patch, landmark.colour) if landmark.colour else _edges(_grey(patch))
    elif landmark.colour and landmark.finder != "corner":
        found = _blob_centres(patch, landmark.colour)
    else:
        found = _corners(_grey(patch))
    return [pixels + np.array([window.left, window.top]) for pixels in found[:_MOST_CANDIDATES]]


def colour_at(image: Image, pixels: Floats) -> Floats:
    """Red, green and blue in the middle of a candidate."""
    u, v = np.clip(np.rint(pixels.mean(axis=0)), 0, np.array(image.shape[1::-1]) - 1).astype(int)
    return np.broadcast_to(image[v, u], 3)[::-1].astype(float)


def is_distinct(image: Image, landmark: Landmark, others: Iterable[Landmark]) -> bool:
    """Whether its colour and shape alone tell it from all the others, in such an image."""
    if not landmark.colour or landmark.finder == "corner":
        return False
    own = _as_shown(image, landmark.colour)
    return all(
        np.abs(_as_shown(image, other.colour) - own).max() > 2 * COLOUR_TOLERANCE
        for other in others
        if other.colour
        and other.id != landmark.id
        and (other.kind == "point") == (landmark.kind == "point")
    )


def _as_shown(image: Image, colour: Any) -> Floats:
    return np.array(colour[::-1] if np.ndim(image) == 3 else [_LUMA @ colour[::-1]], dtype=float)


def _grey(patch: Image) -> Image:
    return patch if patch.ndim == 2 else np.asarray(cv2.cvtColor(patch, cv2.COLOR_BGR2GRAY))


def _blobs(patch: Image, colour: Any) -> list[tuple[Floats, bool]]:
    """The pixels of each patch of this colour, largest first, and whether the rim cuts it."""
    wanted = _as_shown(patch, colour)
    limits = [tuple((wanted + side * COLOUR_TOLERANCE).tolist()) for side in (-1, 1)]
    _, labels, boxes, _ = cv2.connectedComponentsWithStats(cv2.inRange(patch, *limits))
    blobs = []
    for label in 1 + np.argsort(-boxes[1:, 4])[: 4 * _MOST_CANDIDATES]:
        left, top, width, height, size = boxes[label].tolist()
        if size >= _SMALLEST_BLOB:
            v, u = np.nonzero(labels[top : top + height, left : left + width] == label)
            room = min(left, top, patch.shape[1] - left - width, patch.shape[0] - top - height)
            blobs.append((np.column_stack([u + left, v + top]).astype(float), room == 0))
    return blobs


def _axis(points: Floats) -> tuple[Floats, float, float]:
    """The line through the points as its two ends, its length, and its width.

    Points that fill a strip of the width w evenly have the variance w^2 / 12 across it.
    """
    centre = points.mean(axis=0)
    variances, axes = np.linalg.eigh(np.cov(points.T, bias=True))
    along = (points - centre) @ axes[:, 1]
    ends = centre + np.outer([along.min(), along.max()], axes[:, 1])
    return ends, float(np.ptp(along)), math.sqrt(12 * max(variances[0], 0.0))


def _blob_centres(patch: Image, colour: Any) -> list[Floats]:
    # The centre of a blob that is cut off would be wrong, and a long one is no point.
    whole = [(points, *_axis(points)[1:]) for points, cut in _blobs(patch, colour) if not cut]
    compact = [points for points, length, width in whole if length < _LONGEST_POINT * width]
    return [points.mean(axis=0)[None] for points in compact]


def _stripes(patch: Image, colour: Any) -> list[Floats]:
    found = []
    for points, _ in _blobs(patch, colour):
        ends, length, width = _axis(points)
        if length >= max(_SHORTEST_LINE, _SHORTEST_STRIPE * width):
            middles = _middles(points.astype(int), ends, patch.shape)
            if len(middles) >= _SHORTEST_LINE:
                # A lens bends the stripe, so the two pixels are not taken from a fitted line.
                found.append(
                    np.array([middles[:_END_ROWS].mean(axis=0), middles[-_END_ROWS:].mean(axis=0)])
                )
    return found


def _middles(points: NDArray[Any], ends: Floats, shape: tuple[int, ...]) -> Floats:
    """The middle of each whole row or column across a stripe, which perspective does not bias."""
    along = int(np.abs(ends[1] - ends[0]).argmax())
    at, across = points[:, along], points[:, 1 - along]
    counts, sums = np.bincount(at), np.bincount(at, across)
    counts[at[(across == 0) | (across == shape[along] - 1)]] = 0
    kept = np.flatnonzero(counts)
    trim = len(kept) // 10  # the ends are cut at a slant
    kept = kept[trim : len(kept) - trim]
    middles = np.column_stack([kept, sums[kept] / counts[kept]])
    return middles[:, ::-1] if along else middles


def _edges(grey: Image) -> list[Floats]:
    segments = cv2.createLineSegmentDetector().detect(grey)[0]
    pieces = [] if segments is None else list(segments.reshape(-1, 2, 2).astype(float))
    lines: list[Floats] = []
    for piece in sorted(pieces, key=lambda ends: -math.dist(*ends))[: 8 * _MOST_CANDIDATES]:
        for index, line in enumerate(lines):
            dx, dy = (line[1] - line[0]) / math.dist(*line)
            if np.abs((piece - line[0]) @ [-dy, dx]).max() < _COLLINEAR:
                lines[index] = _axis(np.vstack([line, piece]))[0]
                break
        else:
            if math.dist(*piece) >= _SHORTEST_LINE:
                lines.append(piece)
    return lines


def _corners(grey: Image) -> list[Floats]:
    strongest = float(cv2.cornerMinEigenVal(grey, 5).max())
    if strongest <= _CORNER_STRENGTH or min(grey.shape) < 2 * MARGIN:
        return []
    quality = max(0.3, _CORNER_STRENGTH / strongest)
    corners = cv2.goodFeaturesToTrack(grey, _MOST_CANDIDATES, quality, MARGIN, blockSize=5)
    if corners is None:
        return []
    until = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 20, 0.01)
    corners = cv2.cornerSubPix(grey, corners, (3, 3), (-1, -1), until)
    return list(corners.reshape(-1, 1, 2).astype(float))
