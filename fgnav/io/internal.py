"""What fgnav's other packages use of this one, beyond its public API."""

from typing import TYPE_CHECKING

from fgnav.core.lazy import on_demand

if TYPE_CHECKING:
    from fgnav.io._appearance.positions import write_fixes, write_survey
    from fgnav.io._appearance.recording import Frames
    from fgnav.io._bags.bag import INFO, TF
    from fgnav.io._bags.messages import IMAGES, ROWS, pose_row, stamp_of
    from fgnav.io._bags.storage import decoded, is_bag, type_store
    from fgnav.io._bags.tf import Mountings, frame_name
    from fgnav.io._camera.folders import images_in
    from fgnav.io._camera.footage import is_footage
    from fgnav.io._camera.frames import at_frames, poses_at_frames
    from fgnav.io._camera.tracks import first_camera
    from fgnav.io._camera.video import is_video
    from fgnav.io._files.notes import collected_notes, note, pending_notes
    from fgnav.io._files.table import write_csv
    from fgnav.io._files.text import PathLike, write_atomically, write_observer
    from fgnav.io._logs.trajectories import GrowingTrajectory, read_poses
    from fgnav.io._logs.truth import read_true_path, truth_in
    from fgnav.io._machines.cells import write_machine_cell
    from fgnav.io._machines.legs import write_views
    from fgnav.io._machines.machine import write_machine
    from fgnav.io._planning.maps import map_kind
    from fgnav.io._planning.plans import write_path, write_route, write_routes, write_yard
    from fgnav.io._recordings.bag import OWN_TOPICS
    from fgnav.io._recordings.layouts import read_one_camera
    from fgnav.io._results.campaigns import append_runs, read_campaign
    from fgnav.io._results.checkpoint import differences, read_checkpoint, write_checkpoint
    from fgnav.io._results.folder import ResultFolder
    from fgnav.io._results.missions import write_mission
    from fgnav.io._results.states import StateLog
    from fgnav.io._results.summary import plain, write_summary
    from fgnav.io._simulated.campus import campus_log, campus_map, write_campus
    from fgnav.io._simulated.flights import write_flight, write_laboratory
    from fgnav.io._simulated.hall import write_hall
    from fgnav.io._sources.assembly import demo_sources
    from fgnav.io._sources.calibrated import calibrated_sources
    from fgnav.io._topics.choice import Choice, Wishes, choose
    from fgnav.io._topics.window import Heard, Window
else:
    __getattr__ = on_demand(__name__)
