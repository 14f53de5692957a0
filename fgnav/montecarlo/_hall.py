"""The hall, as a scenario for `simulate` and `bench`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import gtsam

from fgnav.factors import Camera, Frame, Trajectory
from fgnav.io.internal import first_camera, write_hall
from fgnav.montecarlo._flights import CAMERA_METRICS, camera_metrics
from fgnav.montecarlo._scenario import Metric, Scenario
from fgnav.motion import ImuModel
from fgnav.scenarios import Hall, hall
from fgnav.solvers import Smoother
from fgnav.vision import Navigation, VisualNavigator, navigate

if TYPE_CHECKING:
    from fgnav.report import Report


def _fly(
    world: Hall,
    *,
    method: str = "lba",
    keyframes: bool = False,
    imu: bool = True,
    stereo: bool = True,
) -> Navigation:
    smoother = Smoother(start=gtsam.Pose3(world.truth.poses[0]))
    if imu:
        model = ImuModel(estimate_time_offset=False, **world.imu_noise, body_T_imu=None)
        smoother.add(model).add(world.imu_times, world.gyro, world.accel)
    rig: Sequence[Camera] = world.rig if stereo else world.rig[:1]
    frames: Sequence[Frame] = world.frames if stereo else list(map(first_camera, world.frames))
    navigator = VisualNavigator(
        rig, method=method, pixel_sigma=world.pixel_sigma, keyframes=keyframes, smoother=smoother
    )
    return navigate(navigator, frames)


def _score(world: Hall, estimate: Navigation | Trajectory) -> dict[str, Metric]:
    return camera_metrics(estimate, world.truth)


def _picture(world: Hall) -> "Report":
    from fgnav.report import Report

    report, frame = Report("A stereo rig and an IMU in a hall"), world.frames[0]
    with report.figure("From above, and the first features", height=3.6) as figure:
        above, view = figure.subplots(1, 2)
        above.plot(*world.landmarks[frame.track_ids, :2].T, ".", label="first landmarks")
        above.plot(*world.truth.positions[:, :2].T, label="body")
        above.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
        above.legend()
        for index, name in enumerate(("left", "right")):
            view.plot(*frame.pixels[frame.cameras == index].T, ".", label=name)
        view.set(xlabel="u (px)", ylabel="v (px)", aspect="equal")
        view.invert_yaxis()
        view.legend()
    return report


_METHODS: dict[str, Callable[[Hall], Navigation]] = {
    "lba": _fly,
    "lba-keyframes": partial(_fly, keyframes=True),
    "ba": partial(_fly, method="ba"),
    "smart": partial(_fly, method="smart"),
    "no-imu": partial(_fly, imu=False),
    "one-camera": partial(_fly, stereo=False),
}
_BARE = Scenario(hall, {}, score=_score, metrics=CAMERA_METRICS, write=write_hall, picture=_picture)
HALL = replace(_BARE.with_methods(_METHODS), default_methods=("lba", "lba-keyframes"))
