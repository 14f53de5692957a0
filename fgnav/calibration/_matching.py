"""From images to the rods' edges."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import gtsam
import numpy as np
from numpy.typing import ArrayLike

from fgnav.calibration._alignment import FAINTEST, MachineInView, aligned
from fgnav.calibration._background import background, exposure, foreground, well_exposed
from fgnav.calibration._edges import EdgeFit, fit_edges
from fgnav.calibration._profiles import profiles, response
from fgnav.calibration._tracks import RodTrack, candidates
from fgnav.calibration._zeros import closing
from fgnav.core.arrays import Floats, Image, finite_array
from fgnav.errors import InputError
from fgnav.factors import Camera
from fgnav.factors.internal import Mechanism, RodEdges

# The images that give the background, and those of them on which the guess is corrected.
_FIRST_IMAGES, _ALIGNED_IMAGES = 20, 8
_CAMERA_IMAGES = 4  # of those, the ones that show the camera's curve and blur
# How far a rod may be from where the corrected machine puts it, in radians.
_REACH = 0.012
# Shading shifts all pieces of an edge alike, so no edge is trusted beyond this many pixels.
_LEAST_SIGMA = 0.01
# The part of an edge's error that recurs in every pose, over the part that does not: the RMS of
# that ratio over 32 runs of hard rendered images, from the edges' true errors.
_LASTING_SHARE = 0.8
_LARGEST_SIGMA = 0.5
_LARGEST_BLUR = 4.0
_HIDDEN = "hidden by another rod or the frame"

_Shot = tuple[Floats, Image, str]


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

    `base_T_camera` is a rough guess, good to a few centimetres and degrees. Before anything is
    yielded, the first twenty images give the background, and correct that guess and the
    mechanism's parameters. A rod that cannot be trusted is left out, with its reason in `unseen`.

    Raises:
        InputError: An image has the wrong type or size, or the legs cannot close.
        NoAnswerError: The rods are not near the guess. The message names the likely cause.
    """
    readings = finite_array(encoders, "encoders", (None, len(mechanism.workspace)))
    labels = list(names) or [str(number + 1) for number in range(len(readings))]
    if len(labels) != len(readings):
        raise InputError(f"there are {len(labels)} names for {len(readings)} poses")
    machines = closing(mechanism, readings, labels)
    shots = _shots(camera, readings, images, labels)
    first = list(islice(shots, _FIRST_IMAGES))
    if not first:
        return
    usable = [first[at] for at in well_exposed([image for _, image, _ in first])]
    finder = _prepared(machines, MachineInView(mechanism, camera, base_T_camera.inverse()), usable)
    for shot in chain(first, shots):
        yield finder.edges(*shot)


def _prepared(machines: list[Mechanism], guess: MachineInView, shots: list[_Shot]) -> "_EdgeFinder":
    """A first background shows the rods. Once they are found, a second leaves them out."""
    encoders, images = np.array([row for row, _, _ in shots]), [image for _, image, _ in shots]
    rough, chosen = background(images), _far_apart(encoders, _ALIGNED_IMAGES)
    changes = [foreground(images[at], rough) for at in chosen]
    scene = aligned(machines, guess, encoders[chosen], changes)
    masks = [_mask(scene.tracks(row, rough.shape)[0].values(), rough.shape, 6) for row in encoders]
    finder = _EdgeFinder(scene, background(images, masks))
    finder.learn_camera([shots[at] for at in chosen[:_CAMERA_IMAGES]])
    return finder


def _shots(
    camera: Camera, readings: Floats, images: Iterable[np.ndarray], names: list[str]
) -> Iterator[_Shot]:
    count, size = 0, camera.size and tuple(camera.size)
    for count, image in enumerate(images, 1):
        if count > len(names):
            break
        name = names[count - 1]
        if np.asarray(image).dtype != np.uint8:
            raise InputError(f"{name}: expected an 8-bit image, not {np.asarray(image).dtype}")
        if np.ndim(image) != 2 or (size and image.shape[::-1] != size):
            wanted = "{} x {} pixels".format(*size) if size else "any size"
            raise InputError(
                f"{name}: expected a grey image of {wanted}, not {np.shape(image)[::-1]}"
            )
        size = image.shape[::-1]
        # A camera's driver may use its buffer again.
        yield readings[count - 1], np.array(image, order="C"), name
    if count != len(names):
        raise InputError(f"there must be one image for each of the {len(names)} poses")


def _far_apart(encoders: Floats, count: int) -> list[int]:
    """One after the other, the poses that are furthest from those before."""
    centred = encoders - encoders.mean(axis=1, keepdims=True) / 2
    distances, chosen = np.linalg.norm(centred[:, None] - centred, axis=2), [0]
    while len(chosen) < min(count, len(encoders)):
        nearest = distances[chosen].min(axis=0)
        nearest[chosen] = -1
        chosen.append(int(nearest.argmax()))
    return chosen


def _mask(tracks: Iterable[RodTrack], shape: tuple[int, ...], margin: float) -> Image:
    mask = np.zeros(shape, np.uint8)
    for track in tracks:
        track.draw(mask, margin)
    return mask


