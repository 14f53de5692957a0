"""The paper's laboratory, rendered: a downward camera over a 10 x 6 m floor, and a target."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from fgnav.core.arrays import Bools, Floats, Image
from fgnav.errors import InputError
from fgnav.factors import Camera, Ground, Odometry, Trajectory
from fgnav.scenarios._aerial import noisy_step

_FOCAL, _WIDTH, _HEIGHT = 400.0, 512, 384
_FLOOR = np.array([12.0, 8.0])  # with a metre to spare on each side
_TEXELS = 200  # a metre
_TILE = 0.8
_TARGET_SIDE, _TARGET_TOP = 0.5, 0.15
_LAP = 150  # frames


@dataclass(frozen=True, eq=False)
class Laboratory:
    """The world has z up and the floor's centre at the origin; the body frame is the camera's.

    Attributes:
        odometry: For each frame, the noisy step that leads to it.
        box: Where a user would mark the target in the first image: left, top, width and height,
            in pixels.
        ground: The plane of the target's top.
        truth, target, in_view: The true poses, the centre (n, 3) of the target's top in metres,
            and whether that is in the image.
    """

    camera: Camera
    odometry: tuple[Odometry | None, ...]
    box: tuple[float, float, float, float]
    ground: Ground
    truth: Trajectory
    target: Floats
    in_view: Bools
    _floor: Image
    _relief: float
    _sticker: Image
    _seed: int

    def images(self) -> Iterator[Image]:
        """The frames, rendered one by one, with noise."""
        rng = np.random.default_rng([self._seed, 1])
        u, v = np.meshgrid(np.arange(_WIDTH), np.arange(_HEIGHT))
        rays = np.stack([(u - _WIDTH / 2) / _FOCAL, (v - _HEIGHT / 2) / _FOCAL, np.ones(u.shape)])
        for index, (pose, target) in enumerate(zip(self.truth.poses, self.target, strict=True)):
            dx, dy, dz = np.tensordot(pose[:3, :3], rays, 1).astype(np.float32)
            (x0, y0, z0), dx, dy = pose[:3, 3].tolist(), dx / -dz, dy / -dz
            x, y = x0 + dx * z0, y0 + dy * z0
            for _ in range(4):  # the bumps are gentle, so this converges
                drop = z0 - self._relief * np.sin(2.1 * x) * np.cos(2.6 * y)
                x, y = x0 + dx * drop, y0 + dy * drop
            image = _look_up(self._floor, x, y)
            drop, (tx, ty), turn = z0 - _TARGET_TOP, target[:2].tolist(), 0.02 * index
            x, y = x0 + dx * drop - tx, y0 + dy * drop - ty
            along, across = x * np.cos(turn) + y * np.sin(turn), y * np.cos(turn) - x * np.sin(turn)
            on_top = np.maximum(np.abs(along), np.abs(across)) < _TARGET_SIDE / 2
            image = np.where(on_top, _look_up(self._sticker, along, across), image)
            noise = 2 * rng.standard_normal(image.shape, dtype=np.float32)
            yield np.clip(cv2.GaussianBlur(image, (0, 0), 0.6) + noise, 0, 255).astype(np.uint8)


def laboratory(
    seed: int,
    *,
    frames: int = 200,
    relief: float = 0.1,
    tiles: bool = False,
    odometry_position_sigma: float = 0.01,
    odometry_rotation_sigma: float = 0.01,
) -> Laboratory:
    """A figure of eight at 5 frames a second, 150 frames a lap. The target is unseen for 15%.

    Args:
        relief: The height of the floor's bumps in metres.
        tiles: Whether the floor's pattern repeats every 0.8 m, to tempt a false loop.

    Raises:
        InputError: If an argument is out of its range.
    """
    if seed < 0 or not 2 <= frames <= 100_000 or not 0 <= relief <= 0.14:
        raise InputError("seed must be 0 or more, frames 2 to 100000, and relief 0 to 0.14 m")
    rng, step = np.random.default_rng(seed), np.arange(frames)
    angle = 2 * np.pi * step / _LAP
    sway = np.column_stack(
        [0.8 * np.sin(angle / 2), 0.05 * np.sin(0.3 * step), 0.04 * np.sin(0.2 * step)]
    )
    poses = np.tile(np.eye(4), (frames, 1, 1))
    poses[:, :3, :3] = Rotation.from_euler("ZYX", sway).as_matrix() @ np.diag([1.0, -1, -1])
    poses[:, :3, 3] = np.column_stack(
        [3.6 * np.sin(angle), 1.7 * np.sin(2 * angle), 2.2 + 0.1 * np.sin(3 * angle)]
    )
    # The target circles below the camera, and now and then strays out of the image.
    stray = 1.2 * np.exp(-((step % 50 - 35) ** 2) / (2 * 5.5**2))
    offset = np.column_stack(
        [0.5 * np.sin(0.17 * step), 0.3 * np.cos(0.17 * step) * (1 - stray / 1.2) + stray]
    )
    level = poses[:, :2, 3] + np.einsum("nij,nj->ni", poses[:, :2, :2], offset)
    target = np.column_stack([level, np.full(frames, _TARGET_TOP)])
    local = np.einsum("nji,nj->ni", poses[:, :3, :3], target - poses[:, :3, 3])
    pixels = _FOCAL * local[:, :2] / local[:, 2:] + [_WIDTH / 2, _HEIGHT / 2]
    side = round(float(_FOCAL * _TARGET_SIDE / local[0, 2]), 1)
    left, top = (pixels[0] - side / 2).round(1).tolist()

    width, height = (_FLOOR * _TEXELS).astype(int)
    if tiles:
        tile = _texture(int(_TILE * _TEXELS), int(_TILE * _TEXELS), rng)
        floor = np.tile(tile, (height // len(tile), width // len(tile)))
    else:
        floor = _texture(width, height, rng)
    sigmas = odometry_position_sigma, odometry_rotation_sigma
    return Laboratory(
        Camera(_FOCAL, _FOCAL, _WIDTH / 2, _HEIGHT / 2, size=(_WIDTH, _HEIGHT)),
        (None, *(noisy_step(a, b, sigmas, rng) for a, b in pairwise(poses))),
        (left, top, side, side),
        Ground((0, 0, 1), _TARGET_TOP, sigma=0.02),
        Trajectory(step / 5, poses),
        target,
        np.all((pixels >= 0) & (pixels < [_WIDTH, _HEIGHT]), axis=1),
        floor,
        relief,
        _texture(int(_TARGET_SIDE * _TEXELS) + 4, int(_TARGET_SIDE * _TEXELS) + 4, rng, grain=0.6),
        seed,
    )


def _texture(width: int, height: int, rng: np.random.Generator, grain: float = 1.0) -> Image:
    """Overlapping scraps of paper."""
    texture = np.full((height, width), 128, np.uint8)
    count = int(width * height / (90 * grain**2))
    centres, sides = (
        rng.uniform(0, [width, height], (count, 2)),
        grain * rng.uniform(4, 24, (count, 2)),
    )
    for centre, side, turn, shade in zip(
        centres, sides, rng.uniform(0, 90, count), rng.uniform(20, 235, count), strict=True
    ):
        corners = cv2.boxPoints((tuple(centre), tuple(side), turn))
        cv2.fillConvexPoly(texture, np.rint(16 * corners).astype(np.int32), shade, cv2.LINE_AA, 4)
    return np.asarray(cv2.GaussianBlur(texture, (0, 0), 0.7))


def _look_up(texture: Image, x: Floats, y: Floats) -> Floats:
    """The brightness at metres from the texture's centre."""
    columns, rows = (
        (metres * _TEXELS + size / 2).astype(np.float32)
        for metres, size in zip((x, y), texture.shape[::-1], strict=True)
    )
    return np.asarray(
        cv2.remap(texture, columns, rows, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REFLECT)
    )
