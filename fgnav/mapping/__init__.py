"""A map of the floor from stereo or depth, made beside the graph from its smoothed poses."""

from typing import TYPE_CHECKING

from fgnav.core.lazy import on_demand

if TYPE_CHECKING:
    from fgnav.mapping._floor_map import FloorMap, map_floor
else:
    __getattr__ = on_demand(__name__)

__all__ = ["FloorMap", "map_floor"]
