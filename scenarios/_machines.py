"""A delta printer, a rotary Delta and a Stewart platform, each a little off its drawing."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import gtsam
import numpy as np
from scipy.spatial.transform import Rotation

from fgnav.core.arrays import Floats
from fgnav.errors import InputError
from fgnav.factors import Camera
from fgnav.scenarios._cell import Beam, MachineCell, observe, require_sensible
from fgnav.scenarios._cylinders import in_camera
from fgnav.scenarios._workshop import Workshop

_CAMERA = Camera(1000, 1000, 643.1, 476.8, distortion=(-0.1, 0.03, 3e-4, -2e-4), size=(1280, 960))
_THIRDS = np.radians([210, 330, 90])
_UP = np.array([0, 0, 1.0])
_FAULTS = ("scale", "unit", "zero", "play", "focal")

_Sizes = Mapping[str, float]


def _ring(radius: float, angles: Floats) -> Floats:
    return np.column_stack([radius * np.cos(angles), radius * np.sin(angles), 0 * angles])


def _pairs(starts: Floats, ends: Floats, aside: Floats) -> Floats:
    """(n, 6, 2, 3): two rods for each leg, `aside` (3, 3) of its joints (n, 3, 3)."""
    middles = np.stack([starts, ends], axis=2)
    rods = np.stack([middles - aside[:, None], middles + aside[:, None]], axis=2)
    return rods.reshape(-1, 6, 2, 3)


def _linear_delta(p: _Sizes, poses: Floats) -> tuple[Floats, Floats]:
    angles = _THIRDS + np.array([0, p["a2"], p["a3"]])
    feet, rails = _ring(p["R"], angles), np.tile(_UP, (3, 1))
    rails[0] = np.cos(p.get("lean", 0)) * _UP + np.sin(p.get("lean", 0)) * feet[0] / p["R"]
    lengths = p["L"] + np.array([p.get("length", 0), 0, 0])
    joints = poses[:, None] + _ring(p["E"], _THIRDS)
    level = np.sum((joints - feet) * rails, axis=2)
    off_rail = np.linalg.norm(np.cross(joints - feet, rails), axis=2)
    heights = level + np.sqrt(lengths**2 - off_rail**2)
    carriages = feet + heights[..., None] * rails
    ends = _pairs(carriages, joints, _ring(0.023, _THIRDS + np.pi / 2))
    return heights - np.array([0, p["q02"], p["q03"]]), ends


def _rotary_delta(p: _Sizes, poses: Floats) -> tuple[Floats, Floats]:
    """In each arm's plane, the elbow is where two circles meet."""
    angles = _THIRDS + np.array([0, p["a2"], p["a3"]])
    outward, sideways = _ring(1, angles), _ring(1, angles + np.pi / 2)
    joints = poses[:, None] + _ring(p["E"], _THIRDS)
    wrist = np.sum(joints * outward, axis=2) - p["R"] + 1j * joints[..., 2]
    in_plane = (p["L"] + np.array([p.get("length", 0), 0, 0])) ** 2 - np.sum(
        joints * sideways, 2
    ) ** 2
    towards = (p["A"] ** 2 - in_plane + np.abs(wrist) ** 2) / (2 * np.abs(wrist))
    arms = (towards + 1j * np.sqrt(p["A"] ** 2 - towards**2)) * wrist / np.abs(wrist)
    elbows = (p["R"] + arms.real)[..., None] * outward + arms.imag[..., None] * _UP
    zeros = np.array([p["q01"], p["q02"], p["q03"]])
    return -np.angle(arms) - zeros, _pairs(elbows, joints, 0.035 * sideways)


def _stewart(p: _Sizes, poses: Floats) -> tuple[Floats, Floats]:
    feet = _ring(p["R"], np.radians([0, 0, 120, 120, 240, 240]) + np.tile([-p["a"], p["a"]], 3))
    tops = _ring(p["E"], np.radians([-60, 60, 60, 180, 180, 300]) + np.tile([p["b"], -p["b"]], 3))
    joints = poses[:, None, :3] + tops @ Rotation.from_euler("xyz", poses[:, 3:]).as_matrix().mT
    ends = np.full((len(poses), 12, 2, 3), np.nan)
    ends[:, ::2, 0], ends[:, ::2, 1] = feet, joints
    retracted = np.array([p[f"L{leg}"] for leg in range(1, 7)])
    return np.linalg.norm(joints - feet, axis=2) - retracted, ends


def _posts(radius: float, angles: Floats, low: float, high: float, size: float) -> tuple[Beam, ...]:
    return tuple(((x, y, low), (x, y, high), size) for x, y, _ in _ring(radius, angles).tolist())


@dataclass(frozen=True)
class _Design:
    """`assemble` gives the encoder values and the rods' ends at poses. `exact` is not varied."""

    assemble: Callable[[_Sizes, Floats], tuple[Floats, Floats]]
    drawing: dict[str, float]
    low: tuple[float, ...]
    high: tuple[float, ...]
    rod_radius: float
    eye: tuple[float, float, float]
    target: tuple[float, float, float]
    frame: tuple[Beam, ...]
    faults: tuple[str, ...] = ()
    exact: str = ""


