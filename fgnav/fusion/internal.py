"""What fgnav's other packages use of this one, beyond its public API."""

from fgnav.fusion._axes import axes_on_vehicle, axis_name, height_misfit, height_trend
from fgnav.fusion._beforehand import check_gyro_unit
from fgnav.fusion._checkpoint import Checkpoint, resumed
from fgnav.fusion._checkpoints import OVERLAP, PERIOD, Checkpoints
from fgnav.fusion._floor import shots_to_map
from fgnav.fusion._frames import RecordedFrames, track_shots, tracker_for
from fgnav.fusion._health import Health
from fgnav.fusion._listener import Budget
from fgnav.fusion._logs import ImuLog, MessageLog, SensorLog, WheelLog
from fgnav.fusion._messages import Rows, Shot
from fgnav.fusion._odometer import judged_step
from fgnav.fusion._relay import Leg, Relay
from fgnav.fusion._remembering import lag_for, moved_points, require_images
from fgnav.fusion._setup_check import DEGREES_ADVICE, baseline_reasons, baselines, may_be_degrees
from fgnav.fusion._source import KINDS
from fgnav.fusion._sources import Seen
from fgnav.fusion._stretch import stretch_of
