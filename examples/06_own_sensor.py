"""A new kind of sensor with a state of its own: a barometer whose bias wanders.

With `--plugin examples/06_own_sensor.py`, a sources file may have a table `[barometer]`.
"""

from pathlib import Path
from typing import NamedTuple

import gtsam
import numpy as np

from fgnav import io
from fgnav.factors import ResidualFactor
from fgnav.fusion import Measurement, Source, fuse
from fgnav.solvers import Parameter, Smoother, Transaction


class Reading(NamedTuple):
    time: float
    height: float


class Barometer(Source):
    """Each reading has a bias of its own, which is close to the last one."""

    kind, message = "barometer", Reading

    def __init__(self, name: str | None = None, *, sigma: float = 0.1, walk: float = 0.01) -> None:
        super().__init__(name)
        self._sigma, self._walk, self._bias = sigma, walk, gtsam.symbol("h", 0)

    def add(self, smoother: Smoother, message: Reading) -> None:
        def factors(pose: int, pose_T_body: gtsam.Pose3) -> Transaction:
            def height(at: gtsam.Pose3, bias: float) -> float:
                return (at * pose_T_body).z() + bias - message.height

            last, self._bias = self._bias, self._bias + 1
            made = [ResidualFactor(height, [pose, self._bias], self._sigma)]
            if last in smoother.estimator:
                made.append(ResidualFactor(lambda a, b: b - a, [last, self._bias], self._walk))
            return Transaction(made, variables={self._bias: 0.0}, leaves_with={self._bias: pose})

        smoother.measure(Measurement(message.time, self.name, factors))

    def estimates(self, smoother: Smoother) -> dict[str, Parameter]:
        """The verdict doubts a bias that is far beyond the 100 m that weather can explain."""
        bias, variance = (
            f(self._bias) for f in (smoother.estimator.estimate, smoother.estimator.covariance)
        )
        return {"bias": Parameter(bias, variance.item() ** 0.5, prior=0.0, prior_sigma=100.0)}


if __name__ == "__main__":  # a robot climbs at 0.1 m/s, and its odometry shows twice that
    time, folder = np.arange(200.0), Path("out/climb")
    heights = np.random.default_rng(0).normal(0.1 * time + 7, 0.1)
    folder.mkdir(parents=True, exist_ok=True)
    np.savetxt(folder / "heights.csv", np.c_[time, heights], header="time height")
    np.savetxt(folder / "odometry.tum", [[t, t, 0, 0.2 * t, 0, 0, 0, 1] for t in time])
    (folder / "sources.toml").write_text(
        '[odometry]\nfile = "odometry.tum"\nposition_sigma = 0.3\nrotation_sigma = 0.001\n\n'
        '[barometer]\nfile = "heights.csv"\nwalk = 0.005\n'
    )
    fused = fuse(io.read_sources(folder / "sources.toml"), lag=10)
    height = fused.tracking.navigation.smoothed.positions[-1, 2]
    print(f"height {height:.1f} m, bias {fused.calibration['barometer.bias'][0]:.1f} m")
    assert abs(height - 19.9) < 0.5
