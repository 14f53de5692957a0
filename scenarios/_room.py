"""Photographs at known places in a rendered room or corridor, for position from appearance."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import NDArray

from fgnav.core.arrays import Floats
from fgnav.errors import InputError
from fgnav.factors import Camera
from fgnav.scenarios._corridor import LAP, Corridor, drive
from fgnav.scenarios._room_render import Room, focal_length

Images = NDArray[np.uint8]

_AHEAD = math.pi / 2
_HELD_OUT = 0.2
_SWEEP_STEP = math.radians(5)


@dataclass(frozen=True)
class Survey:
    """Images (n, rows, columns) with their positions (n, 2), to train on and to test with.

    Attributes:
        heading: Where the camera looked, in radians from x; on a route, at its start.
        sweep_images: Full turns on the spot at four places; none in the pan-tilt form.
        sweep_odometry: For each of those, (x, y, heading) by dead reckoning from the first.
        sweep_truth: The same in the room's frame, without error.
        headings, test_headings: On a route, (n,): where the camera looked for each image.
    """

    camera: Camera
    heading: float
    images: Images
    positions: Floats
    test_images: Images
    test_positions: Floats
    sweep_images: Images
    sweep_odometry: Floats
    sweep_truth: Floats
    _: KW_ONLY
    headings: Floats | None = None
    test_headings: Floats | None = None


def room(
    seed: int = 0, *, step: float = 0.05, width: int = 320, light: float = 0.3, noise: float = 2.0
) -> Survey:
    """A camera that looks along y from a grid on one square metre. Positions are in metres.

    Args:
        step: The grid's, from 0.01 to 0.25 m.
        width: Of the images, from 32 to 1920 pixels; their height is three quarters of it.
        light, noise: As for `Room.render`.

    Raises:
        InputError: A parameter is out of its range.
    """
    scene, rng, size = Room(seed), np.random.default_rng([seed, 1]), _size(width)

    def photograph(x: float, y: float, heading: float = _AHEAD) -> Images:
        return scene.render(x, y, heading, size=size, light=light, noise=noise, seed=rng)

    grid = _photograph_grid(photograph, _ticks(1.0, step), rng)
    truth, odometry = _sweeps(rng)
    sweeps = np.array([photograph(*pose) for pose in truth])
    return Survey(_camera(size), _AHEAD, *grid, sweeps, odometry, truth)


def corridor(
    seed: int = 0,
    *,
    step: float = 0.3,
    width: int = 160,
    aside: float = 0.4,
    decoration: float = 1.0,
) -> Survey:
    """A lap of 48 m round a corridor to train on, and a second pass to test with.

    The second starts anywhere, changes its speed, weaves, looks about by 3 degrees and has other
    light. Positions are in metres, and images are in the order taken.

    Args:
        step: Between the images of the first lap, from 0.05 to 1 m.
        width: As for `room`.
        aside: How far the second pass weaves, up to 0.8 m.
        decoration: From 0 to 1, the contrast of the pictures on the walls. Near 0 they are bare.

    Raises:
        InputError: A parameter is out of its range.
    """
    if not (0.05 <= step <= 1 and 0 <= aside <= 0.8 and 0 <= decoration <= 1):
        raise InputError("step must be from 0.05 to 1, aside from 0 to 0.8, decoration from 0 to 1")
    scene, rng = Corridor(seed, decoration=decoration), np.random.default_rng([seed, 4])
    distances = rng.uniform(0, LAP) + np.cumsum(0.3 + 0.1 * np.sin(np.arange(150) / 9))
    first = drive(np.arange(0, LAP, step))
    second = drive(distances, aside=aside * np.sin(distances / 2.3))
    second[:, 2] += rng.normal(0, math.radians(3), len(second))
    size = _size(width)
    images, tests = (
        np.array([scene.render(*pose, size=size, light=light, seed=rng) for pose in poses])
        for poses, light in ((first, 0.1), (second, 0.8))
    )
    passes = images, first[:, :2], tests, second[:, :2]
    no_sweeps = tests[:0], first[:0], first[:0]
    return Survey(
        _camera(size), 0.0, *passes, *no_sweeps, headings=first[:, 2], test_headings=second[:, 2]
    )


def room_pan_tilt(
    seed: int = 0, *, step: float = 0.02, width: int = 320, light: float = 0.3, noise: float = 2.0
) -> Survey:
    """A camera that turns in place. A position is (pan, tilt), each within 0.2 rad of ahead.

    The parameters and errors are those of `room`, with `step` from 0.004 to 0.1 rad.
    """
    scene, rng, size = Room(seed), np.random.default_rng([seed, 2]), _size(width)

    def photograph(pan: float, tilt: float) -> Images:
        return scene.render(
            0.5, 0.5, _AHEAD + pan, tilt=tilt, size=size, light=light, noise=noise, seed=rng
        )

    grid = _photograph_grid(photograph, _ticks(0.4, step) - 0.2, rng)
    return Survey(_camera(size), _AHEAD, *grid, grid[0][:0], np.empty((0, 3)), np.empty((0, 3)))


def _size(width: int) -> tuple[int, int]:
    if not 32 <= width <= 1920:
        raise InputError(f"width must be from 32 to 1920 pixels, not {width}")
    return width, width * 3 // 4


def _camera(size: tuple[int, int]) -> Camera:
    focal = focal_length(size[0])
    return Camera(focal, focal, (size[0] - 1) / 2, (size[1] - 1) / 2, size=size)


def _ticks(span: float, step: float) -> Floats:
    if not span / 100 <= step <= span / 4:
        raise InputError(f"step must be from {span / 100:g} to {span / 4:g}, not {step}")
    return step * np.arange(int(span / step + 1e-9) + 1, dtype=float)


def _photograph_grid(
    photograph: Callable[[float, float], Images], ticks: Floats, rng: np.random.Generator
) -> tuple[Images, Floats, Images, Floats]:
    """Two images at each place; a place that is held out gives both to the test."""
    places = np.array([(x, y) for y in ticks for x in ticks]).round(9)
    held = np.repeat(rng.permutation(len(places)) < _HELD_OUT * len(places), 2)
    positions = np.repeat(places, 2, axis=0)
    images = np.array([photograph(x, y) for x, y in positions])
    return images[~held], positions[~held], images[held], positions[held]


def _sweeps(rng: np.random.Generator) -> tuple[Floats, Floats]:
    """The true poses, and dead reckoning that errs by 3 mm and 0.3 degrees from place to place."""
    corners = np.array([[0.3, 0.3], [0.7, 0.3], [0.7, 0.7], [0.3, 0.7]])
    places, start = corners + rng.uniform(-0.1, 0.1, (4, 2)), rng.uniform(-math.pi, math.pi)
    turns = np.arange(0, math.tau - 1e-9, _SWEEP_STEP)
    drift = np.cumsum(rng.normal(0, [0.003, 0.003, math.radians(0.3)], (4, 3)), axis=0)
    drift -= drift[0]
    c, s = math.cos(start), math.sin(start)
    reckoned = (places - places[0]) @ np.array([[c, -s], [s, c]]) + drift[:, :2]
    truth = [(*places[i], start + turn + drift[i, 2]) for i in range(4) for turn in turns]
    return np.array(truth), np.array([(*place, turn) for place in reckoned for turn in turns])
