"""What fgnav's other packages use of this one, beyond its public API."""

from fgnav.solvers._access import estimates_of, is_damped, linearized_at, summarize_with, version_of
from fgnav.solvers._alignment import Positions, align
from fgnav.solvers._calibration import (
    FIXED,
    LEVER,
    TURN,
    CalibratedFactor,
    Calibration,
    Rows,
    TermFactor,
    calibrated,
)
from fgnav.solvers._calibrator import calibrate, sensors_of
from fgnav.solvers._frame_change import FrameChange
from fgnav.solvers._inbox import Timed
from fgnav.solvers._models import Extrapolation, Link
from fgnav.solvers._parameters import Parameter, parameter_reasons
from fgnav.solvers._placing import START_TURN_SIGMA
from fgnav.solvers._results import Navigation, PoseEstimate, Status, online_trajectory
from fgnav.solvers._smoother import (
    UNKNOWN_LOG_SCALE,
    begin_unplaced,
    holds,
    is_placed,
    join,
    keep_past,
    place,
    provisional_change,
    residuals_of,
    restore_past,
    smoother_of,
    values_of,
)
from fgnav.solvers._summary import summary_factor
from fgnav.solvers._timeline import SAME_TIME, advanced, in_space, like, spread_evenly
from fgnav.solvers._tree import Threshold
