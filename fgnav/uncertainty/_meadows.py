"""The meadow map: convex cells of free ground, each with its terrain and its landmarks."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cached_property, partial
from types import MappingProxyType
from typing import Any

import numpy as np
import shapely
from numpy.typing import ArrayLike

from fgnav.core.arrays import Floats, finite_array, positive
from fgnav.core.planar import wrap_all
from fgnav.errors import InputError
from fgnav.factors import Landmark, Move, Terrain
from fgnav.factors.internal import SIGMAS, Landmarks, by_id, convex_outline, wedge
from fgnav.uncertainty._polygon import outline, padded
from fgnav.uncertainty._region import CORNERS, Region

_STANDOFF_WIDTHS = 3.0  # of a landmark: what is nearer to it than this does not hide its edges
_TOLERANCE = 1e-6  # metres; cells that are closer than this touch
_SPACING, _MOST_VIEWPOINTS = 0.5, 200  # metres between the points of a leg that are tested


@dataclass(frozen=True)
class Meadow:
    """A convex cell of free ground with one terrain.

    Attributes:
        polygon: A shapely polygon, or its corners (n, 2), in metres.
        landmarks: The ids of those worth looking for from here; by default, all.

    Raises:
        InputError: The polygon is not convex, or has no area.
    """

    id: str
    polygon: Any
    terrain: Terrain
    _: KW_ONLY
    landmarks: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        corners = convex_outline(self.polygon, f"meadow {self.id}")
        object.__setattr__(self, "polygon", shapely.Polygon(corners))
        if self.landmarks is not None:
            object.__setattr__(self, "landmarks", tuple(self.landmarks))


class MeadowMap:
    """Landmarks, the meadows from which they are seen, and shapely obstacles that hide them.

    Attributes:
        landmarks, meadows: By id.

    Raises:
        InputError: An id is used twice, a meadow lists an unknown landmark, or an obstacle is not
            a valid geometry.
    """

    def __init__(
        self, landmarks: Landmarks, *, meadows: Iterable[Meadow] = (), obstacles: Iterable[Any] = ()
    ) -> None:
        self._cells, self.obstacles = list(meadows), tuple(obstacles)
        self.landmarks: Mapping[str, Landmark] = MappingProxyType(dict(by_id(landmarks)))
        self.meadows: Mapping[str, Meadow] = MappingProxyType({m.id: m for m in self._cells})
        for cell in self._cells:
            if self.meadows[cell.id] is not cell:
                raise InputError(f"two meadows have the id {cell.id}")
            for name in set(cell.landmarks or ()) - self.landmarks.keys():
                raise InputError(f"meadow {cell.id} lists {name!r}, which is no landmark")
        if not all(isinstance(o, shapely.Geometry) and o.is_valid for o in self.obstacles):
            raise InputError("each obstacle must be a valid shapely polygon")
        self._terrains = list(dict.fromkeys(cell.terrain for cell in self._cells))
        self._tree = shapely.STRtree([cell.polygon for cell in self._cells])
        self._ground = shapely.union_all([cell.polygon.buffer(_TOLERANCE) for cell in self._cells])
        # A landmark on a wall is not hidden by that wall.
        self._solid = shapely.union_all(self.obstacles).buffer(-1e-3)
        shapely.prepare([self._ground, self._solid])

    @cached_property
    def graph(self) -> Any:
        """A networkx graph of the meadows' ids. An edge's `border` is their shared length."""
        import networkx as nx

        graph = nx.Graph()
        graph.add_nodes_from(self.meadows)
        for cell in self._cells:
            rim = cell.polygon.buffer(_TOLERANCE)
            for other in self._touching(rim):
                border = rim.intersection(other.polygon.exterior).length
                if other is not cell and border > 100 * _TOLERANCE:  # more than a corner
                    graph.add_edge(cell.id, other.id, border=border)
        return graph

    def _touching(self, shape: Any) -> list[Meadow]:
        return [self._cells[i] for i in sorted(self._tree.query(shape, predicate="intersects"))]

    def turn_and_run(
        self,
        region: Region,
        turn: float,
        run: float,
        *,
        elsewhere: Terrain | None = None,
        sigmas: float = SIGMAS,
        rolling: bool = False,
    ) -> Move:
        """The move for a command from `region`, with every terrain that the robot may cross.

        Off the meadows the ground is `elsewhere`; by default, any of the map's terrains.
        `turn` is in radians and `run` in metres. The other options are those of
        `Move.turn_and_run`.

        Raises:
            InputError: There are no meadows, and `elsewhere` is not given.
        """
        outside = [elsewhere] if elsewhere else self._terrains
        if not outside:
            raise InputError("a turn and run needs a terrain, and the map has no meadows")
        command = partial(Move.turn_and_run, turn, run, sigmas=sigmas, rolling=rolling)
        worst = command(dict.fromkeys([*outside, *self._terrains], 1.0))
        reached = region.grow(worst)
        # An arc bulges from its chord by less than a quarter of its length times its bend.
        bulge = abs(run) * max(worst._bend.high, -worst._bend.low) / 4 + worst._skitter.high
        hull = outline(np.vstack([region._corners, reached._corners]))
        swept = shapely.polygons(padded(hull, bulge, CORNERS))
        cells = self._touching(swept)
        shares = {} if self._ground.covers(swept) else dict.fromkeys(outside, _TOLERANCE)
        if len(cells) == 1 and not shares:
            return command(cells[0].terrain)
        way = shapely.linestrings([region.likely[:2], reached.likely[:2]])
        if elsewhere and shares:
            shares[elsewhere] += way.difference(self._ground).length
        for cell in cells:
            length = way.intersection(cell.polygon).length
            shares[cell.terrain] = shares.get(cell.terrain, _TOLERANCE) + length
        return command(shares)

    def select(
        self,
        start: ArrayLike,
        end: ArrayLike,
        *,
        heading: float | None = None,
        field_of_view: float = math.tau,
    ) -> list[Landmark]:
        """The landmarks worth looking for on a straight leg, those longest in sight first.

        They are listed by a meadow on or next to the leg. From some point of it they are within
        their ranges and headings, in the field of view, and behind no obstacle. One that is half
        hidden counts as hidden, as its middle would be found in the wrong place.

        Args:
            start, end: x and y, in metres.
            heading: Where the robot looks, in radians; by default along the leg.
            field_of_view: Its whole width, in radians.

        Raises:
            InputError: The leg has no length and there is no heading.
        """
        ends = np.array([finite_array(start, "start", (2,)), finite_array(end, "end", (2,))])
        dx, dy = ends[1] - ends[0]
        if heading is None and not (dx or dy):
            raise InputError("a leg without length needs a heading")
        facing = math.atan2(dy, dx) if heading is None else heading
        half = positive(field_of_view, "field_of_view") / 2
        count = min(math.ceil(math.hypot(dx, dy) / _SPACING) + 1, _MOST_VIEWPOINTS)
        viewpoints = np.linspace(ends[0], ends[1], count)
        scores = {
            mark: self._views(mark, viewpoints, facing, half)
            for mark in self._listed(shapely.multipoints(ends).convex_hull)
        }
        return sorted((mark for mark in scores if scores[mark]), key=lambda mark: -scores[mark])

    def _listed(self, place: Any) -> list[Landmark]:
        crossed = {cell.id for cell in self._touching(place)}
        near = crossed.union(*(self.graph[name] for name in crossed)) if crossed else crossed
        lists = [self.meadows[name].landmarks for name in near]
        if not lists or None in lists:
            return list(self.landmarks.values())
        listed = {name for names in lists for name in names or ()}
        return [mark for mark in self.landmarks.values() if mark.id in listed]

    def _views(self, mark: Landmark, viewpoints: Floats, heading: float, half: float) -> int:
        """From how many of `viewpoints` some part of the landmark is in sight."""
        low, high = wedge(mark.headings)
        if (heading - low) % math.tau > high - low:
            return 0
        place = (mark.x, mark.y)
        parts = np.linspace(place, mark.end, 32) if mark.end else np.array([place])
        dx, dy = np.moveaxis(parts[None] - viewpoints[:, None], 2, 0)
        near, far = mark.ranges or (0.0, math.inf)
        seen = (near <= np.hypot(dx, dy)) & (np.hypot(dx, dy) <= far)
        seen &= np.abs(wrap_all(np.arctan2(dy, dx) - heading)) <= half
        if self.obstacles and seen.any():
            viewpoint, part = np.nonzero(seen)
            rays = shapely.linestrings(np.stack([viewpoints[viewpoint], parts[part]], axis=1))
            hidden = shapely.intersects(self._solid, rays)
            if mark.width and not mark.end:
                hidden |= shapely.intersects(self._solid, _view_cones(viewpoints[viewpoint], mark))
            seen[viewpoint, part] = ~hidden
        return int(seen.any(axis=1).sum())


def _view_cones(viewpoints: Floats, mark: Landmark) -> Any:
    """Triangles to the landmark's two edges. They end short of it, as it may hang on a wall."""
    rays = (mark.x, mark.y) - viewpoints
    lengths = np.maximum(np.hypot(*rays.T), 1e-9)[:, None]
    across = rays[:, ::-1] * [-1, 1] / lengths * mark.width / 2
    share = np.maximum(1 - _STANDOFF_WIDTHS * mark.width / lengths, 1e-6)
    ends = [viewpoints + share * (rays + side * across) for side in (-1, 1)]
    return shapely.polygons(np.stack([viewpoints, *ends], axis=1))
