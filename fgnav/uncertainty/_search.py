"""Which sightings to believe, and where to look when they contradict the region.

If sightings exclude each other, up to two are dropped, and every way of doing so stays inside the
region. A search also begins once the polygon is too large while misses lead hits, since almost any
sighting fits such a region.
"""

import math
from dataclasses import dataclass, replace
from itertools import combinations

from fgnav.core.arrays import Floats
from fgnav.factors import Move
from fgnav.uncertainty._region import Region

_FIRST_REACH, _FARTHEST_REACH = 1.0, 1e4  # metres by which a search widens the region
_TURN_PER_REACH = 0.25  # and radians for each of those metres
_MOST_WRONG = 2  # sightings of one step; every way of dropping them is tried


@dataclass(frozen=True, slots=True)
class Relocalization:
    """The state of a lost robot.

    Weak sightings can fit a search area in the wrong place. So they are also applied to
    `global_region`, which starts as the whole world, and so holds the robot wherever it is.

    Attributes:
        origin: The region when the robot got lost, moved on by odometry alone.
        hits: Steps in a row whose sightings fitted `global_region`.
        seen: The landmarks that have fitted the search area since it was last widened.
    """

    origin: Region
    global_region: Region
    reach: float = _FIRST_REACH
    hits: int = 0
    seen: frozenset[str] = frozenset()

    @staticmethod
    def begin(origin: Region) -> "Relocalization":
        return Relocalization(origin, everywhere(origin))

    def area(self) -> Region:
        return self.origin.widen(self.reach, self.reach * _TURN_PER_REACH)

    def wider(self) -> "Relocalization":
        return replace(self, reach=min(2 * self.reach, _FARTHEST_REACH), seen=frozenset())

    def moved(self, move: Move) -> "Relocalization":
        return replace(
            self, origin=self.origin.grow(move), global_region=self.global_region.grow(move)
        )

    def after(self, rows: Floats, seen: list[str]) -> tuple["Relocalization", list[int]]:
        """With a step's sightings, and the indices of those that fit `global_region`."""
        (region, fitting), hits = consensus(self.global_region, rows), self.hits + 1
        if 2 * len(fitting) <= len(rows):
            (region, fitting), hits = consensus(everywhere(self.origin), rows), 0
        return replace(self, global_region=region, hits=hits, seen=self.seen.union(seen)), fitting


def everywhere(region: Region) -> Region:
    """Every pose to which a robot may have been carried from this region."""
    return region.widen(_FARTHEST_REACH, math.pi)


def consensus(region: Region, rows: Floats) -> tuple[Region, list[int]]:
    """The region after the sightings that can be trusted, and their indices."""
    indices = list(range(len(rows)))
    if reduced := region._reduce(rows):
        return reduced, indices
    possible = [index for index in indices if region._reduce(rows[index : index + 1])]
    for wrong in range(_MOST_WRONG + 1):
        size = len(possible) - wrong
        if size < 1 or 2 * size < len(rows):  # if most are wrong, it is more likely the region
            break
        parts = {group: region._reduce(rows[list(group)]) for group in combinations(possible, size)}
        if groups := {group: part for group, part in parts.items() if part}:
            # Where it is unclear which sighting is wrong, every explanation stays inside.
            trusted = [index for index in possible if all(index in group for group in groups)]
            return region._hull(list(groups.values())), trusted
    return region, []
