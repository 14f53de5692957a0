"""The ways in which `verdict.py` spoils a recording. Each gives None where it cannot apply."""

import math
from dataclasses import fields, replace
from typing import NamedTuple

import gtsam
import numpy as np

from fgnav.calibration import RodEdges
from fgnav.factors import Frame
from fgnav.fusion import Measurement
from fgnav.uncertainty import MeadowMap, Robot

FOOT, DEGREE = 0.3048, math.pi / 180


class Ground(NamedTuple):
    log: object
    meadows: MeadowMap
    robot: Robot | None


def sightings_with(name, change):
    def spoil(case):
        if getattr(case.log.sightings[0], name) is None:
            return None
        seen = [replace(s, **{name: change(getattr(s, name))}) for s in case.log.sightings]
        return case._replace(log=replace(case.log, sightings=seen))

    return spoil


def motion_times(factors):
    def spoil(case):
        if case.log.velocities is None:
            return case._replace(log=replace(case.log, commands=case.log.commands * factors[::-1]))
        return case._replace(log=replace(case.log, velocities=case.log.velocities * factors))

    return spoil


def sensor_with(changes):
    def spoil(case):
        if case.robot is None:
            return None
        sensor = replace(case.robot.sensor, **changes(case.robot.sensor))
        return case._replace(robot=replace(case.robot, sensor=sensor))

    return spoil


def tight(sensor):
    names = ("range_sigma", "range_bound", "bearing_sigma", "bearing_bound")
    return {name: value / 5 for name in names if (value := getattr(sensor, name))}


def moved_landmark(case):
    """The one that is seen most, by a twentieth of the map."""
    marks, seen = dict(case.meadows.landmarks), [s.landmark for s in case.log.sightings]
    mark = marks[max(sorted(set(seen)), key=seen.count)]
    step = np.ptp([(m.x, m.y) for m in marks.values()], axis=0).max() / 20
    marks[mark.id] = replace(mark, x=mark.x + step, y=mark.y + step)
    return case._replace(meadows=MeadowMap(marks.values(), meadows=case.meadows.meadows.values()))


GROUND_FAULTS = {
    "sensor 0.5 m off": sensor_with(lambda sensor: {"x": sensor.x + 0.5}),
    "sensor turned by 0.3 rad": sensor_with(lambda sensor: {"yaw": sensor.yaw + 0.3}),
    "bounds a fifth": sensor_with(tight),
    "ranges in feet": sightings_with("range", lambda r: r and r / FOOT),
    "ranges 10% long": sightings_with("range", lambda r: r and 1.1 * r),
    "bearings clockwise": sightings_with("bearing", lambda b: -b),
    "sightings 1 s late": sightings_with("time", lambda t: t + 1),
    "speeds in km/h": motion_times((3.6, 1)),
    "turns reversed": motion_times((1, -1)),
    "a landmark moved": moved_landmark,
}


def log_with(field, change):
    """Changes that field of the sensor's log that has it."""

    def spoil(sources):
        if not any(hasattr(log, field) for log in sources.logs):
            return None
        logs = [replace(log, **change(log)) if hasattr(log, field) else log for log in sources.logs]
        return replace(sources, logs=logs)

    return spoil


def fixes_with(change):
    """`change` takes the seconds since the start, the position and the sigma."""

    def spoil(sources):
        start, fixes = sources.times[0], []
        for arrival, fix in sources.measurements:
            point, lever, sigma = fix.position
            time, point, sigma = change(fix.time - start, point, sigma)
            fix = Measurement.fix(start + time, point, sigma, lever=lever)
            fixes.append((max(arrival, fix.time), fix))
        return replace(sources, measurements=fixes) if fixes else None

    return spoil


def during(times, start, end):
    return ((times > times[0] + start) & (times < times[0] + end))[:, None]


def steps_times(factor):
    return log_with("steps", lambda log: {"steps": log.steps * factor(log.times[1:])})


def frozen_fixes(sources):
    held = []

    def change(t, point, sigma):
        held[:] = held if 30 < t < 40 else [point]
        return t, held[0], sigma

    return fixes_with(change)(sources)


def imu_with(name, change):
    """`change` takes the log's field of that name, and its times."""
    return log_with("gyro", lambda log: {name: change(getattr(log, name), log.times)})