def _overlapped(tracks: dict[int, RodTrack], rod: int, shape: tuple[int, ...]) -> bool:
    """Whether most of one of the rod's edges lies on other rods."""
    track, others = tracks[rod], _mask((t for r, t in tracks.items() if r != rod), shape, 1)
    pixels = np.nan_to_num(track.pixels(track.stations, track.at_stations(track.edges)))
    columns, rows = np.moveaxis(pixels.clip(0, np.subtract(shape[::-1], 1)).astype(int), 2, 0)
    return bool(np.mean(others[rows, columns] > 0, axis=1).max() > 0.7)


class _EdgeFinder:
    """Measures rods near where a corrected scene puts them."""

    def __init__(self, scene: MachineInView, behind: Any) -> None:
        self._scene, self._behind = scene, behind
        self._curve, self._blur = response(srgb=False), 1.2

    def learn_camera(self, shots: list[_Shot]) -> None:
        """Whether the grey levels are linear in the light or follow sRGB; the blur; the radius.

        The wrong curve moves each edge by an amount that depends on what is behind it. So the
        right one is that under which the rods agree best on their radius.
        """
        curves = [response(srgb=False), response(srgb=True)]
        fits = [[self._fits(row, image, curve)[0] for row, image, _ in shots] for curve in curves]
        pairs = [
            (a[rod], b[rod]) for a, b in zip(*fits, strict=True) for rod in a.keys() & b.keys()
        ]
        if pairs:
            widths = np.array([[fit.widening for fit in pair] for pair in pairs])
            best = int(np.median(np.abs(widths - np.median(widths, axis=0)), axis=0).argmin())
            self._curve = curves[best]
            self._blur = float(np.median([pair[best].blur for pair in pairs]))
            widening = float(np.median(widths[:, best]))
            machine = self._scene.mechanism
            wider = replace(machine, rod_radius=machine.rod_radius * np.clip(widening, 0.5, 2))
            self._scene = replace(self._scene, mechanism=wider)

    def edges(self, encoders: Floats, image: Image, name: str) -> RodEdges:
        fits, unseen = self._fits(encoders, image, self._curve)
        lines = {}
        for rod, fit in fits.items():
            pixels, sigmas = _lines(fit)
            if fit.blur > _LARGEST_BLUR:
                unseen[rod] = "out of focus"
            elif fit.share < 0.3:
                unseen[rod] = _HIDDEN
            elif sigmas.max() > _LARGEST_SIGMA:
                unseen[rod] = "an edge is hidden, or does not stand out"
            else:
                lines[rod] = pixels, sigmas
        noise = [sigmas for _, sigmas in lines.values()]
        return RodEdges(
            encoders,
            list(lines),
            [pixels for pixels, _ in lines.values()],
            sigmas=noise,
            bias_sigma=_LASTING_SHARE * float(np.median(noise)) if lines else 0.0,
            name=name,
            unseen=unseen,
        )

    def _fits(
        self, encoders: Floats, image: Image, curve: Floats
    ) -> tuple[dict[int, EdgeFit], dict[int, str]]:
        tracks, unseen = self._scene.tracks(encoders, image.shape)
        if not 0.25 < (gain := exposure(image, self._behind)) < 4:
            return {}, unseen | dict.fromkeys(tracks, "the image is far too dark or too bright")
        changed, reach = foreground(image, self._behind), _REACH * self._scene.camera.fx
        # Two rods that run together would be taken for one, or for each other.
        unseen |= {rod: _HIDDEN for rod in tracks if _overlapped(tracks, rod, image.shape)}
        for rod, track in tracks.items():
            if rod in unseen:
                continue
            shifts, scores = candidates(changed, track, max(reach, 8), 3)
            best = np.argmax(scores / (1 + np.mean(shifts**2, axis=1) / 3**2))
            if scores[best] > FAINTEST:
                tracks[rod] = track.shifted(shifts[best] * (np.abs(shifts[best]).max() > 1.5))
            else:
                unseen[rod] = "hidden, or like its background"
        behind, fits = np.float32(gain) * self._behind, {}
        for rod in sorted(tracks.keys() - unseen.keys()):
            others = (track for other, track in tracks.items() if other != rod)
            blocked = _mask(others, image.shape, 1 + 2 * self._blur)
            data = profiles(tracks[rod], image, behind, blocked, curve)
            if len(np.unique(data.piece)) < 4:
                unseen[rod] = _HIDDEN
            else:
                fits[rod] = fit_edges(tracks[rod], data, self._blur)
        return fits, unseen


def _lines(fit: EdgeFit) -> tuple[Floats, Floats]:
    """Each edge as two pixels (2, 2, 2), and their sigma (2,).

    An edge is best known at one place. Two points that lie one standard deviation of its pieces
    to either side of it have independent errors of the same size.
    """
    track = fit.track
    to_line = np.array([[1, 1], [-1, 1]]) / 2
    (offset, both), (_, slope) = np.moveaxis(to_line @ fit.covariances @ to_line.T, 0, 2)
    best, least = (-both / slope).clip(-0.7, 0.7), offset - both**2 / slope
    apart = np.sqrt(least / slope).clip(0.3, 0.8)
    shares = best[:, None] + apart[:, None] * [-1, 1]
    middle, tilt = to_line @ track.edges.T
    along, across = shares * track.stations[-1], middle[:, None] + tilt[:, None] * shares
    pixels = track.pixels(along, across)
    sizes = np.linalg.norm(track.pixels(along, across + 1) - pixels, axis=2).mean(axis=1)
    return pixels, np.hypot(sizes * np.sqrt(2 * np.maximum(least, apart**2 * slope)), _LEAST_SIGMA)
