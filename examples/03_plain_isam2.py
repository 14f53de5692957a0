"""fgnav's factors in a `gtsam.ISAM2` of your own: the paper's constraints, frame by frame."""

from functools import reduce

import gtsam
import numpy as np
from gtsam.symbol_shorthand import X

from fgnav.factors import ThreeViewFactor, TwoViewFactor
from fgnav.scenarios import aerial

flight = aerial(seed=0)
odometry_noise = gtsam.noiseModel.Diagonal.Sigmas([0.01] * 3 + [0.5] * 3)


def matched_pixels(indices):
    """For each of these frames, the pixels of the tracks that all of them see."""
    frames = [flight.frames[index] for index in indices]
    shared = reduce(np.intersect1d, [frame.track_ids for frame in frames])
    return [frame.pixels[np.searchsorted(frame.track_ids, shared)] for frame in frames]


params = gtsam.ISAM2Params()
params.relinearizeSkip = 1
params.setRelinearizeThreshold(0.01)
isam = gtsam.ISAM2(params)
pose = gtsam.Pose3(flight.truth.poses[0])
for i, frame in enumerate(flight.frames[:15]):
    graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    if frame.odometry is None:
        graph.addPriorPose3(X(0), pose, gtsam.noiseModel.Isotropic.Sigma(6, 1e-4))
    else:
        step = frame.odometry.previous_T_current
        graph.add(gtsam.BetweenFactorPose3(X(i - 1), X(i), step, odometry_noise))
        pose = pose * step
    for kind, views in ((TwoViewFactor, [i - 1, i]), (ThreeViewFactor, [i - 2, i - 1, i])):
        if views[0] >= 0:
            keys = [X(view) for view in views]
            graph.add(kind(keys, matched_pixels(views), flight.camera, pixel_sigma=0.5))
    values.insert(X(i), pose)
    isam.update(graph, values)
    isam.update()
    pose = isam.calculateEstimatePose3(X(i))

error = np.linalg.norm(pose.translation() - flight.truth.positions[14])
print(f"position error after 820 m: {error:.1f} m")
assert error < 10
