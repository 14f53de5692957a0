"""The run of a localiser through a recorded log."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from operator import attrgetter, itemgetter
from typing import Any

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.errors import InputError, NoAnswerError
from fgnav.factors import Camera, Move, Sighting
from fgnav.solvers import Reason, Verdict
from fgnav.solvers.internal import SAME_TIME
from fgnav.uncertainty._contradictions import contradictions
from fgnav.uncertainty._evidence import ambiguous_start, misfits
from fgnav.uncertainty._finders import Image
from fgnav.uncertainty._landmark_tracks import Spotter
from fgnav.uncertainty._learning import fit_of, start_of
from fgnav.uncertainty._localization import Localization
from fgnav.uncertainty._localizer import Localizer
from fgnav.uncertainty._log import FRAME_SIGMAS, Robot, RobotLog
from fgnav.uncertainty._meadows import MeadowMap
from fgnav.uncertainty._odometry import delayed_velocities
from fgnav.uncertainty._region import Pose, Region
from fgnav.uncertainty._smoothing import smooth_log, usable_sightings
from fgnav.uncertainty._windows import Expecter

_SENSOR_RANGE = 30.0  # metres from the map's landmarks, within which an unknown start is sought


def localize(
    log: RobotLog,
    meadows: MeadowMap,
    robot: Robot | None = None,
    start: Region | None = None,
    *,
    camera: Camera | None = None,
    constrain: bool = True,
    gate: bool = True,
    check: bool = True,
    progress: Callable[[range], Iterable[int]] = iter,
    on_pose: Callable[[float, Pose], None] | None = None,
) -> Localization:
    """Run a `Localizer` through a log. Sightings outside the motion's times are set aside.

    Args:
        robot: By default it is learnt from the log, as by `learn_robot`.
        start: By default it is found from the log.
        camera: Look for the landmarks in the log's images too; each image adds a step.
        constrain, gate: As in `Localizer`.
        check: False does not compare a given robot with the log for the verdict.
        progress: Wraps the loop over the rows, and may end it early.
        on_pose: Is given each row's time, and its x, y and heading, as soon as they are estimated.
            They are in seconds, metres and radians.

    Raises:
        InputError: The robot is missing and there are no sightings to learn it from, or the
            start is and there are not even images; or nothing gives the motion's errors.
    """
    path, fit, verdict = None, None, Verdict()
    if (check or robot is None or start is None) and usable_sightings(log):
        try:
            path = smooth_log(log, meadows.landmarks, start)
            fit = fit_of(path, log)
        except NoAnswerError as error:
            if robot is None or start is None:
                raise
            verdict = Verdict([Reason("doubtful", "sightings", str(error), "check the log")])
    if robot is not None:
        used = robot
    elif fit is not None:
        used, verdict = fit.robot, fit.verdict
    else:
        raise InputError("there are no sightings to learn the robot from, so it must be given")
    margins = FRAME_SIGMAS * used.origin_sigma, FRAME_SIGMAS * used.heading_sigma
    if start is not None:
        first = start.widen(*margins) if any(margins) else start
    elif path is not None and used.sensor is not None:
        first = start_of(path, used.sensor)
        verdict += Verdict(ambiguous_start(path))
    elif camera is not None and log.images and meadows.landmarks:
        first = _anywhere(meadows)
    else:
        raise InputError("there are no sightings to find the start from, so it must be given")
    # The regions of a robot that could not be learnt mean nothing, and their hinges never settle.
    options = {"constrain": constrain and verdict.level != "failed", "gate": gate}
    result = _run(
        _without_delay(log, used), meadows, used, first, camera, progress, on_pose, options
    )
    if any(margins) and result.covariances is not None:
        frame = np.diag([used.origin_sigma, used.origin_sigma, used.heading_sigma]) ** 2
        result = replace(
            result,
            regions=[region.widen(*margins) for region in result.regions],
            smoothed_regions=[region.widen(*margins) for region in result.smoothed_regions or ()],
            covariances=result.covariances + frame,
        )
    if robot is not None and path is not None and fit is not None and check:
        verdict += Verdict([*contradictions(path, robot, fit.robot, result), *misfits(path)])
    learnt = fit.robot if fit else None
    return replace(result, verdict=result.verdict + verdict, robot=used, learnt=learnt)


def _anywhere(meadows: MeadowMap) -> Region:
    """Any heading, and any place from which a landmark may be seen."""
    places = np.array([(mark.x, mark.y) for mark in meadows.landmarks.values()])
    reach = float(np.hypot(*np.ptp(places, axis=0))) + _SENSOR_RANGE
    return Region.around((*places.mean(axis=0), 0.0), reach, math.pi)


def _without_delay(log: RobotLog, robot: Robot) -> RobotLog:
    """With the odometry's delay taken out."""
    if log.velocities is None or not (robot.velocity_noise and robot.velocity_noise.delay):
        return log
    return replace(log, velocities=delayed_velocities(log, robot.velocity_noise.delay))


