"""All five methods and the planner in one closed loop, on one graph."""

from fgnav.mission._mission import SOURCES, Mission, MissionRobot, MissionStep, run_mission
from fgnav.mission._pilot import Command, Pilot

__all__ = ["SOURCES", "Command", "Mission", "MissionRobot", "MissionStep", "Pilot", "run_mission"]
