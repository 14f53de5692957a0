"""A simulated calibration run of any machine."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, field

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.errors import InputError
from fgnav.factors import Camera
from fgnav.factors.internal import RodEdges
from fgnav.scenarios._cylinders import edge_pixels, in_camera
from fgnav.scenarios._rod_images import Renderer
from fgnav.scenarios._workshop import Workshop

_Point = tuple[float, float, float]
Beam = tuple[_Point, _Point, float]


@dataclass(frozen=True, eq=False)
class MachineCell:
    """A calibration run. The estimators may see `camera`, `guess`, `edges` and `images`.

    Attributes:
        guess: A rough `base_T_camera`, as from a tape measure.
        edges: For each pose, the encoder values and the noisy edge lines.
        parameters, base_T_camera: The truth.
        rod_ends: (poses, 2 legs, 2, 3), true, in the base frame; the driven end is the first.
            They are NaN for a rod that the machine does not have.
        spoilt: The poses' and rods' numbers of the bad observations.
        board_encoders, board_positions: Fresh poses, and the tool's true positions there.
        ruler_encoders: Poses along a straight line.
        machine: Its name in `machine.toml`.
        faults: What was done to the machine beyond its parameters.
        rod_radius, frame: In metres; each beam of the frame as two ends and a radius.
        workshop: How the images look.
        true_camera: The lens that takes the images, if it is not the `camera` that is stated.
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
    _: KW_ONLY
    machine: str = "i4"
    faults: dict[str, float] = field(default_factory=dict)
    rod_radius: float = 0.015
    frame: tuple[Beam, ...] = ()
    workshop: Workshop = field(default_factory=Workshop)
    true_camera: Camera | None = None

    @property
    def encoders(self) -> Floats:
        """(poses, legs), in metres or radians."""
        return np.array([view.encoders for view in self.edges])

    def images(self) -> Iterator[np.ndarray]:
        """Render each pose in 8-bit grey. A spoilt rod is hidden in a loose sleeve."""
        random = np.random.default_rng([self.seed, 1])
        beams = [
            (in_camera(self.base_T_camera, np.array(ends)), radius) for *ends, radius in self.frame
        ]
        renderer = Renderer(self.true_camera or self.camera, random, self.workshop, beams)
        rods = np.flatnonzero(np.isfinite(self.rod_ends[0, :, 0, 0]))
        for pose, ends in enumerate(in_camera(self.base_T_camera, self.rod_ends[:, rods])):
            sleeves = [1.7 if (pose, rod) in self.spoilt else 1.0 for rod in rods.tolist()]
            yield renderer.render(ends, [self.rod_radius * sleeve for sleeve in sleeves])


I4Cell = MachineCell


def require_sensible(offset: float, pixel_sigma: float, bad: float) -> None:
    if not (0 <= offset <= 0.01 and 0 <= pixel_sigma < np.inf and 0 <= bad <= 1):
        raise InputError("offset must be 0 to 0.01, pixel_sigma zero or more, and bad 0 to 1")


def observe(
    camera: Camera,
    encoders: Floats,
    ends: Floats,
    radius: float,
    random: np.random.Generator,
    pixel_sigma: float,
    bad: float,
) -> tuple[tuple[RodEdges, ...], frozenset[tuple[int, int]]]:
    """Noisy edge lines of rods (poses, rods, 2, 3) in the optical frame, and which are spoilt."""
    rods = np.flatnonzero(np.isfinite(ends[0, :, 0, 0]))
    pixels = edge_pixels(camera, ends[:, rods].reshape(-1, 2, 3), radius)
    pixels += pixel_sigma * random.normal(size=pixels.shape)
    spoilt = random.permutation(len(pixels))[: round(bad * len(pixels))]
    pixels = _spoil(pixels, spoilt, random).reshape(-1, len(rods), 2, 2, 2)
    edges = []
    for readings, lines in zip(encoders, pixels, strict=True):
        seen = np.isfinite(lines).all(axis=(1, 2, 3))
        edges.append(RodEdges(readings, rods[seen], lines[seen], sigmas=pixel_sigma or 0.05))
    poses, places = np.divmod(spoilt, len(rods))
    return tuple(edges), frozenset(zip(poses.tolist(), rods[places].tolist(), strict=True))


def _spoil(pixels: Floats, chosen: np.ndarray, random: np.random.Generator) -> Floats:
    """In turn: the next rod is taken, a highlight is taken for an edge, or clutter for the rod."""
    spoilt = pixels.copy()
    spoilt[chosen[::3]] = pixels[chosen[::3] ^ 1]
    inward = pixels[chosen[1::3], 1] - pixels[chosen[1::3], 0]
    spoilt[chosen[1::3], 0] += random.uniform(0.03, 0.4, (len(inward), 1, 1)) * inward
    spoilt[chosen[2::3]] += random.normal(0, 20, (len(chosen[2::3]), 1, 2, 2))
    return spoilt
