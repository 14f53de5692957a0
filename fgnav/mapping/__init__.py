"""A map of the floor from stereo or depth, made beside the graph from its smoothed poses."""

from fgnav.mapping._floor_map import FloorMap, map_floor

__all__ = ["FloorMap", "map_floor"]
