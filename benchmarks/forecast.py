"""Polygons along a plan, against the regions met in driving it."""

import math

import numpy as np
import shapely
from common import main, print_table

from fgnav import scenarios
from fgnav.factors import Sighting
from fgnav.io._simulated.campus import campus_map
from fgnav.planning import Map, forecast_regions, plan
from fgnav.scenarios._campus import _in_sight, drive
from fgnav.uncertainty import Localizer, Region, Robot


def _driven(world, meadows, waypoints, seed):
    """True poses and the regions met, for a robot that steers by its own estimate."""
    random, sensor = np.random.default_rng([seed, 1]), world.sensor
    dx, dy = waypoints[1] - waypoints[0]
    start = (*waypoints[0], math.atan2(dy, dx))
    localizer = Localizer(Region.around(start, 0.2, 0.2), meadows.landmarks, sensor=sensor)
    pose, met = tuple(start + random.uniform(-1, 1, 3) * [0.14, 0.14, 0.2]), []
    for step, (x, y) in enumerate(waypoints):
        if step:
            at_x, at_y, heading = localizer.pose
            turn = math.remainder(math.atan2(y - at_y, x - at_x) - heading, math.tau)
            run = math.hypot(x - at_x, y - at_y)
            localizer.move(step, meadows.turn_and_run(localizer.region, turn, run))
            pose = drive(*pose, turn, run, random, 0.0)
        sightings = []
        for mark, *exact in _in_sight(pose, sensor, world._placed):
            bearing, distance = random.normal(exact, (sensor.bearing_sigma, sensor.range_sigma))
            ranged = None if mark.kind == "vertical" else distance
            sightings.append(Sighting(step, mark.id, bearing, ranged))
        localizer.observe(sightings)
        met.append((pose, localizer.region))
    return met


def polygons(seeds=100):
    """The sensor's field of view is the default, which is narrower than the scenario's."""
    world = scenarios.campus(0, steps=1)
    meadows, robot = campus_map(world), Robot(sensor=world.sensor)
    area = Map.from_polygons(shapely.box(0, 0, 40, 30).difference(shapely.Polygon(world.building)))
    trips = {
        "The lap": ((6, 5), (6, 6), [(34, 5), (34, 25), (6, 25)]),
        "Corner to corner": ((6, 5), (34, 25), []),
        "The lap, backwards": ((6, 5), (7, 5), [(6, 25), (34, 25), (34, 5)]),
    }
    rows = []
    for name, (start, goal, via) in trips.items():
        trip = plan(area, start, goal, via=via, clearance=1.5)
        forecast = forecast_regions(area, trip, meadows, robot)
        inside, areas = [], []
        for seed in range(seeds):
            met = _driven(scenarios.campus(seed, steps=1), meadows, forecast.waypoints, seed)
            for predicted, (pose, region) in zip(forecast.regions, met, strict=True):
                inside.append(
                    (shapely.contains_xy(predicted.polygon, *pose[:2]), predicted.contains(pose))
                )
                areas.append(region.area)
        expected, found = np.median([r.area for r in forecast.regions]), np.median(areas)
        shares = (f"{share:.2%}" for share in np.mean(inside, axis=0))
        rows.append(
            [
                name,
                len(forecast.regions),
                *shares,
                f"{expected:.3f}",
                f"{found:.3f}",
                f"{expected / found:.2f}",
            ]
        )
    header = [
        "Plan",
        "Steps",
        "Position held",
        "With the heading",
        "Predicted (m2)",
        "Met (m2)",
        "Ratio",
    ]
    print_table(
        f"campus, {seeds} seeds: polygons along a plan, and their median areas", header, rows
    )


if __name__ == "__main__":
    main({part.__name__: part for part in (polygons,)})
