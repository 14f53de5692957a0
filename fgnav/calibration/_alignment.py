"""Correcting the guess of the camera and the nominal machine, until rods are where predicted."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import gtsam
import numpy as np

from fgnav.calibration._identification import mix_ups
from fgnav.calibration._observations import Observations
from fgnav.calibration._screening import screen
from fgnav.calibration._tracks import THINNEST, TOO_THIN, RodTrack, candidates, tracks_of
from fgnav.calibration._zeros import common_motion, unreachable
from fgnav.core.arrays import Floats
from fgnav.errors import NoAnswerError
from fgnav.factors import Camera
from fgnav.factors.internal import Mechanism, RodEdges, moved, unit

# How far the guess may put a rod from its place, in radians.
_REACH = 0.13
# Each round's reach, and the pixels by which a rod may then miss its line. They narrow twice.
_SEARCHES = [(_REACH, 8), (_REACH / 3, 6), (_REACH / 6, 3)] * 2
_CANDIDATES = 4  # lines for each rod
_HYPOTHESES = 1500  # of RANSAC
# A line with a lower score is noise: see `candidates`.
FAINTEST = 0.35


@dataclass(frozen=True)
class MachineInView:
    """A machine before a camera."""

    mechanism: Mechanism
    camera: Camera
    camera_T_base: gtsam.Pose3

    def tracks(
        self, encoders: Floats, shape: tuple[int, ...]
    ) -> tuple[dict[int, RodTrack], dict[int, str]]:
        ends = moved(self.camera_T_base, self.mechanism.rod_ends([encoders])[0])
        return tracks_of(self.camera, ends, self.mechanism.rod_radius, shape)


def aligned(
    machines: Sequence[Mechanism],
    guess: MachineInView,
    encoders: Floats,
    foregrounds: Sequence[Any],
) -> MachineInView:
    """The scene that shows the rods where the images have them, from the first machine that does.

    Raises:
        NoAnswerError: With the cause, as far as it can be told.
    """
    for start in _starts(machines, guess):
        if found := _attempt(start, encoders, foregrounds):
            return found
    raise NoAnswerError(_cause(guess, machines[0], encoders, foregrounds))


def _starts(machines: Sequence[Mechanism], guess: MachineInView) -> Iterator[MachineInView]:
    """If the encoders count from elsewhere, the guess holds for the nominal workspace."""
    for machine in machines:
        motion = common_motion(machine)
        shift = (machine._bounds - guess.mechanism._bounds)[:3, 0]
        shifts = [np.zeros(3)]
        if motion is not None:
            span = 0.4 * np.abs(motion[:3]) @ np.ptp(machine._bounds[:3], axis=1) * motion[:3]
            shifts = [shift, shift + span, shift - span] + shifts * bool(shift.any())
        for offset in shifts:
            pose = guess.camera_T_base.compose(gtsam.Pose3(gtsam.Rot3(), -offset))
            yield MachineInView(machine, guess.camera, pose)


def _attempt(
    scene: MachineInView, encoders: Floats, foregrounds: Sequence[Any]
) -> MachineInView | None:
    """Search widely and move the camera; then search narrowly and fit the machine too."""
    nominal = replace(scene.mechanism, sigmas=dict.fromkeys(scene.mechanism.parameters, 0.02))
    for round_, (reach, tolerance) in enumerate(_SEARCHES):
        found = [
            (
                view,
                rod,
                track,
                *candidates(image, track, reach * scene.camera.fx, _CANDIDATES, step=step),
            )
            for step in [2 if reach > 0.03 else 1]
            for view, image in enumerate(foregrounds)
            for rod, track in scene.tracks(encoders[view], image.shape)[0].items()
        ]
        if len(found) < 4:
            return None
        views, rods, tracks, shifts, scores = (list(column) for column in zip(*found, strict=True))
        step, choices = _consensus(tracks, np.array(shifts), np.array(scores), tolerance)
        share = np.mean(choices >= 0)
        if share < (0.3 if round_ else 0.2):
            return None
        pose = gtsam.Pose3.Expmap(step).compose(scene.camera_T_base)
        edges = []
        for view, readings in enumerate(encoders):
            own = np.flatnonzero((np.array(views) == view) & (choices >= 0))
            pixels = [tracks[at].shifted(shifts[at][choices[at]]).edge_pixels() for at in own]
            edges.append(RodEdges(readings, np.array(rods)[own], pixels, sigmas=1.5))
        sights = Observations(nominal, scene.camera).extended(edges).sights
        try:
            state, _ = screen(nominal, sights, start=scene.mechanism._values, camera_T_base=pose)
        except NoAnswerError:
            return None
        values = dict(zip(nominal.parameters, state.values.tolist(), strict=True))
        if not np.all(state.sizes[:2] > 0):
            return None
        machine = replace(nominal, parameters=values, rod_spacing=float(state.sizes[0]))
        if np.isnan(machine.direct(encoders)).any():
            return None
        scene = MachineInView(machine, scene.camera, state.camera_T_base)
        # A rod that is always taken for its twin fits well, but leaves one of the two without.
        twins = set(np.array(rods)[choices >= 0].tolist()) == set(rods)
        if tolerance == 3 and share > (0.5 if twins else 0.7):
            return scene
    return None


def _consensus(
    tracks: list[RodTrack], shifts: Floats, scores: Floats, tolerance: float
) -> tuple[Floats, Any]:
    """The step (w, t) of the camera that lays most rods on one of their candidates, by RANSAC.

    Also each rod's candidate, or -1. A candidate is a plane through the camera with the normal n,
    and each end p of the rod misses it by f n . (p + w x p + t) / |p| pixels.
    """
    rays = np.array(
        [
            t.rays(t.stations[[0, -1]], t.edges.mean(0) + s)
            for t, s in zip(tracks, shifts, strict=True)
        ]
    )
    normals = unit(np.cross(rays[:, :, 0], rays[:, :, 1]))[:, :, None]
    ends = np.array([track.ends for track in tracks])[:, None]
    distances = np.linalg.norm(ends, axis=3, keepdims=True)
    slopes = tracks[0].camera.fx * normals / distances
    rows = np.concatenate([np.cross(ends, slopes), slopes], axis=3)
    misses = np.sum(slopes * ends, 3)
    prior = np.diag((tolerance / _REACH / np.repeat([1, distances.mean()], 3)) ** 2)
    weights = np.where(
        scores > FAINTEST, np.sqrt(scores.clip(0) / scores.max(1).clip(1e-6)[:, None]), 0
    )
    if not weights.any():
        return np.zeros(6), np.full(len(tracks), -1)
    hessians = (rows.mT @ rows).reshape(-1, 36)
    gradients = np.einsum("rcei,rce->rci", rows, misses).reshape(-1, 6)

    def solved(shares: Floats) -> Floats:
        flat = shares.reshape(len(shares), -1)
        information = (flat @ hessians).reshape(-1, 6, 6) + prior
        return np.asarray(-np.linalg.solve(information, (flat @ gradients)[..., None])[..., 0])

    def agreement(steps: Floats) -> Floats:
        after = misses + (steps @ rows.reshape(-1, 6).T).reshape(len(steps), *misses.shape)
        return np.asarray(
            weights * np.exp(-np.einsum("...e,...e", after, after) / (4 * tolerance**2))
        )

    chances = weights.ravel() ** 4
    drawn = np.random.default_rng(0).multinomial(4, chances / chances.sum(), _HYPOTHESES)
    steps = np.vstack([np.zeros(6), solved(drawn.astype(float))])
    steps = steps[np.argsort(-agreement(steps).max(axis=2).sum(axis=1))[:40]]
    for _ in range(6):
        steps = solved(agreement(steps))
    fits = agreement(steps)
    best = fits.max(axis=2).sum(axis=1).argmax()
    return steps[best], np.where(fits[best].max(axis=1) > 0.25, fits[best].argmax(axis=1), -1)


def _cause(
    guess: MachineInView, machine: Mechanism, encoders: Floats, foregrounds: Sequence[Any]
) -> str:
    start = next(_starts([machine], guess))
    expected = [start.tracks(readings, foregrounds[0].shape) for readings in encoders]
    if sum(list(unseen.values()).count(TOO_THIN) - len(tracks) for tracks, unseen in expected) > 0:
        return (
            f"the rods are thinner than {THINNEST:.0f} pixels in the images: move the camera closer"
        )
    changed = np.median([np.mean(image > 4) for image in foregrounds])
    if len(foregrounds) > 2 and changed < 1e-4:
        return "nothing moves in the images: they are alike, or the rods do not stand out at all"
    if len(foregrounds) > 2 and changed > 0.25:
        return (
            "the whole scene changes from image to image: the camera and the light must stay fixed"
        )
    tried = [np.eye(encoders.shape[1])]
    for words, correction, _ in mix_ups(guess.mechanism):
        if "rods" not in words and not any(np.array_equal(correction, other) for other in tried):
            tried.append(correction)
            for corrected in unreachable(guess.mechanism, encoders @ correction)[0][:1]:
                with suppress(NoAnswerError):
                    if _attempt(
                        next(_starts([corrected], guess)), encoders @ correction, foregrounds
                    ):
                        return f"the rods would be where the encoders put them if {words}"
    return (
        "the first images show no rods near the guess of the camera's pose: check that guess, "
        "the nominal dimensions, and that each image has its own encoder values"
    )
