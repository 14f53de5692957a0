"""An I4 parallel robot, a few millimetres off its drawing, in front of a camera."""

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.errors import InputError
from fgnav.factors import Camera
from fgnav.scenarios._cell import MachineCell, observe, require_sensible
from fgnav.scenarios._cylinders import in_camera
from fgnav.scenarios._workshop import Workshop

_DRAWING = {
    "L": 1.001,
    "H": 0.5,
    "D": 0.1536,
    "S": 0.1536,
    "q02": 1.5705,
    "q03": 1.219,
    "q04": 2.87,
}
_RADIUS, _SPACING, _PINION = 0.015, 0.1, 0.02
_LOW, _HIGH = np.array([1.15, 0.3, -0.8, -np.pi]), np.array([1.65, 0.7, -0.4, np.pi])
# A 3.6 mm lens on pixels of 4.65 micrometres.
_FOCAL = 3.6e-3 / 4.65e-6
_CAMERA = Camera(
    _FOCAL, _FOCAL, 514.2, 380.7, distortion=(-0.25, 0.08, 5e-4, -3e-4), size=(1024, 768)
)
_ABOVE = gtsam.Pose3(gtsam.Rot3.Rx(np.pi), np.array([1.4, 0.5, 0.45]))
# The rails' beams, and a post that stands behind the legs.
_FRAME = (
    ((0.0, -0.1, 0.0), (2.8, -0.1, 0.0), 0.03),
    ((0.0, 1.1, 0.0), (2.8, 1.1, 0.0), 0.03),
    ((0.9, -0.5, -1.0), (0.9, 1.5, -1.0), 0.04),
)


def i4_cell(
    seed: int,
    *,
    poses: int = 20,
    locked_poses: int = 5,
    offset: float = 0.004,
    pixel_sigma: float = 0.05,
    bad: float = 0.0,
    camera: Camera | None = None,
    base_T_camera: gtsam.Pose3 | None = None,
    workshop: Workshop | None = None,
) -> MachineCell:
    """`locked_poses` with each actuator locked in turn, then `poses` all over the workspace.

    Args:
        offset: Each true parameter is half to one and a half times this far from the nominal.
        pixel_sigma: The noise of the two pixels that give an edge line.
        bad: The share of observations that are spoilt.
        camera: By default 1024 x 768 with a 3.6 mm lens. Its mounting plays no part.
        base_T_camera: By default between the rails and 0.45 m above them, looking down.
        workshop: How the images look; by default clean.

    Raises:
        InputError: A count or a size is out of range.
    """
    if min(poses, locked_poses) < 0 or not 0 < poses + 4 * locked_poses <= 10_000:
        raise InputError("there must be from 1 to 10,000 poses in all, and no negative count")
    require_sensible(offset, pixel_sigma, bad)
    camera, random = camera or _CAMERA, np.random.default_rng([seed, 0])
    errors = offset * random.uniform(0.5, 1.5, 7) * random.choice([-1, 1], 7)
    truth = {name: v + float(e) for (name, v), e in zip(_DRAWING.items(), errors, strict=True)}
    mounted = _ABOVE.retract(0.03 * random.normal(size=6))
    base_T_camera = base_T_camera or mounted
    guess = base_T_camera.retract(0.015 * random.normal(size=6))

    tour = [_locked(truth, leg, random) for leg in range(4) for _ in range(locked_poses)]
    encoders, ends = _assemble(truth, np.array([*tour, *random.uniform(_LOW, _HIGH, (poses, 4))]))
    board = random.uniform(_LOW, _HIGH, (20, 4))
    ruler = np.linspace([1.2, 0.38, -0.69, 0], [1.6, 0.62, -0.51, 0], 11)

    seen = in_camera(base_T_camera, ends)
    edges, spoilt = observe(camera, encoders, seen, _RADIUS, random, pixel_sigma, bad)
    return MachineCell(
        camera,
        guess,
        edges,
        truth,
        base_T_camera,
        ends,
        spoilt,
        _assemble(truth, board)[0],
        board[:, :3],
        _assemble(truth, ruler)[0],
        seed,
        workshop=workshop or Workshop(),
        frame=_FRAME,
    )


def _assemble(truth: dict[str, float], poses: Floats) -> tuple[Floats, Floats]:
    """The encoder values and the rods' ends at poses (n, 4)."""
    x, y, z, turn = poses.T[..., None]
    front, far = np.array([-1, 1, -1, 1]), np.array([-1, -1, 1, 1])
    plate_x, plate_y = x + front * truth["S"] - far * _PINION * turn, y + far * truth["D"]
    rail_y = np.where(far > 0, 2 * truth["H"], 0)
    carriage_x = plate_x + front * np.sqrt(truth["L"] ** 2 - (plate_y - rail_y) ** 2 - z**2)
    joints = np.stack(np.broadcast_arrays(carriage_x, rail_y, 0, plate_x, plate_y, z), axis=2)
    ends = np.repeat(joints.reshape(-1, 4, 2, 3), 2, axis=1)
    ends[..., 1] += np.tile([-_SPACING / 2, _SPACING / 2], 4)[:, None]
    return carriage_x - [0, truth["q02"], truth["q03"], truth["q04"]], ends


def _locked(truth: dict[str, float], leg: int, random: np.random.Generator) -> Floats:
    """A pose at which this leg's carriage stands where it does at the workspace's centre."""
    while True:
        pose = random.uniform(_LOW, _HIGH)
        held, free = _assemble(truth, np.array([(_LOW + _HIGH) / 2, pose]))[0][:, leg]
        pose[0] += held - free
        if _LOW[0] <= pose[0] <= _HIGH[0]:
            return pose
