"""Corners, and optical flow between images that differ little."""

import cv2
import numpy as np

from fgnav.core.arrays import Bools, Floats, Image, kernel

_STOP = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 15, 0.03)
# Weak corners are wanted too: `align` weeds out those that cannot be followed.
_QUALITY = 0.001
_WINDOW = 13
_ROUND_TRIP = 0.5  # pixels


def flow(
    before: Image, after: Image, pixels: Floats, guess: Floats, levels: int, window: int = _WINDOW
) -> tuple[Floats, Bools]:
    """Where the pixels went, by Lucas-Kanade, and which of them were found within the image."""
    if not len(pixels):
        return pixels, np.zeros(0, dtype=bool)
    there, found, _ = cv2.calcOpticalFlowPyrLK(
        *(before, after, pixels.astype(np.float32), guess.astype(np.float32)),
        winSize=(window, window),
        maxLevel=levels,
        criteria=_STOP,
        flags=cv2.OPTFLOW_USE_INITIAL_FLOW,
    )
    inside = np.all((there >= 2) & (there < np.array(after.shape[::-1]) - 3), axis=1)
    return there.astype(float), inside & (found.ravel() > 0)


def follow(
    before: Image, after: Image, pixels: Floats, guess: Floats, *, levels: int
) -> tuple[Floats, Bools]:
    """As `flow`, but only those count that flow back to where they were."""
    there, found = flow(before, after, pixels, guess, levels)
    back, returned = flow(after, before, there, pixels, 1)
    return there, found & returned & (np.linalg.norm(back - pixels, axis=1) < _ROUND_TRIP)


def corners(image: Image, allowed: Image, taken: Floats, wanted: int, spacing: float) -> Floats:
    """Up to `wanted` new corners, clear of those `taken`, and spread over the image."""
    if wanted <= 0:
        return np.zeros((0, 2))
    mask = allowed.copy()
    _blank(mask, taken, int(spacing))
    # A corner need not be found precisely, as its patch defines it: half the size will do.
    step = 2 if spacing >= 14 else 1
    found = cv2.goodFeaturesToTrack(
        cv2.pyrDown(image) if step == 2 else image,
        *(4 * wanted, _QUALITY, spacing / step),
        mask=mask[::step, ::step].copy(),
        blockSize=7 - 2 * step,
    )
    if found is None:
        return np.zeros((0, 2))
    pixels = step * found.reshape(-1, 2).astype(float)
    # The strongest of each cell come first, so that one busy patch cannot take all.
    cells = (np.vstack([taken, pixels]) // (5 * spacing)).astype(np.int64) @ [1, 1 << 16]
    order = np.argsort(cells, kind="stable")
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order)) - np.searchsorted(cells[order], cells[order])
    return np.asarray(pixels[np.argsort(rank[len(taken) :], kind="stable")[:wanted]])


@kernel
def _blank(mask: Image, pixels: Floats, radius: int) -> None:
    """Zero the mask in a square about each pixel."""
    for i in range(len(pixels)):
        x, y = int(pixels[i, 0]), int(pixels[i, 1])
        for row in range(max(y - radius, 0), min(y + radius + 1, mask.shape[0])):
            for column in range(max(x - radius, 0), min(x + radius + 1, mask.shape[1])):
                mask[row, column] = 0