def noise_like(values, sigma):
    return np.random.default_rng(0).normal(0, sigma, np.shape(values))


def turned_imu(log):
    turn = gtsam.Rot3.Rx(0.25).matrix()
    return {"gyro": log.gyro @ turn, "accel": log.accel @ turn}


IMU_FAULTS = {
    "gyroscope 30% high": imu_with("gyro", lambda w, _: 1.3 * w),
    "gyroscope's bias jumps": imu_with("gyro", lambda w, t: w + 0.1 * during(t, 3, math.inf)),
    "forces halved": imu_with("accel", lambda f, _: f / 2),
    "one force reversed": imu_with("accel", lambda f, _: f * [-1, 1, 1]),
    "IMU 0.3 s late": log_with("gyro", lambda log: {"times": log.times + 0.3}),
    "gyroscope in degrees": log_with("gyro", lambda log: {"gyro": log.gyro / DEGREE}),
    "gyroscope's axes swapped": log_with("gyro", lambda log: {"gyro": log.gyro[:, [2, 0, 1]]}),
    "IMU's clock 3% fast": imu_with("times", lambda t, _: t + 0.03 * (t - t[0])),
    "IMU loose by 0.25 rad": log_with("gyro", turned_imu),
    "gyroscope saturates at 0.15 rad/s": imu_with("gyro", lambda w, _: w.clip(-0.15, 0.15)),
    "gyroscope's z reversed": imu_with("gyro", lambda w, _: w * [1, 1, -1]),
    "gyroscope very noisy": imu_with("gyro", lambda w, _: w + noise_like(w, 0.3)),
    "a force's bias jumps": imu_with("accel", lambda f, t: f + [0, 1.5, 0] * during(t, 3, 1e9)),
}
VEHICLE_FAULTS = {
    "speeds in km/h": log_with("steps", lambda log: {"steps": 3.6 * log.steps}),
    "fixes in feet": fixes_with(lambda t, p, s: (t, p / FOOT, s)),
    "fixes' sigma a tenth": fixes_with(lambda t, p, s: (t, p, s / 10)),
    "fixes 1 s late": fixes_with(lambda t, p, s: (t + 1, p, s)),
    "fixes 30 m off for 10 s": fixes_with(lambda t, p, s: (t, p + 30 * (45 < t < 55), s)),
    "fixes zero for 10 s": fixes_with(lambda t, p, s: (t, p * (not 45 < t < 55), s)),
    "wheels spin for 10 s": steps_times(lambda t: 1 + 0.5 * during(t, 30, 40)),
    "wheels zero for 10 s": steps_times(lambda t: ~during(t, 30, 40)),
    "wheels 3 s late": log_with("steps", lambda log: {"times": log.times + 3}),
    "fixes' east and north swapped": fixes_with(lambda t, p, s: (t, p[[1, 0, 2]], s)),
    "fixes frozen for 10 s": frozen_fixes,
    "fixes led away at 3 m/s": fixes_with(lambda t, p, s: (t, p + 3 * max(t - 30, 0), s)),
    "wheels 25% low": steps_times(lambda _: 0.75),
    "wheels reversed": steps_times(lambda _: -1),
    "wheels lose a third from 30 s on": steps_times(lambda t: 1 - during(t, 30, 1e9) / 3),
    "fixes' clock 2% fast": fixes_with(lambda t, p, s: (1.02 * t, p, s)),
    "fixes 20 m off for good": fixes_with(lambda t, p, s: (t, p + 20 * (t > 45), s)),
    "fixes swing by 15 m": fixes_with(lambda t, p, s: (t, p + 15 * math.sin(t / 3), s)),
    "fixes rounded to 10 m": fixes_with(lambda t, p, s: (t, np.round(p, -1), s)),
    **IMU_FAULTS,
}


def cameras_with(change, *, needs_imu=False):
    def spoil(sources):
        if needs_imu and not sources.logs:
            return None
        rig = [replace(camera, **change(camera)) for camera in sources.rig or [sources.camera]]
        return replace(sources, camera=rig[0], rig=rig if sources.rig else (), refine_lens=False)

    return spoil


def frames_with(applies, change):
    def spoil(sources):
        frames = [frame for frame, _ in sources.frames()]
        if not applies(frames[0]):
            return None
        names = [each.name for each in fields(Frame)]
        seen = [(Frame(**{n: getattr(f, n) for n in names} | change(f)), ()) for f in frames]
        return replace(sources, frames=lambda: seen)

    return spoil


