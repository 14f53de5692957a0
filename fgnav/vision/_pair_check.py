"""Whether a rig's cameras keep in step, by how far their matches lie from the epipolar lines.

A wrong mounting gives every frame the same distance. One that changes from frame to frame means
that the images are taken at different times while the rig turns, or that it bends.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from fgnav.core.arrays import median_of
from fgnav.factors import Camera, Frame
from fgnav.solvers import Reason

_LEAST_MATCHES, _LEAST_FRAMES = 10, 8
_EVERY_FRAME = 40  # so many are all measured; later ones ever more seldom
_SIGNIFICANT, _HARMFUL = 3.0, 0.25  # sigmas: of a frame's median, and of a pixel
_MEDIAN_SIGMA = 1.86  # of a median of n, as a multiple of their median deviation over sqrt(n)


class PairCheck:
    def __init__(self, cameras: Sequence[Camera], pixel_sigma: float) -> None:
        self._cameras, self._pixel_sigma, self._count = cameras, pixel_sigma, 0
        self._medians: list[list[tuple[float, float]]] = [[] for _ in cameras]  # with their sigmas

    def add(self, frame: Frame) -> None:
        if len(self._cameras) == 1 or not frame.cameras.any():
            return
        self._count += 1
        if self._count % (self._count // _EVERY_FRAME + 1) ** 2:
            return
        first, rows = self._cameras[0], np.flatnonzero(frame.cameras == 0)
        for index, camera in enumerate(self._cameras[1:], 1):
            own = np.flatnonzero(frame.cameras == index)
            _, a, b = np.intersect1d(frame.track_ids[rows], frame.track_ids[own], True, True)
            if len(a) < _LEAST_MATCHES:
                continue
            one = np.insert(first.normalize(frame.pixels[rows[a]]), 2, 1.0, axis=1)
            other = np.insert(camera.normalize(frame.pixels[own[b]]), 2, 1.0, axis=1)
            pose = first.body_T_camera.between(camera.body_T_camera)
            lines = np.cross(pose.translation(), one) @ pose.rotation().matrix()
            misses = np.sum(lines * other, axis=1) / (np.hypot(*lines[:, :2].T) + 1e-300)
            if len(misses := camera.fy * misses[np.isfinite(misses)]) >= _LEAST_MATCHES:
                median = median_of(misses)
                sigma = _MEDIAN_SIGMA * median_of(np.abs(misses - median)) / len(misses) ** 0.5
                self._medians[index].append((median, sigma))

    def reasons(self) -> Iterator[Reason]:
        for index, found in enumerate(self._medians):
            if len(found) < _LEAST_FRAMES:
                continue
            medians, sigmas = np.transpose(found)
            scatter = 1.48 * np.median(np.abs(medians - np.median(medians)))
            if scatter > max(_SIGNIFICANT * np.median(sigmas), _HARMFUL * self._pixel_sigma):
                finding = f"the matches of camera {index} move about their epipolar lines by "
                finding += f"{scatter:.2g} px from frame to frame"
                advice = "check that the rig's cameras are triggered together, and that it is rigid"
                yield Reason("doubtful", "camera", finding, advice)
