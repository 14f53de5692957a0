"""The noise of a feature track, whose error drifts as the feature's look changes.

Each pixel's error e is a share of one other's, plus fresh noise w of the same sigma:

    e = phi e_parent + sqrt(1 - phi^2) w

The parent is the track's pixel in the view before, with phi = drift ^ (frames between them). For a
further camera it is the first camera's pixel at the same pose, from which it was matched, with
phi = stereo. Depths have no parent. Subtracting phi times the parent's rows makes all rows white,
and leaves those of a track's earlier views as they were: so a later factor can still add to them.
"""

from typing import NamedTuple

import numpy as np

from fgnav.core.arrays import Floats, Ints, inlined, kernel, median_of
from fgnav.core.simd import load, store
from fgnav.factors._points import (
    LENS,
    PARENT,
    POINT,
    POSE,
    WIDTH,
    Tracks,
    factorize,
    fit_point,
    freedom_of,
    longest,
    point_system,
)
from fgnav.factors._rig import Rig, camera_poses

# The entries of a noise model. The first two multiply the stated sigmas.
PIXEL, DEPTH, DRIFT, STEREO = range(4)
AS_STATED = np.array([1.0, 1.0, 0.0, 0.0])
# Real features differ in quality, about as much as variances measured from so many samples do.
_PRIOR_FREEDOM = 8.0


class Noise(NamedTuple):
    """The tracks' noise, for the kernels.

    Attributes:
        spread: The inliers' variance in squared sigmas, for `robust_weight`; infinite for no loss.
        model: As `AS_STATED`.
        frames: The number of each view's frame.
        relief: The sigma of the points' inverse depths, as a share of the typical one.
    """

    spread: float
    model: Floats
    frames: Ints
    relief: float = 1.0


def stated_noise(spread: float) -> Noise:
    return Noise(float(spread), AS_STATED, np.zeros(0, np.int64))


@inlined
def is_as_stated(model: Floats) -> bool:
    return bool(model[PIXEL] == model[DEPTH] == 1 and model[DRIFT] == model[STEREO] == 0)


@inlined
def own_precision(chi_square: float, freedom: int) -> float:
    """Student's t: a track's inverse variance by its residuals, as a multiple of the model's."""
    return (_PRIOR_FREEDOM + freedom) / (_PRIOR_FREEDOM + chi_square)


@kernel
def local_variance(tracks: Tracks, cameras: int, systems: Floats, priors: Floats) -> float:
    """The median track's variance as a multiple of the model's, if it is larger.

    In a blurred or fast stretch all tracks are worse, and a fixed gate would reject most of them.
    """
    fitted = np.arange(len(priors))[priors >= 0]
    ratios = np.empty(len(fitted))
    for k, t in enumerate(fitted):
        freedom = freedom_of(tracks.sensors[tracks.offsets[t] : tracks.offsets[t + 1]], cameras)
        ratios[k] = systems[t, 3, 3] / (freedom * (1 - 2 / (9 * freedom)) ** 3)
    return max(median_of(ratios), 1.0) if len(ratios) else 1.0


@inlined
def whiten(
    rows: Floats,
    views: Ints,
    sensors: Ints,
    cameras: int,
    model: Floats,
    frames: Ints,
    parents: Ints,
) -> float:
    """Whiten one track's rows in place; returns the log-determinant of their covariance.

    `parents` gets the view for which each observation's PARENT columns stand, or -1.
    """
    log_determinant, last = 0.0, len(views) - 1
    # The last observation of each view is its main one, and is changed after the others.
    while last >= 0:
        first = last
        while first and views[first - 1] == views[last]:
            first -= 1
        for i in range(first, last + 1):
            is_depth, parent, phi = sensors[i] >= cameras, last, model[STEREO]
            if i == last:
                parent, phi = first - 1, 0.0
                if first and sensors[parent] == sensors[i] and model[DRIFT] > 0:
                    phi = model[DRIFT] ** abs(frames[views[i]] - frames[views[parent]])
            if is_depth or phi < 1e-3:
                parent, phi = i, 0.0
            sigma = model[DEPTH if is_depth else PIXEL] * np.sqrt(1 - phi * phi)
            log_determinant += (2 if is_depth else 4) * np.log(sigma)
            apart = views[parent] != views[i]
            parents[i] = views[parent] if apart else -1
            own, inherited = 1 / sigma, -phi / sigma
            for axis in range(2):
                row, other = rows[i, axis], rows[parent, axis]
                pose, share = own * load(row, POSE, 6), inherited * load(other, POSE, 6)
                store(row, POSE, pose if apart else pose + share)
                store(row, PARENT, share)
                store(row, POINT, own * load(row, POINT, 4) + inherited * load(other, POINT, 4))
                if len(row) > LENS:
                    store(row, LENS, own * load(row, LENS, 6) + inherited * load(other, LENS, 6))
        last = first - 1
    return log_determinant


@kernel
def noise_evidence(
    poses: Floats, tracks: Tracks, rig: Rig, typical: float, models: Floats, frames: Ints
) -> tuple[Floats, Floats, Ints]:
    """For k models and n tracks: chi-squares (k, n), log-determinants (k, n), freedoms (n,).

    With its point integrated out, a track's -2 log likelihood is the sum of the first two. The
    freedom is zero for a track that no point explains.
    """
    count, most, cameras = len(tracks.given), longest(tracks.offsets), len(rig.mounts)
    chi_squares, logs = np.zeros((len(models), count)), np.zeros((len(models), count))
    placed, freedoms = camera_poses(poses, rig), np.zeros(count, np.int64)
    rows, white = np.zeros((most, 2, WIDTH)), np.zeros((most, 2, WIDTH))
    point, system, parents = np.empty(3), np.zeros((4, 4)), np.empty(most, np.int64)
    for t in range(count):
        first, end = tracks.offsets[t], tracks.offsets[t + 1]
        prior = fit_point(placed, tracks, t, rig, typical, 1.0, point, rows, system)
        if prior < 0:
            continue
        views, sensors = tracks.views[first:end], tracks.sensors[first:end]
        freedoms[t] = freedom_of(sensors, cameras)
        for k in range(len(models)):
            for i in range(end - first):
                for j in range(POINT, PARENT):
                    white[i, 0, j], white[i, 1, j] = rows[i, 0, j], rows[i, 1, j]
            logs[k, t] = whiten(white, views, sensors, cameras, models[k], frames, parents)
            point_system(white, end - first, system)
            factorize(system, point[2], typical, 1.0, prior)
            chi_squares[k, t] = system[3, 3]
            logs[k, t] += 2 * np.log(system[0, 0] * system[1, 1] * system[2, 2])
    return chi_squares, logs, freedoms