def turned(camera):
    return {"body_T_camera": gtsam.Pose3(gtsam.Rot3.Rz(0.3), [0, 0, 0]) * camera.body_T_camera}


def second_camera_with(change):
    """`change` takes its pose beside the first."""

    def spoil(sources):
        if len(sources.rig) < 2 or not sources.logs:
            return None
        first, second = sources.rig
        pose = first.body_T_camera * change(first.body_T_camera.between(second.body_T_camera))
        return replace(sources, rig=[first, replace(second, body_T_camera=pose)])

    return spoil


def baseline_times(factor):
    return second_camera_with(lambda own: gtsam.Pose3(own.rotation(), factor * own.translation()))


def mirrored(sources):
    middle = 2 * sources.camera.cx
    spoil = frames_with(
        lambda _: sources.logs, lambda f: {"pixels": f.pixels * [-1, 1] + [middle, 0]}
    )
    return spoil(sources)


def zooming(sources):
    centre, start = [sources.camera.cx, sources.camera.cy], sources.times[0]

    def change(frame):
        return {"pixels": centre + (frame.pixels - centre) * (1 + 0.01 * (frame.time - start))}

    return frames_with(lambda _: True, change)(sources)


CAMERA_FAULTS = {
    "baseline 50% long": baseline_times(1.5),
    "fy 20% long": cameras_with(lambda c: {"fy": 1.2 * c.fy}),
    "a distortion that is none": cameras_with(
        lambda c: {"distortion": np.add((*c.distortion, 0, 0, 0, 0)[:4], (0.25, 0, 0, 0)).tolist()}
    ),
    "focal length 30% long": cameras_with(lambda c: {"fx": 1.3 * c.fx, "fy": 1.3 * c.fy}),
    "image's centre for half the size": cameras_with(lambda c: {"cx": c.cx / 2, "cy": c.cy / 2}),
    "mounting turned by 0.3 rad": cameras_with(turned, needs_imu=True),
    "pixel sigma a tenth": lambda sources: replace(sources, pixel_sigma=sources.pixel_sigma / 10),
    "cameras swapped": frames_with(lambda f: f.cameras.any(), lambda f: {"cameras": 1 - f.cameras}),
    "depths five times": frames_with(
        lambda f: np.isfinite(f.depths).any(), lambda f: {"depths": 5 * f.depths}
    ),
    "baseline 30% short": baseline_times(0.7),
    "second camera turned by 0.02 rad": second_camera_with(
        lambda own: own * gtsam.Pose3(gtsam.Rot3.Ry(0.02), [0, 0, 0])
    ),
    "images mirrored": mirrored,
    "images shake by 4 px": frames_with(
        lambda _: True, lambda f: {"pixels": f.pixels + 4 * np.sin([37 * f.time, 53 * f.time])}
    ),
    "zoom of 1% a second": zooming,
    **IMU_FAULTS,
}


def views_with(change):
    """`change` takes a pose's number and all views, and gives that view's new arguments."""

    def spoil(cell):
        views = [
            {name: getattr(view, name) for name in ("encoders", "rods", "pixels", "sigmas")}
            for view in cell.edges
        ]
        edges = [RodEdges(**view | change(i, views)) for i, view in enumerate(views)]
        return replace(cell, edges=tuple(edges))

    return spoil


def lens_with(change):
    return lambda cell: replace(cell, camera=replace(cell.camera, **change(cell.camera)))


MACHINE_FAULTS = {
    "focal length 30% long": lens_with(lambda c: {"fx": 1.3 * c.fx, "fy": 1.3 * c.fy}),
    "image's centre for half the size": lens_with(lambda c: {"cx": c.cx / 2, "cy": c.cy / 2}),
    "pixel sigma a tenth": views_with(lambda i, v: {"sigmas": v[i]["sigmas"] / 10}),
    "encoders 10% long": views_with(lambda i, v: {"encoders": 1.1 * v[i]["encoders"]}),
    "encoders one pose late": views_with(lambda i, v: {"encoders": v[i - 1]["encoders"]}),
    "camera knocked by 2 px": views_with(lambda i, v: {"pixels": v[i]["pixels"] + 2 * (i > 9)}),
}
