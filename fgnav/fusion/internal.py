"""What fgnav's other packages use of this one, beyond its public API."""

from fgnav.fusion._camera import Shot, track_shots
from fgnav.fusion._sources import ImuLog, Replay, SensorLog
