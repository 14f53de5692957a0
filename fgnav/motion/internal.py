"""What fgnav's other packages use of this one, beyond its public API."""

from fgnav.motion._imu import follow_vibration, inertial_state, levelled
from fgnav.motion._steps import UNKNOWN_SPEED, UNKNOWN_TURN_RATE, between, drift_sigmas
from fgnav.motion._time_offset import USUAL_OFFSET, find_offset
from fgnav.motion._wheels import rolling
