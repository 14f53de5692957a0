"""What fgnav's other packages use of this one, beyond its public API."""

from fgnav.factors._appearance import appearance_measurement, camera_place, mounting_on_level_body
from fgnav.factors._camera import cameras_of
from fgnav.factors._constraints import independent_normal_equations
from fgnav.factors._deviations import AXES, COMMON_SCALE, deviation_names, leg_axes
from fgnav.factors._drift import Drift, along
from fgnav.factors._joint import joint_normal_equations, normal_equations_with_lens
from fgnav.factors._landmarks import (
    BEARING,
    BEARING_BOUND,
    END_X,
    END_Y,
    RADIUS,
    RANGE,
    RANGE_BOUND,
    SENSOR_X,
    SENSOR_Y,
    Landmarks,
    X,
    Y,
    bound_and_sigma,
    by_id,
    line_normal,
    linearize_sightings,
    pack,
    wrapped,
)
from fgnav.factors._leg_kinds import CrankLeg, ExtendingLeg, Leg, driven
from fgnav.factors._legs import RodModel, SightsFactor, moved
from fgnav.factors._lens import LensError, corrected
from fgnav.factors._measurements import checked_frame
from fgnav.factors._mechanism import ROD_SIZES, Mechanism
from fgnav.factors._move import SIGMAS, between, chord_share, compose
from fgnav.factors._multi_view import NormalEquations, TrackFactor, TrackModel
from fgnav.factors._noise import (
    AS_STATED,
    DEPTH,
    DRIFT,
    PIXEL,
    STEREO,
    Noise,
    noise_evidence,
    stated_noise,
)
from fgnav.factors._points import (
    POINT,
    RESIDUAL,
    WIDTH,
    Tracks,
    linearize,
    subset,
    tracks_of,
    triangulate,
)
from fgnav.factors._region import convex_outline, wedge
from fgnav.factors._relative import best_step, least_cost
from fgnav.factors._residual import PythonFactor, noise_model
from fgnav.factors._rig import (
    DEPTH_SIGMA,
    Rig,
    camera_of,
    camera_poses,
    rays_by_camera,
    rig_of,
    to_first_camera,
)
from fgnav.factors._rods import RodAxes, RodEdges, View, require_rods, rod_name
from fgnav.factors._silhouette import (
    SIDES,
    Sights,
    dot,
    grazing,
    line_covariances,
    lines_of,
    pixel_rays,
    sights_of_axes,
    sights_of_edges,
    unit,
)
from fgnav.factors._step import ScaleFreeStepFactor
from fgnav.factors._summary import ScaledSummaryFactor
from fgnav.factors._targets import (
    BOX_ERROR,
    BodyFrameFactor,
    LogRangeFactor,
    TargetPositionFactor,
    checked_acceleration,
    position_whitener,
    process_covariance,
    transition,
)
from fgnav.factors._views import Views, pixel_weights, rays_of
