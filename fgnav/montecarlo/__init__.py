"""Compare methods on the same seeded runs of a scenario."""

from fgnav.montecarlo._campaign import Campaign
from fgnav.montecarlo._catalog import find_recordings, find_scenario, scenario_names
from fgnav.montecarlo._scenario import Metric, Scenario

__all__ = ["Campaign", "Metric", "Scenario", "find_recordings", "find_scenario", "scenario_names"]