_DESIGNS = {
    "linear-delta": _Design(
        _linear_delta,
        {"L": 0.3, "R": 0.17, "E": 0.03, "q02": 0.0, "q03": 0.0, "a2": 0.0, "a3": 0.0},
        (-0.08, -0.08, 0.0),
        (0.08, 0.08, 0.2),
        0.003,
        (0.06, -0.58, 0.32),
        (0, 0, 0.24),
        _posts(0.205, _THIRDS, -0.05, 0.7, 0.01),
        faults=("length", "lean"),
    ),
    "rotary-delta": _Design(
        _rotary_delta,
        {"L": 0.5, "A": 0.2, "R": 0.12, "E": 0.045}
        | dict.fromkeys(("q01", "q02", "q03", "a2", "a3"), 0.0),
        (-0.13, -0.13, -0.57),
        (0.13, 0.13, -0.39),
        0.006,
        (0.05, 0.95, -0.12),
        (0, 0, -0.27),
        _posts(0.4, np.radians([200, 340, 72]), -0.8, 0.1, 0.012),
        faults=("length",),
        exact="L",
    ),
    "stewart": _Design(
        _stewart,
        {"R": 0.25, "E": 0.15, "a": 0.2, "b": 0.25} | {f"L{leg}": 0.3 for leg in range(1, 7)},
        (-0.08, -0.08, 0.3, -0.3, -0.3, -0.3),
        (0.08, 0.08, 0.42, 0.3, 0.3, 0.3),
        0.008,
        (-0.65, -0.08, 0.3),
        (0, 0, 0.17),
        _posts(0.45, np.radians([15, 320]), -0.3, 0.8, 0.015),
    ),
}


def machine_cell(
    machine: str,
    seed: int,
    *,
    poses: int = 20,
    offset: float = 0.002,
    pixel_sigma: float = 0.05,
    bad: float = 0.0,
    faults: Mapping[str, float] | None = None,
    workshop: Workshop | None = None,
) -> MachineCell:
    """`poses` all over the workspace of a `linear-delta`, a `rotary-delta` or a `stewart`.

    A camera of 1280 x 960 pixels watches from the side.

    Args:
        offset, pixel_sigma, bad, workshop: As for `i4_cell`. Angles are off by four times
            `offset`, in radians. The rotary Delta's `L` is exact.
        faults: Sizes by name. Leg 1 moves further than its encoder says by the ratio `scale`, and
            all legs by `unit`. `zero` is added to all encoder values, and `play` is the sigma of
            an error in each. The true focal length is longer by the ratio `focal`. On a delta,
            leg 1's rods are longer by `length`; on a linear one its tower leans out by `lean`.

    Raises:
        InputError: A name is unknown, or a count or a size is out of range.
    """
    if machine not in _DESIGNS:
        raise InputError(f"the machine must be one of {', '.join(_DESIGNS)}, not {machine!r}")
    design, faults = _DESIGNS[machine], {name: x for name, x in (faults or {}).items() if x}
    for name, size in faults.items():
        if name not in _FAULTS + design.faults:
            raise InputError(
                f"a {machine} can have {', '.join(_FAULTS + design.faults)}, not {name}"
            )
        if not abs(size) <= (10 if name == "zero" else 0.05):
            raise InputError(f"the fault {name} = {size} is too large to be built")
    if not 0 < poses <= 10_000:
        raise InputError("there must be from 1 to 10,000 poses")
    require_sensible(offset, pixel_sigma, bad)
    random, truth = np.random.default_rng([seed, 0]), dict(design.drawing)
    for name in (name for name in truth if name != design.exact):
        angle = name[0] in "ab" or (name[0] == "q" and machine == "rotary-delta")
        size = offset * (4 if angle else 1) * random.uniform(0.5, 1.5)
        truth[name] += float(size * random.choice([-1, 1]))
    aimed = gtsam.PinholeCameraCal3_S2.Lookat(
        design.eye, design.target, _UP, gtsam.Cal3_S2()
    ).pose()
    base_T_camera = aimed.retract(0.02 * random.normal(size=6))
    guess = base_T_camera.retract(0.015 * random.normal(size=6))

    def built(places: Floats) -> tuple[Floats, Floats]:
        travel, ends = design.assemble(truth | faults, places)
        travel[:, 0] /= 1 + faults.get("scale", 0)
        return travel / (1 + faults.get("unit", 0)) + faults.get("zero", 0), ends

    tour, board = (
        random.uniform(design.low, design.high, (n, len(design.low))) for n in (poses, 40)
    )
    encoders, ends = built(tour)
    encoders += faults.get("play", 0) * random.normal(size=encoders.shape)
    ruler = np.linspace(design.low, design.high, 11)
    ruler[:, 3:] = 0
    focal = _CAMERA.fx * (1 + faults.get("focal", 0))
    lens, seen = replace(_CAMERA, fx=focal, fy=focal), in_camera(base_T_camera, ends)
    edges, spoilt = observe(lens, encoders, seen, design.rod_radius, random, pixel_sigma, bad)
    return MachineCell(
        *(_CAMERA, guess, edges, truth, base_T_camera, ends, spoilt),
        *(built(board)[0], board[:, :3], built(ruler)[0], seed),
        machine=machine,
        faults=faults,
        rod_radius=design.rod_radius,
        frame=design.frame,
        workshop=workshop or Workshop(),
        true_camera=lens,
    )
