"""Physics with bounded errors, often at their very limits, for the uncertainty tests."""

import cmath
import math

import numpy as np
import shapely

from fgnav.factors import Landmark, Sighting, Terrain
from fgnav.uncertainty import Region

TERRAINS = [Terrain.named(name) for name in ("tile", "concrete", "gravel", "grass")]


def errors(random, count):
    """From -1 to 1, half of them at a limit."""
    return random.uniform(-2, 2, count).clip(-1, 1)


def in_disk(random):
    return abs(errors(random, 1)[0]) * cmath.exp(1j * random.uniform(0, math.tau))


def drive(pose, turn, run, ground_at, random, pieces=10):
    place, heading, luck = complex(*pose[:2]), pose[2], errors(random, 3).tolist()
    ground = ground_at(place.real, place.imag)
    heading += turn * (1 - ground.turn_loss + 3 * luck[0] * ground.turn_loss_sigma)
    place += in_disk(random) * turn * (ground.skitter + 3 * ground.skitter_sigma)
    for _ in range(pieces):
        ground = ground_at(place.real, place.imag)
        length = max(abs(run) * (1 - ground.loss) - ground.inertial_loss, 0)
        length = (math.copysign(length, run) + 3 * luck[1] * ground.loss_sigma * run) / pieces
        bend = luck[2] * length * (ground.drift + 3 * ground.drift_sigma)
        chord = 2 * length * math.sin(bend / 2) / bend if bend else length
        place, heading = place + chord * cmath.exp(1j * (heading + bend / 2)), heading + bend
    return np.array([place.real, place.imag, heading])


def random_region(random):
    polygon = shapely.multipoints(random.normal(0, 0.4, (8, 2))).convex_hull
    low = random.uniform(-4, 4)
    return Region(polygon, headings=(low, low + random.uniform(0.01, 0.5)))


def sample(region, random, count):
    """Poses of the region, most of them on its border."""
    corners = shapely.get_coordinates(region.polygon)
    one, other = corners[random.integers(len(corners), size=(2, count))]
    places = one + (1 + errors(random, count)[:, None]) / 2 * (other - one)
    low, high = region.headings
    return np.column_stack([places, low + (1 + errors(random, count)) / 2 * (high - low)])


def random_landmark(random, name, pose):
    kind = str(random.choice(["vertical", "point", "line"]))
    place = pose[:2] + random.normal(0, 4, 2)
    end = place + random.choice([-1, 1], 2) * random.uniform(1, 5, 2) if kind == "line" else None
    height, uncertainty = random.uniform(0, 3), random.choice([0, 0.05])
    return Landmark(name, *place, kind=kind, end=end, height=height, uncertainty=uncertainty)


def true_ends(mark, random):
    ends = [(mark.x, mark.y), *([mark.end] if mark.end else [])]
    return [complex(*end) + mark.uncertainty * in_disk(random) for end in ends]


def sight(pose, mark, sensor, random=None, time=0.0):
    """A sighting within its bounds; an exact one without `random`."""
    luck = np.zeros(2) if random is None else errors(random, 2)
    ends, facing = true_ends(mark, random or np.random.default_rng(0)), cmath.exp(1j * pose[2])
    offset = ends[0] - complex(*pose[:2]) - facing * complex(sensor.x, sensor.y)
    if mark.end:
        normal = 1j * (ends[1] - ends[0]) / abs(ends[1] - ends[0])
        offset = normal * (offset / normal).real
    bearing = cmath.phase(offset / facing) - sensor.yaw + luck[0] * sensor.bearing_bound
    distance = None if mark.kind == "vertical" else abs(offset) + luck[1] * sensor.range_bound
    return Sighting(time, mark.id, bearing, distance)
