"""From a user's image to a descriptor, as it would be had the camera looked the trained way."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import cv2
import gtsam
import numpy as np
from numpy.typing import NDArray

from fgnav.appearance._descriptor import Descriptor
from fgnav.appearance._edges import edge_statistics
from fgnav.appearance._energy import Singles, edge_energy
from fgnav.appearance._kernel import KernelRidge, KernelTrainer
from fgnav.appearance._network import Network, NetworkTrainer
from fgnav.appearance._patches import orientation_cells
from fgnav.core.arrays import Floats
from fgnav.factors import Camera
from fgnav.factors.internal import mounting_on_level_body

Grey = NDArray[np.uint8]
Look = Grey | Singles  # a shrunk image; for the user's descriptor, the whole image or its vector
Interpolator = KernelRidge | Network
Trainer = KernelTrainer | NetworkTrainer


@dataclass(frozen=True)
class Method:
    """`pixels` is the size at which `describe` sees an image."""

    describe: Callable[[Singles], Singles]
    interpolator: type[KernelRidge] | type[Network]
    trainer: type[KernelTrainer] | type[NetworkTrainer]
    pixels: int


METHODS = {
    "kernel": Method(edge_energy, KernelRidge, KernelTrainer, 160 * 120),
    "network": Method(edge_statistics, Network, NetworkTrainer, 320 * 240),
}
# The share of the width and height that stays in view when the camera turns by `reach`.
_KEPT = np.array([0.8, 0.9])
_BLANK = 1.5  # grey levels
_PROPORTIONS_TOLERANCE = 0.02  # allows for sizes that were rounded when an image was scaled
_PINHOLE = ("radtan", False)


def is_blank(image: Grey) -> bool:
    """Whether the image has no edges, noise and smooth shading aside."""
    coarse = cv2.resize(image.astype(np.float32), (32, 32), interpolation=cv2.INTER_AREA)
    detail = np.abs(coarse - cv2.blur(coarse, (3, 3)))[1:-1, 1:-1]
    ninth_strongest = np.partition(detail.ravel(), -9)[-9]  # one speck is no edge
    return bool(ninth_strongest < _BLANK)


@dataclass(frozen=True)
class ImagePipeline:
    """What all regions of an atlas share. `size` is the training images' width and height."""

    method: str
    size: tuple[int, int]
    camera: Camera | None
    descriptor: Descriptor | None = None

    @cached_property
    def reach(self) -> float:
        """How far from the trained heading a known camera may look."""
        field = 2 * math.atan(self.size[0] / 2 / self.camera.fx) if self.camera else math.inf
        return min(math.radians(5), field / 12)

    def is_level(self, tolerance: float) -> bool:
        """Whether the camera is known, and its image's up is within this angle of the world's."""
        return self.camera is not None and -self._geometry[2][1] >= math.cos(tolerance)

    def fits(self, image: Grey) -> bool:
        """Whether the image has the training images' proportions."""
        ratio = image.shape[1] * self.size[1] / (image.shape[0] * self.size[0])
        return bool(abs(ratio - 1) < _PROPORTIONS_TOLERANCE)

    def shrink(self, image: Grey) -> Grey:
        """The image at the method's size, without the lens's distortion."""
        how = cv2.INTER_AREA if image.shape[1] >= self._small[0] else cv2.INTER_LINEAR
        small = cv2.resize(image, self._small, interpolation=how)
        if self._undistortion is not None:
            small = cv2.remap(
                small, self._undistortion, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE
            )
        return np.asarray(small)

    def features(self, look: Look) -> Singles:
        """What a route takes of an image: its cells, or the user's vector."""
        return self.describe(look) if self.descriptor else orientation_cells(look)

    def describe(self, look: Look, turn: float = 0.0) -> Singles:
        """A grid's descriptor of an image taken `turn` to the left of the trained heading."""
        if self.descriptor is not None:
            return np.asarray(look, np.float32) if look.ndim == 1 else self.descriptor(look)
        image = look.astype(np.float32)
        if self.camera is not None:
            pixel_from_ray, ray_from_crop, up = self._geometry
            homography = pixel_from_ray @ gtsam.Rot3.Expmap(-turn * up).matrix() @ ray_from_crop
            flags, border = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP, cv2.BORDER_REPLICATE
            image = cv2.warpPerspective(image, homography, self._small, None, flags, border)
        return METHODS[self.method].describe(image)

    @cached_property
    def _small(self) -> tuple[int, int]:
        scale = math.sqrt(METHODS[self.method].pixels / math.prod(self.size))
        return max(round(self.size[0] * scale), 16), max(round(self.size[1] * scale), 16)

    @cached_property
    def _geometry(self) -> tuple[Floats, Floats, Floats]:
        assert self.camera is not None
        small = np.array(self._small)
        pixel_from_ray = _zoom(small / self.size, np.array([-0.5, -0.5])) @ self.camera.matrix
        ray_from_crop = np.linalg.inv(pixel_from_ray) @ _zoom(_KEPT, (small - 1) / 2)
        up = mounting_on_level_body(self.camera).rotation().matrix()[2]
        return pixel_from_ray, ray_from_crop, up

    @cached_property
    def _undistortion(self) -> Singles | None:
        if self.camera is None or (self.camera.model, any(self.camera.distortion)) == _PINHOLE:
            return None
        v, u = np.indices(self._small[::-1]).reshape(2, -1)
        rays = np.linalg.solve(self._geometry[0], [u, v, np.ones(len(u))]).T
        pixels = (self.camera.project(rays) + 0.5) * self._small / self.size - 0.5
        return np.asarray(pixels, np.float32).reshape(*self._small[::-1], 2)


def _zoom(scale: Floats, centre: Floats) -> Floats:
    matrix = np.diag([*scale, 1.0])
    matrix[:2, 2] = centre * (1 - scale)
    return matrix
