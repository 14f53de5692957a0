"""`fgnav compile`, and the line that says that a command is compiling."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from time import monotonic
from typing import Any


def compile_all() -> None:
    """Compile all kernels now, as when an image is built, so that no later run waits for them."""
    for job in (_cameras, _polygons, _plans, _floor):
        began = monotonic()
        job()
        print(f"{job.__name__[1:]}: ready after {monotonic() - began:.1f} s", flush=True)


@contextmanager
def showing_compilation() -> Iterator[None]:
    """On a terminal, each kernel's name while it is compiled."""
    if not sys.stderr.isatty():
        yield
        return
    from numba.core import event

    class Progress(event.Listener):
        depth = count = 0

        def on_start(self, started: Any) -> None:
            self.depth, self.count = self.depth + 1, self.count + 1
            name = started.data["dispatcher"].py_func.__name__.strip("_")
            text = f"compiling, for the first run only: kernel {self.count}, {name}"
            print(f"\r\x1b[K{text}", end="", file=sys.stderr, flush=True)

        def on_end(self, _ended: Any) -> None:
            self.depth -= 1
            print("\r\x1b[K" * (not self.depth), end="", file=sys.stderr, flush=True)

    with event.install_listener("numba:compile", Progress()):
        yield


def _cameras() -> None:
    import gtsam

    from fgnav.factors import Camera, TwoViewFactor
    from fgnav.vision.internal import warm_up_navigator, warm_up_tracker

    camera = Camera(100, 100, 50, 50, distortion=(0.01, 0, 0, 0))
    warm_up_navigator([camera], "lba-classic")
    warm_up_tracker([camera], stereo=True)
    values = gtsam.Values()
    for key in (0, 1):
        values.insert(key, gtsam.Pose3(gtsam.Pose2(key, 0, 0)))
    TwoViewFactor([0, 1], [(50, 50), (40, 50)], camera).linearize(values)


def _polygons() -> None:
    """A robot is learnt from a short log, and followed through it."""
    from fgnav.io.internal import campus_log, campus_map
    from fgnav.scenarios import campus
    from fgnav.uncertainty import learn_robot, localize

    world = campus(0, steps=30, carried_at=20)
    log, meadows = campus_log(world), campus_map(world)
    fit = learn_robot(campus_log(campus(0, steps=30)), meadows)
    localize(log, meadows, fit.robot, fit.start)


def _plans() -> None:
    import numpy as np
    import shapely

    from fgnav.planning import Costs, Map, plan

    hall = Map.from_polygons(shapely.box(0, 0, 24, 12)).with_obstacles(shapely.box(9, 0, 11, 7))
    ends, body = ((3, 3, 0), (14, 1.5, 0)), [(-0.9, -0.9), (3, -0.9), (3, 0.9), (-0.9, 0.9)]
    plan(hall, *ends, clearance=0.4)
    plan(hall, *ends, clearance=0.4, turn_radius=1.5, preferred_clearance=1.0)
    plan(hall, *ends, footprint=body, clearance=0.1, turn_radius=3, reverse=True)
    cells = np.zeros((20, 20))
    cells[5:15, 10] = 1
    for costs in (Costs(), Costs(climb_weight=2)):
        plan(Map(cells, height=np.indices(cells.shape)[0] / 10), (2, 10), (18, 10), costs=costs)
    plan(Map(cells), (2, 10), (18, 10), clearance=0.6)


def _floor() -> None:
    import gtsam
    import numpy as np

    from fgnav.factors import Camera, Trajectory
    from fgnav.factors.internal import mounting_on_level_body
    from fgnav.mapping import map_floor

    mounting = gtsam.Pose3(mounting_on_level_body(None).rotation(), np.array([0, 0, 1.0]))
    camera = Camera(200, 200, 160, 120, body_T_camera=mounting)
    depth = np.minimum(200 / np.maximum(np.indices((240, 320))[0] - 120, 1), 4.0)
    map_floor(camera, [(0.0, [None], depth)], Trajectory(np.zeros(1), np.eye(4)[None]))
