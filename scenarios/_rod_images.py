"""Images of a machine's rods, by casting rays."""

from collections.abc import Sequence
from typing import Any

import cv2
import numpy as np
from scipy.interpolate import RectBivariateSpline

from fgnav.core.arrays import Floats
from fgnav.factors import Camera
from fgnav.scenarios._cylinders import image_size, project, unproject
from fgnav.scenarios._workshop import Surface, Workshop, backdrop

_BLUR, _NOISE = 0.9, 2.0
_BLOCK = 8
_CLEAN = Workshop()
# Pixels by number, the light that a cylinder adds to each, the share that it covers, and how far
# along the cylinder they are, from 0 to 1.
_Layer = tuple[Any, Any, Any, Any]


def _lattice(count: int, stride: int) -> Any:
    """A Fibonacci lattice in the pixel: no two of its samples share a row or a column."""
    steps = np.arange(count)
    return ((np.stack([steps, stride * steps % count]) + 0.5) / count - 0.5).astype(np.float32)


_RIM_SAMPLES, _BODY_SAMPLES = _lattice(21, 13), _lattice(3, 2)


class Renderer:
    """Casts rays at rods in a workshop, then adds blur, the camera's curve, noise and JPEG.

    `beams` are the frame's cylinders, each as its ends (2, 3) in the optical frame and its radius.
    """

    def __init__(
        self,
        camera: Camera,
        random: np.random.Generator,
        workshop: Workshop = _CLEAN,
        beams: Sequence[tuple[Floats, float]] = (),
    ) -> None:
        self._camera, self._random, self._workshop = camera, random, workshop
        width, height = image_size(camera)
        columns, rows = np.linspace(0, width, 65), np.linspace(0, height, 49)
        coarse = unproject(camera, np.stack(np.meshgrid(columns, rows), axis=2))
        lens = [RectBivariateSpline(rows, columns, coarse[..., axis]) for axis in (0, 1)]
        # For each pixel, its ray (x, y, 1) and how that changes along the row and the column.
        self._rays, self._by_column, self._by_row = (
            np.stack([part(np.arange(height), np.arange(width), **by) for part in lens], axis=2)
            .reshape(-1, 2)
            .astype(np.float32)
            for by in ({}, {"dy": 1}, {"dx": 1})
        )
        self._blocks = self._rays.reshape(height, width, 2)[::_BLOCK, ::_BLOCK].copy()
        room = backdrop((width, height), random, clutter=workshop.clutter)
        self._room = _defocused(room, 1.5 * workshop.defocus)
        self._surface, self._focus = Surface(workshop.surface, random), 0.0
        fall = np.linspace(0, 1, width, dtype=np.float32)[:: random.choice([-1, 1])]
        self._light = 1 - workshop.uneven * fall
        paint, self._beams = Surface("matte", random), []
        for ends, radius in beams if workshop.frame else ():
            pixels, light, cover, shares = self._cast(ends, radius, paint)
            self._beams.append((ends, (pixels, 0.15 * light, cover, shares)))

    def render(self, ends: Floats, radii: Sequence[float]) -> np.ndarray:
        """Rods (n, 2, 3) in the optical frame, and the plate that joins their second ends."""
        image, workshop, random = self._room.copy(), self._workshop, self._random
        self._focus = self._focus or float(np.abs(ends[..., 2]).mean())
        if np.all(ends[:, 1, 2] > 0):
            corners = project(self._camera, ends[:, 1].copy()).clip(-1e4, 1e4).astype(np.int32)
            cv2.fillConvexPoly(image, cv2.convexHull(corners), 95.0)
        rods = [(e, self._cast(e, r, self._surface)) for e, r in zip(ends, radii, strict=True)]
        for own, layer in sorted(rods + self._beams, key=lambda x: -np.linalg.norm(x[0].mean(0))):
            self._draw(image, layer, own[:, 2])
        image *= self._light * (1 + 0.1 * workshop.uneven * random.uniform(-1, 1))
        image = cv2.GaussianBlur(image, (0, 0), _BLUR)
        if workshop.srgb:
            level = image / 255
            curve = 269.025 * cv2.pow(np.maximum(level, 0), 1 / 2.4) - 14.025
            image = np.where(level > 0.0031308, curve, 12.92 * image)
        image += _NOISE * random.standard_normal(image.shape, np.float32)
        grey = image.round().clip(0, 255).astype(np.uint8)
        if workshop.jpeg:
            stored = cv2.imencode(".jpg", grey, [cv2.IMWRITE_JPEG_QUALITY, workshop.jpeg])[1]
            grey = cv2.imdecode(stored, cv2.IMREAD_GRAYSCALE)
        return np.asarray(grey)

    def _draw(self, image: Any, layer: _Layer, depths: Floats) -> None:
        """Each end of a cylinder has the defocus of its depth, and they blend along it."""
        pixels, light, cover, shares = layer
        if not (self._workshop.defocus and len(pixels)):
            flat = image.reshape(-1)
            flat[pixels] = light + (1 - cover) * flat[pixels]
            return
        blurs = (
            self._workshop.defocus * np.abs(1 - self._focus / depths).clip(0, 0.5) / (1 - 1 / 1.3)
        )
        places, margin = np.array(np.divmod(pixels, image.shape[1])), int(blurs.max()) + 2
        low, high = np.maximum(places.min(axis=1) - margin, 0), places.max(axis=1) + margin
        window, spread = image[low[0] : high[0], low[1] : high[1]], 0
        for blur, weights in zip(blurs, (1 - shares, shares), strict=True):
            sharp = np.zeros((*window.shape, 2), np.float32)
            sharp[*(places - low[:, None])] = np.column_stack([light * weights, cover * weights])
            spread += _defocused(sharp, blur)
        added, hidden = cv2.split(spread)
        window[:] = added + (1 - hidden) * window

    def _cast(self, ends: Floats, radius: float, surface: Surface) -> _Layer:
        length = float(np.linalg.norm(ends[1] - ends[0]))
        axis = (ends[1] - ends[0]) / length
        nearest = ends[0] - ends[0] @ axis * axis
        distance, start = float(np.linalg.norm(nearest)), float(ends[0] @ axis)
        frame = np.array([np.cross(axis, nearest) / distance, nearest / distance, axis], np.float32)
        tangent = radius / max(distance**2 - radius**2, 1e-12) ** 0.5

        def located(rays: Any) -> tuple[Any, Any]:
            """About how far each ray passes outside the rod, and beyond its ends, in pixels."""
            x, y, z = np.moveaxis(rays @ frame[:, :2].T + frame[:, 2], -1, 0)
            beyond = np.abs(z * distance - (start + length / 2) * y) - length / 2 * y
            ends_apart = (beyond - radius * np.abs(z)) / (distance + abs(start) + length)
            return self._camera.fx * (np.abs(x) - y * tangent), self._camera.fx * ends_apart

        def sampled(pixels: Any, samples: Any) -> _Layer:
            right, down = samples[..., None, None]
            flat = (
                self._rays[pixels] + right * self._by_column[pixels] + down * self._by_row[pixels]
            )
            own = flat @ frame[:, :2].T + frame[:, 2]
            x, y, z = np.moveaxis(own, -1, 0)
            squared = x * x + y * y
            room = radius**2 * squared - (distance * x) ** 2
            depth = (distance * y - np.sqrt(np.maximum(room, 0))) / squared
            along = depth * z - start
            hit = (room > 0) & (depth > 0) & (along > 0) & (along < length)
            nx, ny = (depth * x / radius).clip(-1, 1), ((depth * y - distance) / radius).clip(-1, 1)
            normals = np.stack([nx, ny], axis=-1) @ frame[:2]
            rays = own @ frame / np.sqrt(squared + z * z)[..., None]
            light = surface.shade(normals[hit], rays[hit], np.arcsin(nx[hit]), along[hit] / radius)
            total = np.bincount(np.nonzero(hit)[1], light, len(pixels)) / len(hit)
            return pixels, total, hit.mean(axis=0), (along.mean(axis=0) / length).clip(0, 1)

        near = np.maximum(*located(self._blocks)) < 4 * _BLOCK
        height, width = self._room.shape
        pixels = np.flatnonzero(near.repeat(_BLOCK, 0).repeat(_BLOCK, 1)[:height, :width])
        outside, beyond = located(self._rays[pixels])
        body = sampled(pixels[(outside <= -1.5) & (beyond < 2)], _BODY_SAMPLES)
        rim = sampled(pixels[(np.abs(outside) < 1.5) & (beyond < 2)], _RIM_SAMPLES)
        pixels, light, cover, shares = map(np.concatenate, zip(body, rim, strict=True))
        return pixels, light, cover, shares


def _defocused(image: Any, radius: float) -> Any:
    """Blurred by a disc, as a lens out of focus does."""
    if radius < 0.5:
        return image
    steps = np.arange(-np.ceil(radius), np.ceil(radius) + 1)
    disc = (radius + 0.5 - np.hypot(steps, steps[:, None])).clip(0, 1)
    return cv2.filter2D(image, -1, (disc / disc.sum()).astype(np.float32))
