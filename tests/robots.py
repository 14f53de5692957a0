"""A robot on level ground whose drive and sensors follow from a seed, as lists of messages."""

from dataclasses import dataclass, replace

import gtsam
import numpy as np
from worlds import CAMERA, record

from fgnav import fusion
from fgnav.factors import Trajectory

AHEAD = gtsam.Pose3(gtsam.Rot3(np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]])), [0.5, 0, 1])
MOUNTED = replace(CAMERA, body_T_camera=AHEAD)
_STEP = 0.005


@dataclass
class Robot:
    """It starts anywhere, with any heading. `since` says when each sensor comes up."""

    seed: int
    seconds: float
    since: dict[str, float]
    sigma: float = 0.05
    size: float = 1.0  # of its speeds and its bends

    def __post_init__(self):
        rng, t = np.random.default_rng(self.seed), np.arange(0, self.seconds + 1, _STEP)
        phases, rates = rng.uniform(0, 6, 2), rng.uniform(0.7, 1.4, 2) / self.size
        self.t, self.speed = t, rng.uniform(2, 4) + 1.5 * np.sin(rates[0] * t + phases[0])
        self.speed *= self.size
        self.turn = 0.3 * np.sin(rates[1] * t + phases[1])
        self.heading = rng.uniform(-3, 3) + self._integral(self.turn)
        place = rng.uniform(-1e3, 1e3, 2) @ [1, 1j]
        self.place = place + self._integral(self.speed * np.exp(1j * self.heading))

    def _integral(self, values):
        return np.cumsum(np.r_[0, values[1:] + values[:-1]]) * _STEP / 2

    def at(self, values, time):
        return np.interp(time, self.t, values)

    def pose(self, time):
        place = self.at(self.place, time)
        return gtsam.Pose3(gtsam.Rot3.Rz(self.at(self.heading, time)), [place.real, place.imag, 0])

    def sources(self):
        made = {"imu": fusion.Imu, "wheels": fusion.Wheels, "fixes": fusion.Fixes}
        made |= {"odometry": fusion.Odometer}
        made |= {"camera": lambda name: fusion.Cameras(MOUNTED, name, images=False)}
        return [made[name.rstrip("2")](name) for name in self.since]

    def messages(self):
        """Pairs of a source's name and a message, in order of time. No two stamps are equal."""
        rows = []
        for name, since in self.since.items():
            kind, rng = name.rstrip("2"), np.random.default_rng([self.seed, *name.encode()])
            period = {"imu": 0.02, "wheels": 0.05, "fixes": 0.25}.get(kind, 0.15)
            times = np.arange(since + rng.uniform(0, period), self.seconds, period).round(5)
            rows += [(name, message) for message in getattr(self, f"_{kind}")(times.tolist(), rng)]
        return sorted(rows, key=lambda row: row[1].time)

    def _imu(self, times, rng):
        ahead = np.gradient(self.speed, _STEP)
        for t in times:
            turn = self.at(self.turn, t)
            force = [self.at(ahead, t), self.at(self.speed, t) * turn, 9.80665]
            yield fusion.ImuSample(t, rng.normal([0, 0, turn], 0.003), rng.normal(force, 0.05))

    def _wheels(self, times, rng):
        for t in times:
            yield fusion.WheelSample(
                t, *rng.normal([self.at(self.speed, t), self.at(self.turn, t)], 0.01)
            )

    def _odometry(self, times, rng):
        return [fusion.OdometrySample(t, self.pose(0).between(self.pose(t))) for t in times]

    def _fixes(self, times, rng):
        return [
            fusion.Fix(t, rng.normal(self.pose(t).translation(), self.sigma), self.sigma)
            for t in times
        ]

    def _camera(self, times, rng):
        truth = Trajectory(np.array(times), [(self.pose(t) * AHEAD).matrix() for t in times])
        around = rng.uniform([-45, -45, 0], [45, 45, 6], (1200, 3))
        points = self.pose(self.seconds / 2).translation() + around
        return record(truth, points, camera=MOUNTED, seed=self.seed)


def write_recording(folder, robot):
    columns = {
        "imu": "time wx wy wz ax ay az",
        "wheels": "time speed omega",
        "fixes": "time x y z sigma",
    }
    text = ""
    for name in robot.since:
        header = columns[name.rstrip("2")].split()
        rows = [np.hstack(m)[: len(header)] for own, m in robot.messages() if own == name]
        np.savetxt(folder / f"{name}.csv", rows, "%.17g", ",", header=",".join(header), comments="")
        text += f'[[{name.rstrip("2")}]]\nfile = "{name}.csv"\n' + "angles = [0, 0, 0]\n" * (
            name == "imu"
        )
    (folder / "sources.toml").write_text(text)
    return folder / "sources.toml"
