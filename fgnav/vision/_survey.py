"""Frames whose poses are roughly known already, into a navigator's graph in one update."""

from collections.abc import Sequence
from typing import NamedTuple

import gtsam
import numpy as np

from fgnav.core.arrays import Floats, Ints
from fgnav.factors import Frame
from fgnav.solvers import Transaction
from fgnav.solvers.internal import PoseEstimate, Status
from fgnav.vision._evidence import Keyframe
from fgnav.vision._front_end import Placement
from fgnav.vision._matching import RECENT
from fgnav.vision._navigator import VisualNavigator
from fgnav.vision._scale import UNIT_SIGMA, length_prior
from fgnav.vision._store import NONE


class Placed(NamedTuple):
    """A frame with only tracks that fit, and its body's pose in the world.

    Attributes:
        sigmas: Of the step from the frame before, as the poses give it.
        matched: How many tracks it had, with those that do not fit.
    """

    frame: Frame
    pose: gtsam.Pose3
    sigmas: Floats
    matched: int
    warnings: tuple[str, ...] = ()


def add_placed(
    navigator: VisualNavigator, placed: Sequence[Placed], spread: float, depth: float
) -> list[PoseEstimate]:
    """For a new navigator. `spread` is the tracks' variance, in units of the stated one."""
    scene, record, smoother = navigator._scene, navigator._record, navigator.smoother
    # Photographs are too far apart for their flow to show how the camera moved during one.
    scene.assume_survey(depth, spread)
    record.longest_coast = 0.0
    changes, views, returned = Transaction(source="the camera", batch=True), [], []
    for number, (frame, pose, sigmas, matched, _) in enumerate(placed):
        key = smoother.add_pose(frame.time, guess=pose).key
        changes.variables[key] = pose
        if number:
            step = placed[number - 1].pose.between(pose)
            noise = gtsam.noiseModel.Diagonal.Sigmas(sigmas)
            changes.factors.append(gtsam.BetweenFactorPose3(scene.keys[-1], key, step, noise))
        views.append(view := navigator._view(frame, []))
        scene.keys.append(key)
        scene.times.append(frame.time)
        scene.set_pose(number, (pose * scene.camera.body_T_camera).matrix())
        chains: Ints = scene.store.active[view.slots]
        returned.append(
            int(np.sum(scene.store.last_frame(chains[chains != NONE]) < number - RECENT))
        )
        shifts = np.zeros_like(view.rays)
        scene.store.append(number, view.slots, view.rays, shifts, view.sensors, chains != NONE)
        status: Status = "tracking" if len(view.slots) else "coasting"
        navigator._numbers.append(number)
        record.times.append(frame.time)
        record.statuses.append(status)
        record.keyframes.append(Keyframe(number, matched, len(view.slots), scene.depth, spread))
    if not navigator.metric:  # one length is the unit
        tied = [
            (key, each.pose)
            for key, each in zip(scene.keys, placed, strict=True)
            if len(each.frame.pixels)
        ]
        key, pose = max(tied, key=lambda each: tied[0][1].range(each[1]))
        changes.factors.append(length_prior((tied[0][0], key), tied[0][1].range(pose), UNIT_SIGMA))
    navigator._blocks.extend(changes, Placement("tracking", views))
    navigator._updates.tune_thresholds()
    warnings: list[str] = []
    navigator._updates.commit(changes, warnings)
    return [
        PoseEstimate(
            each.frame.time,
            key,
            smoother.pose(key),
            smoother.estimator.covariance(key),
            record.statuses[number],
            len(views[number].slots),
            returned[number],
            navigator._pixel_noise(),
            (*each.warnings, *(warnings if each is placed[-1] else ())),
        )
        for number, (each, key) in enumerate(zip(placed, scene.keys, strict=True))
    ]
