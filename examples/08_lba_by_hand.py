"""The paper's light bundle adjustment, built by hand, reaches the navigator's answer.

Each observation is tied to its track's middle view by a two-view constraint, and to the earliest
and the middle one by a three-view constraint. Matches among the same views share one factor.
"""

from collections import defaultdict

import gtsam
import numpy as np
from gtsam.symbol_shorthand import X

from fgnav.factors import ThreeViewFactor, TwoViewFactor
from fgnav.scenarios import aerial
from fgnav.vision import VisualNavigator, navigate

flight = aerial(seed=0)
frames, pose = flight.frames[:12], gtsam.Pose3(flight.truth.poses[0])
navigator = VisualNavigator(flight.camera, method="lba-classic", pixel_sigma=0.5, start=pose)
expected = navigate(navigator, frames)

graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
graph.addPriorPose3(X(0), pose, gtsam.noiseModel.Isotropic.Sigma(6, 1e-6))
tracks, matches = defaultdict(list), defaultdict(list)
for i, frame in enumerate(frames):
    if step := frame.odometry:
        sigmas = np.repeat([step.rotation_sigma, step.position_sigma], 3)
        noise = gtsam.noiseModel.Diagonal.Sigmas(sigmas)
        graph.add(gtsam.BetweenFactorPose3(X(i - 1), X(i), step.previous_T_current, noise))
        pose = pose * step.previous_T_current
    values.insert(X(i), pose)
    for track, pixel in zip(frame.track_ids, frame.pixels, strict=True):
        seen = tracks[track]
        seen.append((X(i), pixel))
        earliest, middle, new = seen[0], seen[(len(seen) - 1) // 2], seen[-1]
        for views in ([middle, new], [earliest, middle, new])[: len(seen) - 1]:
            keys, pixels = zip(*views, strict=True)
            matches[keys].append(pixels)

for keys, pixels in matches.items():
    kind = TwoViewFactor if len(keys) == 2 else ThreeViewFactor
    graph.add(kind(keys, np.swapaxes(pixels, 0, 1), flight.camera, pixel_sigma=0.5))
solution = gtsam.LevenbergMarquardtOptimizer(graph, values).optimize()

positions = np.array([solution.atPose3(X(i)).translation() for i in range(len(frames))])
apart = np.linalg.norm(positions - expected.smoothed.positions, axis=1).max()
sigma = np.sqrt(np.trace(expected.online.covariances[-1, 3:, 3:]))
print(f"the paths are at most {apart:.2f} m apart, where the last pose's sigma is {sigma:.2f} m")
assert apart < 0.2 * sigma
