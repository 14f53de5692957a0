"""What fgnav's other packages use of this one, beyond its public API."""

from typing import TYPE_CHECKING

from fgnav.core.lazy import on_demand

if TYPE_CHECKING:
    from fgnav.evaluation._missions import MissionScore, score_mission
    from fgnav.evaluation._regions import score, true_poses
    from fgnav.evaluation._trajectories import Alignment, errors_between
else:
    __getattr__ = on_demand(__name__)
