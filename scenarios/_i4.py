"""An I4 parallel robot, a few millimetres off its drawing, in front of a camera."""

from collections.abc import Iterator
from dataclasses import dataclass

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.errors import InputError
from fgnav.factors import Camera
from fgnav.factors.internal import RodEdges
from fgnav.scenarios._cylinders import Renderer, edge_pixels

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


@dataclass(frozen=True, eq=False)
class I4Cell:
    """A calibration run. The estimators may see `camera`, `guess`, `edges` and `images`.

    Attributes:
        guess: A rough `base_T_camera`, as from a tape measure.
        edges: For each pose, the encoder values and the noisy edge lines.
        parameters, base_T_camera: The truth.
        rod_ends: (poses, 8, 2, 3), true, in the base frame; the carriage's end is the first.
        spoilt: The poses' and rods' numbers of the bad observations.
        board_encoders, board_positions: Fresh poses, and the tool's true positions there.
        ruler_encoders: Poses along a straight line of 500 mm.
    """

    camera: Camera
    guess: gtsam.Pose3
    edges: tuple[RodEdges, ...]
    parameters: dict[str, float]
    base_T_camera: gtsam.Pose3
    rod_ends: Floats
    spoilt: frozenset[tuple[int, int]]
    board_encoders: Floats
    board_positions: Floats
    ruler_encoders: Floats
    seed: int

    @property
    def encoders(self) -> Floats:
        """(poses, 4)."""
        return np.array([view.encoders for view in self.edges])

    def images(self) -> Iterator[np.ndarray]:
        """Render each pose. A spoilt rod is hidden in a loose sleeve."""
        renderer = Renderer(self.camera, np.random.default_rng([self.seed, 1]))
        for pose, ends in enumerate(_in_camera(self.base_T_camera, self.rod_ends)):
            radii = [_RADIUS * (1.7 if (pose, rod) in self.spoilt else 1) for rod in range(8)]
            yield renderer.render(ends, radii)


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
) -> I4Cell:
    """`locked_poses` with each actuator locked in turn, then `poses` all over the workspace.

    Args:
        offset: Each true parameter is half to one and a half times this far from the nominal.
        pixel_sigma: The noise of the two pixels that give an edge line.
        bad: The share of observations that are spoilt.
        camera: By default 1024 x 768 with a 3.6 mm lens. Its mounting plays no part.
        base_T_camera: By default between the rails and 0.45 m above them, looking down.
    """
    if min(poses, locked_poses) < 0 or not 0 < poses + 4 * locked_poses <= 10_000:
        raise InputError("there must be from 1 to 10,000 poses in all, and no negative count")
    if not (0 <= offset <= 0.01 and 0 <= pixel_sigma < np.inf and 0 <= bad <= 1):
        raise InputError("offset must be 0 to 0.01, pixel_sigma zero or more, and bad 0 to 1")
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

    pixels = edge_pixels(camera, _in_camera(base_T_camera, ends).reshape(-1, 2, 3), _RADIUS)
    pixels += pixel_sigma * random.normal(size=pixels.shape)
    spoilt = random.permutation(len(pixels))[: round(bad * len(pixels))]
    pixels = _spoil(pixels, spoilt, random).reshape(-1, 8, 2, 2, 2)
    edges = []
    for readings, lines in zip(encoders, pixels, strict=True):
        rods = np.flatnonzero(np.isfinite(lines).all(axis=(1, 2, 3)))
        edges.append(RodEdges(readings, rods, lines[rods], sigmas=pixel_sigma or 0.05))
    return I4Cell(
        camera,
        guess,
        tuple(edges),
        truth,
        base_T_camera,
        ends,
        frozenset(divmod(index, 8) for index in spoilt.tolist()),
        _assemble(truth, board)[0],
        board[:, :3],
        _assemble(truth, ruler)[0],
        seed,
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


def _in_camera(base_T_camera: gtsam.Pose3, points: Floats) -> Floats:
    return np.asarray((points - base_T_camera.translation()) @ base_T_camera.rotation().matrix())


def _spoil(pixels: Floats, chosen: np.ndarray, random: np.random.Generator) -> Floats:
    """In turn: the twin rod is taken, a highlight is taken for an edge, or clutter for the rod."""
    spoilt = pixels.copy()
    spoilt[chosen[::3]] = pixels[chosen[::3] ^ 1]
    inward = pixels[chosen[1::3], 1] - pixels[chosen[1::3], 0]
    spoilt[chosen[1::3], 0] += random.uniform(0.03, 0.4, (len(inward), 1, 1)) * inward
    spoilt[chosen[2::3]] += random.normal(0, 20, (len(chosen[2::3]), 1, 2, 2))
    return spoilt
