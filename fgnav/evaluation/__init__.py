"""Estimates against the truth."""

from fgnav.evaluation._trajectories import Comparison, compare, nees, pose_errors

__all__ = ["Comparison", "compare", "nees", "pose_errors"]
