"""All five methods and the planner in one closed loop, on one graph."""

from fgnav.mission._mission import SOURCES, Mission, MissionStep, run_mission

__all__ = ["SOURCES", "Mission", "MissionStep", "run_mission"]