def _run(
    log: RobotLog,
    meadows: MeadowMap,
    robot: Robot,
    start: Region,
    camera: Camera | None,
    progress: Callable[[range], Iterable[int]],
    on_pose: Callable[[float, Pose], None] | None,
    options: dict[str, bool],
) -> Localization:
    begin, end = log._start_time, log.times[-1] + SAME_TIME
    localizer = Localizer(
        start,
        meadows.landmarks,
        sensor=robot.sensor,
        time=begin,
        memory=max(5.0, 5 * float(np.median(np.diff(log.times, prepend=begin)))),
        patience=robot.patience,
        lost_area=robot.lost_area,
        span_exponent=robot.span_exponent,
        constrain=options["constrain"],
        gate=options["gate"],
    )
    images = sorted(log.images if camera else (), key=itemgetter(0), reverse=True)
    images = [(time, load) for time, load in images if begin - SAME_TIME <= time <= end]
    spotter = _image_search(localizer, robot, camera, images[-1][1]) if camera and images else None
    outside = [s for s in log.sightings if not begin - SAME_TIME <= s.time <= end]
    batches = _batches([s for s in log.sightings if begin - SAME_TIME <= s.time <= end], log.times)
    for row in progress(range(len(log.times))):
        time = float(log.times[row])
        move = _move(log, row, meadows, robot, localizer.region) if time > begin else None
        while spotter and images and images[-1][0] <= time + SAME_TIME:
            taken, load = images.pop()
            if move and taken >= time - SAME_TIME:
                localizer.move(time, move)
                move = None
            elif move and taken > localizer.time + SAME_TIME:
                part, move = move._split((taken - localizer.time) / (time - localizer.time))
                localizer.move(taken, part)
            x, y, heading = localizer.region.likely
            near = None if localizer.lost else meadows.select((x, y), (x, y), heading=heading)
            spotter.look(load(), landmarks=near)
        if move:
            localizer.move(time, move)
        if batch := next(batches):
            localizer.observe(batch)
        if on_pose is not None:
            on_pose(time, localizer.pose)
    result = localizer.result()
    result.set_aside.extend(outside)
    return result


def _image_search(
    localizer: Localizer, robot: Robot, camera: Camera, load: Callable[[], Image]
) -> Spotter:
    if robot.body_T_camera is None and camera.body_T_camera.equals(gtsam.Pose3(), 1e-9):
        raise InputError("images need the camera's mounting: the robot has no [camera] table")
    rows, columns = load().shape[:2]
    mounting = robot.body_T_camera or camera.body_T_camera
    mounted = replace(camera, size=camera.size or (columns, rows), body_T_camera=mounting)
    return Spotter(localizer, Expecter(mounted, pixel_bound=robot.pixel_bound))


def _batches(sightings: list[Sighting], times: Floats) -> Iterator[list[Sighting]]:
    sightings.sort(key=attrgetter("time"))
    ends = np.searchsorted([s.time for s in sightings], times + SAME_TIME, side="right").tolist()
    return (sightings[first:last] for first, last in zip([0, *ends], ends, strict=False))


def _move(log: RobotLog, row: int, meadows: MeadowMap, robot: Robot, region: Region) -> Move:
    rows: Any = log.commands if log.velocities is None else log.velocities
    turn, run = first, second = rows[row].tolist()
    if log.velocities is not None:
        seconds = float(log.times[row] - log.times[row - 1])
        if robot.velocity_noise:
            return Move.from_velocity(first, second, seconds, robot.velocity_noise)
        turn, run = second * seconds, first * seconds
    options: Any = {"sigmas": robot.sigmas, "rolling": log.velocities is not None}
    if terrain := log.terrains[row] if log.terrains else None:
        return Move.turn_and_run(turn, run, terrain, **options)
    if meadows.meadows:
        return meadows.turn_and_run(region, turn, run, elsewhere=robot.terrain, **options)
    if robot.terrain:
        return Move.turn_and_run(turn, run, robot.terrain, **options)
    other = "" if log.velocities is None else ", or the robot's v_sigma and omega_sigma"
    raise InputError(f"the motion needs a terrain, from the log, the map or the robot{other}")
