"""Plan from the estimate, with its uncertainty as clearance, and make each command a factor."""

import math

import gtsam
import networkx as nx
import shapely
from gtsam.symbol_shorthand import X

from fgnav.planning import Map, OpenArea, motion_factor, plan_from_estimate, plan_on_roads
from fgnav.solvers import Estimator

hall = Map.from_polygons(shapely.box(0, 0, 20, 12)).with_obstacles(shapely.box(9, 0, 11, 7))

sigmas = [1e-3, 1e-3, 0.005, 0.02, 0.02, 1e-3]  # three of them would make Pose2 factors
estimator, first = Estimator(), gtsam.Pose3(gtsam.Pose2(2, 2, 0))
estimator.add_variable(X(0), first)
estimator.add_factor(gtsam.PriorFactorPose3(X(0), first, gtsam.noiseModel.Diagonal.Sigmas(sigmas)))
estimator.update()

traffic = shapely.LineString([(14, 12), (14, 9)]).buffer(1)  # a vehicle's predicted path
for step in range(30):
    area = hall.with_obstacles(traffic)
    ahead = plan_from_estimate(area, estimator, X(step), (18, 2), robot_radius=0.3, squeeze=True)
    if ahead.length < 0.01:
        break
    factor = motion_factor(X(step), X(step + 1), ahead.commands(max_run=2)[0], sigmas)
    estimator.add_variable(X(step + 1), estimator.estimate(X(step)).compose(factor.measured()))
    estimator.add_factor(factor)
    estimator.update()
assert ahead.length < 0.01
print(f"arrived after {step} commands")

# The same hall as an open area within a network of roads.
roads = nx.Graph([("home", "west"), ("east", "shop")])
places = {"home": (-30, 10), "west": (0, 10), "east": (20, 10), "shop": (50, 10)}
nx.set_node_attributes(roads, places, "pos")
square = OpenArea(hall, {"west": 0.0, "east": math.pi})  # the heading into the area, if it matters
journey = plan_on_roads(roads, [square], "home", "shop", clearance=0.4, turn_radius=1.5)
assert round(journey.cost) == 80
print(journey.route)
