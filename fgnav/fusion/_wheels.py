"""The recording of a vehicle's wheels."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.fusion._sources import Replay, gap_warnings
from fgnav.motion import WheelModel
from fgnav.solvers import Smoother

_LOOK_AHEAD = 1.2  # seconds, for a time offset


@dataclass(frozen=True, eq=False)
class WheelLog:
    """Steps as `WheelModel.add` takes them.

    Attributes:
        steps: From each time to the next: the distance, the side, and the turn if it is measured.
            NaN in a dropout.
        options: Those of `WheelModel`.
    """

    times: Floats
    steps: Floats
    options: Mapping[str, Any]

    @property
    def measures_turns(self) -> bool:
        return bool(self.steps.shape[1] > 2)

    def distances(self, times: Floats) -> Floats:
        """How far the vehicle had rolled by each time, dropouts aside."""
        totals = np.concatenate([[0], np.nancumsum(self.steps[:, 0])])
        return np.asarray(np.interp(times, self.times, totals))

    def attach(self, smoother: Smoother) -> Replay:
        model = smoother.add(WheelModel(**self.options))
        measured = np.isfinite(self.steps[:, 0])
        rows = np.column_stack([self.times[:-1], self.times[1:], self.steps])[measured]
        ahead, fed = _LOOK_AHEAD if self.options.get("estimate_time_offset") else 0, 0

        def feed(time: float) -> None:
            nonlocal fed
            while fed < len(rows) and (not fed or rows[fed, 0] < time + ahead):
                start, end, distance, side, *turn = rows[fed].tolist()
                model.add(start, end, distance, turn=turn[0] if turn else None, side=side)
                fed += 1

        def warnings() -> list[str]:
            gaps = zip(self.times[:-1][~measured], self.times[1:][~measured], strict=True)
            return gap_warnings("wheels", list(gaps), self.times, smoother)

        def estimates() -> dict[str, tuple[float, float]]:
            return {f"wheels.{name}": each for name, each in model.parameters(smoother).items()}

        return Replay(feed, warnings, estimates)
