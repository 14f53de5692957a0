"""What fgnav's other packages use of this one, beyond its public API."""

from fgnav.solvers._access import estimates_of, is_damped, linearized_at, summarize_with
from fgnav.solvers._evidence import SourceRecord
from fgnav.solvers._gate import mahalanobis
from fgnav.solvers._inbox import Timed
from fgnav.solvers._models import Extrapolation, Link
from fgnav.solvers._results import Navigation, PoseEstimate, Status, online_trajectory
from fgnav.solvers._smoother import residuals_of, smoother_of
from fgnav.solvers._timeline import SAME_TIME, advanced, like
from fgnav.solvers._tree import Threshold, with_thresholds
