"""Features that can be recognised: SIFT keypoints, and corners with ORB descriptors."""

from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np

from fgnav.core.arrays import Floats, Image, Ints, inlined, kernel
from fgnav.core.simd import load, total
from fgnav.factors import Camera

_RATIO = 0.8  # Lowe's: a match's distance is below this share of the second nearest
_MOST_BY_SIZE = 0.75  # the largest share of the keypoints that is chosen by size
_RADIUS = 15  # of ORB's patch, in pixels
_COLUMNS = np.arange(-_RADIUS, _RADIUS + 2, dtype=np.float32)
_DISC = (np.hypot(_COLUMNS, _COLUMNS[:-1, None]) <= _RADIUS).astype(np.float32)
_INLIER_PIXELS = 1.5
_CONFIDENCE, _SPARE_DRAWS, _MOST_DRAWS = 0.99, 5, 300  # of RANSAC


@dataclass(frozen=True, eq=False)
class Described:
    """An image's features. Descriptors are bytes: 128 numbers for SIFT, 256 bits for ORB."""

    ids: Ints
    pixels: Floats
    descriptors: Any
    angles: Floats | None = None  # of SIFT keypoints, in radians

    @property
    def is_binary(self) -> bool:
        return bool(self.descriptors.shape[1] == 32)


def sift(image: Image, allowed: Image | None, count: int, *, wide: bool = False) -> Described:
    """The ids are left at -1. `wide` also keeps large keypoints, for wide steps."""
    detector = cv2.SIFT_create(
        0 if wide else count, contrastThreshold=0.01, enable_precise_upscale=True
    )
    keypoints, descriptors = detector.detectAndCompute(image, allowed)
    if wide and len(keypoints) > count:
        kept = _repeatable(keypoints, count)
        keypoints, descriptors = [keypoints[row] for row in kept.tolist()], descriptors[kept]
    if not len(keypoints):
        return Described(np.zeros(0, np.int64), np.zeros((0, 2)), np.zeros((0, 128), np.uint8))
    # A point with two orientations comes twice, and must be measured once.
    pixels, first = np.unique(
        cv2.KeyPoint_convert(keypoints).astype(float), axis=0, return_index=True
    )
    # RootSIFT: square roots of the histogram match better than the histogram.
    roots = np.sqrt(
        descriptors[first] / np.maximum(descriptors[first].sum(axis=1, keepdims=True), 1)
    )
    angles = np.radians([keypoints[row].angle for row in first.tolist()])
    return Described(
        np.full(len(pixels), -1), pixels, np.minimum(512 * roots, 255).astype(np.uint8), angles
    )


def _repeatable(keypoints: Any, count: int) -> Ints:
    """The strongest keypoints. In foliage those are specks that no other view shows alike, so the
    more there are to choose from, the more places go to the largest."""
    sizes, responses = np.transpose([(each.size, each.response) for each in keypoints])
    share = np.clip((len(keypoints) / count - 2) / 2, 0, _MOST_BY_SIZE)
    responses[np.argsort(-sizes, kind="stable")[: int(share * count)]] = np.inf
    return np.argsort(-responses, kind="stable")[:count]


def describe(image: Image, ids: Ints, pixels: Floats) -> Described:
    """ORB descriptors for the corners that are far enough from the image's edge."""
    parts = enumerate(zip(pixels.tolist(), _orientations(image, pixels).tolist(), strict=True))
    keypoints = [cv2.KeyPoint(u, v, 31, angle, 0, 0, row) for row, ((u, v), angle) in parts]
    keypoints, descriptors = cv2.ORB_create(nlevels=1, edgeThreshold=_RADIUS + 1).compute(
        image, keypoints
    )
    rows = np.array([keypoint.class_id for keypoint in keypoints], np.int64)
    return Described(
        ids[rows], pixels[rows], descriptors if len(rows) else np.zeros((0, 32), np.uint8)
    )


@kernel
def _orientations(image: Image, pixels: Floats) -> Floats:
    """atan2(sum(y I), sum(x I)) over a disc, in degrees; OpenCV omits this for given points."""
    angles = np.zeros(len(pixels))
    for n in range(len(pixels)):
        u, v, right, down = round(pixels[n, 0]), round(pixels[n, 1]), 0.0, 0.0
        if _RADIUS <= u < image.shape[1] - _RADIUS - 1 and _RADIUS <= v < image.shape[0] - _RADIUS:
            for y in range(-_RADIUS, _RADIUS + 1):
                row = load(_DISC[y + _RADIUS], 0, 32) * load(image[v + y], u - _RADIUS, 32)
                right, down = right + total(row * load(_COLUMNS, 0, 32)), down + y * total(row)
        angles[n] = np.degrees(np.arctan2(down, right)) % 360
    return angles


