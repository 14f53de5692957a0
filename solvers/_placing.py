"""Where a path that began in a frame of its own lies in the world: wait, align once, go on."""

import math
from collections.abc import Sequence

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.errors import NoAnswerError
from fgnav.solvers._alignment import Alignment, Positions, align
from fgnav.solvers._frame_change import FrameChange
from fgnav.solvers._inbox import Inbox, Timed
from fgnav.solvers._models import SensorModel
from fgnav.solvers._timeline import Timeline

LEAST_POSITIONS = 5  # so that a wrong one is outvoted
# The sigma of the turn from which iSAM2 converges. Without gravity, the roll and perhaps the scale
# are to be found too.
_LEVEL_TURN_SIGMA, _FREE_TURN_SIGMA = 0.1, 0.02
START_TURN_SIGMA = _START_SCALE_SIGMA = 0.3  # too wide to count the positions twice
_ANYWHERE = 1e4  # metres
_GROWTH = 1.05  # of the number of positions, between two alignments
_FITTING = 4.0  # sigmas


class Placing:
    """Aligns the path with the positions that the inbox holds back.

    Attributes:
        has_shape: False if only positions will shape the path. The first then shifts it.
        keeps_start: Whether the start was given, so that only a camera's scale is sought.
        provisional: The best change so far, while the path is not placed.
    """

    def __init__(self, timeline: Timeline, inbox: Inbox, models: Sequence[SensorModel]) -> None:
        self._timeline, self._inbox, self._models = timeline, inbox, models
        self.has_shape, self.keeps_start = True, False
        self.provisional: FrameChange | None = None
        self._aligned = 0

    def may_be_elsewhere(self) -> bool:
        """Whether the positions that were used still leave the start's heading open."""
        positions = Positions.of(self._inbox.positions)
        return positions is None or not self._is_shown(self._align(positions), positions)

    def is_needless(self) -> bool:
        return self.keeps_start and self._centre() is None

    def due(self, *, at_last: bool) -> tuple[FrameChange, list[Timed]] | None:
        """The change that places the path, with the held measurements that fit it, once it is
        known well enough; or `at_last`, however well it is known."""
        held = [each for each in self._inbox.held if each.position]
        if not held or (len(held) < _GROWTH * self._aligned and not at_last):
            return None
        self._aligned = len(held)
        held = sorted([*self._inbox.positions, *held], key=lambda each: each.time)
        positions = Positions.of(held)
        assert positions is not None
        if not self.has_shape:
            shift = positions.points[0] - self._timeline.between(held[0].time).translation()
            gauge = np.diag(np.repeat([0, _ANYWHERE, 0], [3, 3, 1]) ** 2)
            return FrameChange(gtsam.Pose3(gtsam.Rot3(), shift), positions.points[0], gauge), []
        found = self._align(positions)
        self.provisional = self._change(found, found.turn_sigma, found.noise, found.turn_sigma)
        if not (at_last or self._is_shown(found, positions)):
            return None
        if self._centre() is not None and found.turn_sigma == math.pi:
            raise NoAnswerError("the camera moves too little for the positions to give its scale")
        reach = (
            10 * found.noise + 0.1 * np.ptp(positions.points[found.misses < 10 * found.noise]) + 1
        )
        turn = max(START_TURN_SIGMA, found.turn_sigma)
        fits = found.misses < _FITTING * positions.sigmas
        fitting = [each for each, fit in zip(held, fits, strict=True) if fit]
        return self._change(found, turn, reach, _START_SCALE_SIGMA, START_TURN_SIGMA), fitting

    def _centre(self) -> Floats | None:
        centres = (model._centre_of_scale() for model in self._models)
        return next((centre for centre in centres if centre is not None), None)

    def _is_level(self) -> bool:
        return any(model._is_level for model in self._models)

    def _align(self, positions: Positions) -> Alignment:
        poses = np.array([self._timeline.between(time).matrix() for time in positions.times])
        if (centre := self._centre()) is not None:
            poses[:, :3, 3] += poses[:, :3, :3] @ centre
            positions = positions._replace(levers=positions.levers - centre)
        return align(poses, positions, metric=centre is None, level=self._is_level())

    def _is_shown(self, found: Alignment, positions: Positions) -> bool:
        is_heading = self._is_level() and self._centre() is None
        most = _LEVEL_TURN_SIGMA if is_heading else _FREE_TURN_SIGMA
        return len(positions.times) >= LEAST_POSITIONS and found.turn_sigma < most

    def _change(
        self, found: Alignment, turn: float, shift: float, scale: float, tilt: float = 0.0
    ) -> FrameChange:
        """With these sigmas. `tilt` is a level path's."""
        centre, tilt = self._centre(), tilt if self._is_level() else max(turn, START_TURN_SIGMA)
        sigmas = [tilt, tilt, turn, shift, shift, shift, 0 if centre is None else scale]
        gauge = np.diag(np.square(sigmas))
        centre = np.zeros(3) if centre is None else centre
        if self.keeps_start:
            start = self._timeline.between(self._timeline.times[0]).transformFrom(centre)
            move, gauge[:6] = gtsam.Pose3(gtsam.Rot3(), (1 - found.scale) * start), 0
            return FrameChange(move, start, gauge, found.scale, centre, is_metric=True)
        return FrameChange(found.move, found.middle, gauge, found.scale, centre, is_metric=True)
