"""What fgnav's other packages use of this one, beyond its public API."""

from fgnav.uncertainty._evidence import run_reasons, unit_warnings
from fgnav.uncertainty._localization import on_ground
from fgnav.uncertainty._region import MOST_CORNERS, Pose, unchecked_region
