"""What fgnav's other packages use of this one, beyond its public API."""

from fgnav.fusion._axes import axes_on_vehicle, axis_name, height_misfit, height_trend
from fgnav.fusion._camera import Shot, track_shots
from fgnav.fusion._frames import RecordedFrames
from fgnav.fusion._replay import check_gyro_unit
from fgnav.fusion._setup_check import DEGREES_ADVICE, baseline_reasons, baselines, may_be_degrees
from fgnav.fusion._sources import ImuLog, Replay, Seen, SensorLog
from fgnav.fusion._wheels import WheelLog