def match(first: Described, second: Described) -> tuple[Ints, Ints]:
    """The rows of the pairs that are each other's nearest, and clearly so."""
    if min(len(first.ids), len(second.ids)) < 2 or first.is_binary != second.is_binary:
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    if first.is_binary:
        a, b = (np.ascontiguousarray(side.descriptors).view(np.uint64) for side in (first, second))
        return _mutual(_all_hamming(a, b), _RATIO)
    a, b = first.descriptors.astype(np.float32), second.descriptors.astype(np.float32)
    distances = a @ (-2 * b.T)
    distances += np.sum(a * a, axis=1)[:, None]
    distances += np.sum(b * b, axis=1)
    return _mutual(distances, _RATIO**2)  # these are squared lengths


@inlined
def hamming(first: Any, row: int, second: Any, other: int) -> int:
    """Between two rows of four 64-bit words. The compiler turns the sums into one instruction."""
    total = np.uint64(0)
    for word in range(4):
        bits = first[row, word] ^ second[other, word]
        bits -= (bits >> np.uint64(1)) & np.uint64(0x5555555555555555)
        pairs = np.uint64(0x3333333333333333)
        bits = (bits & pairs) + ((bits >> np.uint64(2)) & pairs)
        bits = (bits + (bits >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
        total += (bits * np.uint64(0x0101010101010101)) >> np.uint64(56)
    return int(total)


@kernel
def _all_hamming(first: Any, second: Any) -> Any:
    distances = np.empty((len(first), len(second)), np.float32)
    for row in range(len(first)):
        for other in range(len(second)):
            distances[row, other] = hamming(first, row, second, other)
    return distances


@kernel
def _mutual(distances: Any, ratio: float) -> tuple[Ints, Ints]:
    """The rows and columns that are each other's least, and pass the ratio test along the row."""
    rows, columns = distances.shape
    choice, chosen_by = np.full(rows, -1), np.full(columns, -1, np.int32)
    least = np.full(columns, np.inf, np.float32)
    for row in range(rows):
        own, best, runner_up = distances[row], np.inf, np.inf
        for column in range(columns):  # apart, as this loop vectorises
            chosen_by[column] = row if own[column] < least[column] else chosen_by[column]
            least[column] = min(own[column], least[column])
        for column in range(columns):
            if own[column] < runner_up:
                if own[column] < best:
                    best, runner_up, choice[row] = own[column], best, column
                else:
                    runner_up = own[column]
        if not best < ratio * runner_up:
            choice[row] = -1
    kept = np.array(
        [row for row in range(rows) if choice[row] >= 0 and chosen_by[choice[row]] == row]
    )
    return kept, choice[kept]


def essential_matrix(first: Floats, second: Floats, *options: Any) -> tuple[Any, Any]:
    """OpenCV's, with its inliers, for rays and its RANSAC's `options`. None if none is found."""
    try:
        essential, fits = cv2.findEssentialMat(first.copy(), second.copy(), np.eye(3), *options)
    except cv2.error:  # raised for degenerate sets of points, such as those on a coarse grid
        return None, None
    return essential, fits


def verified_matches(
    first: Described, second: Described, camera: Camera, least: int, pixels: float = _INLIER_PIXELS
) -> tuple[Ints, Ints]:
    """The matches that one motion of the camera explains; none if there are fewer than `least`."""
    a, b = match(first, second)
    rays = np.hstack([camera.normalize(first.pixels[a]), camera.normalize(second.pixels[b])])
    usable = np.isfinite(rays).all(axis=1)
    a, b, rays = a[usable], b[usable], rays[usable]
    if len(a) >= least:
        # A draw of five inliers has the chance w^5, and a share w below `least` is of no use.
        draws = np.log(1 - _CONFIDENCE) / np.log(1 - (least / (len(a) + 1)) ** 5)
        draws = int(min(draws + _SPARE_DRAWS, _MOST_DRAWS))
        essential, fits = essential_matrix(
            rays[:, :2], rays[:, 2:], cv2.USAC_DEFAULT, _CONFIDENCE, pixels / camera.fx, draws
        )
        if essential is not None and fits.sum() >= max(least, 0.25 * len(a)):
            return a[fits.ravel() > 0], b[fits.ravel() > 0]
    return a[:0], b[:0]
