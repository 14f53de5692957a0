"""Seeded worlds that yield measurements and truth.

Their physics shares no code with the estimators' models, so one mistake cannot cancel another.
"""

from typing import TYPE_CHECKING

from fgnav.core.lazy import on_demand

if TYPE_CHECKING:
    from fgnav.scenarios._aerial import Flight, aerial, aerial_large, aerial_multi
    from fgnav.scenarios._campus import Campus, campus
    from fgnav.scenarios._cell import I4Cell, MachineCell
    from fgnav.scenarios._depot import Depot, DepotRobot, Senses, Site, depot
    from fgnav.scenarios._hall import Hall, hall
    from fgnav.scenarios._i4 import i4_cell
    from fgnav.scenarios._laboratory import Laboratory, laboratory
    from fgnav.scenarios._landmark_images import render_landmarks
    from fgnav.scenarios._machines import machine_cell
    from fgnav.scenarios._movers import Mover
    from fgnav.scenarios._room import Survey, corridor, room, room_pan_tilt
    from fgnav.scenarios._room_render import Room
    from fgnav.scenarios._workshop import Workshop
    from fgnav.scenarios._yard import Yard, yard
else:
    __getattr__ = on_demand(__name__)

__all__ = [
    "Campus",
    "Depot",
    "DepotRobot",
    "Flight",
    "Hall",
    "I4Cell",
    "Laboratory",
    "MachineCell",
    "Mover",
    "Room",
    "Senses",
    "Site",
    "Survey",
    "Workshop",
    "Yard",
    "aerial",
    "aerial_large",
    "aerial_multi",
    "campus",
    "corridor",
    "depot",
    "hall",
    "i4_cell",
    "laboratory",
    "machine_cell",
    "render_landmarks",
    "room",
    "room_pan_tilt",
    "yard",
]
