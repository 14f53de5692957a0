"""Readers and writers. No other part of fgnav touches a file."""

from typing import TYPE_CHECKING

from fgnav.core.lazy import on_demand

if TYPE_CHECKING:
    from fgnav.io._appearance.atlas import read_atlas, write_atlas
    from fgnav.io._appearance.positions import Photographs, read_positions
    from fgnav.io._appearance.recording import read_posed_images
    from fgnav.io._calibration.cameras import read_camera, read_cameras, write_camera
    from fgnav.io._camera.footage import Footage, read_footage
    from fgnav.io._camera.frames import read_truth
    from fgnav.io._camera.recording import (
        Recording,
        demo_recording,
        read_recording,
        write_tracks,
    )
    from fgnav.io._camera.targets import read_detections, write_targets
    from fgnav.io._files.images import read_image
    from fgnav.io._ground.meadows import read_meadow_map, write_meadow_map
    from fgnav.io._ground.regions import read_regions, write_regions
    from fgnav.io._ground.robot import read_robot, write_robot
    from fgnav.io._ground.robot_log import read_robot_log
    from fgnav.io._logs.trajectories import read_trajectory, write_trajectory
    from fgnav.io._machines.firmware import read_printer_settings
    from fgnav.io._machines.legs import CalibrationRun, read_calibration_run
    from fgnav.io._planning.floor import write_floor_map
    from fgnav.io._planning.maps import read_map
    from fgnav.io._planning.queries import read_queries
    from fgnav.io._recordings.inspection import Inspection, Listing, inspect_recording
    from fgnav.io._recordings.layouts import read_sources
    from fgnav.io._results.covariances import write_covariances
    from fgnav.io._results.place_map import read_place_map, write_place_map
    from fgnav.io._results.summary import read_summary, write_ply
    from fgnav.io._results.track import write_geojson_track
    from fgnav.io._sources.robot import open_navigator
else:
    __getattr__ = on_demand(__name__)

__all__ = [
    "CalibrationRun",
    "Footage",
    "Inspection",
    "Listing",
    "Photographs",
    "Recording",
    "demo_recording",
    "inspect_recording",
    "open_navigator",
    "read_atlas",
    "read_calibration_run",
    "read_camera",
    "read_cameras",
    "read_detections",
    "read_footage",
    "read_image",
    "read_map",
    "read_meadow_map",
    "read_place_map",
    "read_posed_images",
    "read_positions",
    "read_printer_settings",
    "read_queries",
    "read_recording",
    "read_regions",
    "read_robot",
    "read_robot_log",
    "read_sources",
    "read_summary",
    "read_trajectory",
    "read_truth",
    "write_atlas",
    "write_camera",
    "write_covariances",
    "write_floor_map",
    "write_geojson_track",
    "write_meadow_map",
    "write_place_map",
    "write_ply",
    "write_regions",
    "write_robot",
    "write_targets",
    "write_tracks",
    "write_trajectory",
]
