"""fgnav's things as rerun's archetypes, and the window's layout."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import cv2
import numpy as np

from fgnav.core.arrays import Floats, Ints
from fgnav.factors import Frame, Trajectory
from fgnav.fusion import Shot
from fgnav.solvers.internal import PoseEstimate
from fgnav.tracking import TargetEstimate

_TIME = "time"
_BLUE, _GREY, _ORANGE, _GREEN = (66, 150, 250), (170, 170, 170), (245, 160, 50), (70, 200, 110)
_RED, _YELLOW = (240, 80, 80), (240, 220, 80)
_CONTOUR = 2.796  # sigmas: the ellipsoid that holds 95%
_WIDEST = 100.0  # metres; an axis that is not known would set the view's scale
_MOST_VERTICES, _MOST_POINTS = 4000, 10_000
_JPEG_QUALITY = 80


class Canvas:
    """Its methods may wait for the viewer."""

    def __init__(self, stream: Any, up: str) -> None:
        import rerun

        self._rr, self._stream = rerun, stream
        self._clock = ""
        self._tracks: dict[int, tuple[Ints, Floats]] = {}
        self._plotted: dict[str, float] = {}
        self._cameras = -1
        self._lay_out(0)
        axes = "RIGHT_HAND_Z_UP" if up == "z" else "RIGHT_HAND_Y_DOWN"
        for name, look in {
            "world": getattr(rerun.ViewCoordinates, axes),
            "world/body": rerun.TransformAxes3D(0.2),
            "world/online": rerun.Points3D.from_fields(colors=_GREY, radii=-1.5),
            "world/fixes": rerun.Points3D.from_fields(colors=_ORANGE, radii=-2.5),
            "world/covariance": rerun.Ellipsoids3D.from_fields(colors=_BLUE),
        }.items():
            stream.log(name, look, static=True)

    def poses(self, estimates: Sequence[PoseEstimate]) -> None:
        if not estimates:
            return
        from scipy.spatial.transform import Rotation

        rr, times = self._rr, np.array([each.time for each in estimates])
        poses = np.array([each.world_T_body.matrix() for each in estimates])
        places, turns = poses[:, :3, 3], poses[:, :3, :3]
        spreads = np.array([each.covariance[3:, 3:] for each in estimates])
        sizes, axes = _ellipsoids(turns @ spreads @ turns.transpose(0, 2, 1))
        quaternions = Rotation.from_matrix(turns).as_quat()
        for name, columns in {
            "body": rr.Transform3D.columns(translation=places, quaternion=quaternions),
            "online": rr.Points3D.columns(positions=places),
            "covariance": rr.Ellipsoids3D.columns(
                half_sizes=sizes, centers=places, quaternions=axes
            ),
        }.items():
            self._send(f"world/{name}", times, columns)
        if seen := [(each.time, each.pixel_noise) for each in estimates if each.pixel_noise]:
            self._plot("camera (pixels)", np.array(seen))

    def fixes(self, rows: Floats) -> None:
        self._send("world/fixes", rows[:, 0], self._rr.Points3D.columns(positions=rows[:, 1:]))

    def overview(
        self, time: float, path: Trajectory, points: Floats | None, residuals: Mapping[str, Floats]
    ) -> None:
        line = self._rr.LineStrips3D([_thinned(path.positions, _MOST_VERTICES)], colors=_BLUE)
        self._log("world/path", time, line)
        if points is not None and len(points):
            cloud = self._rr.Points3D(_thinned(points, _MOST_POINTS), colors=_GREEN, radii=-1.0)
            self._log("world/points", time, cloud)
        for name, rows in residuals.items():
            self._plot(f"{name} (sigmas)", rows)

    def targets(self, time: float, targets: Sequence[TargetEstimate]) -> None:
        sizes, axes = _ellipsoids(np.reshape([t.covariance[:3, :3] for t in targets], (-1, 3, 3)))
        shapes = self._rr.Ellipsoids3D(
            half_sizes=sizes,
            centers=np.reshape([each.position for each in targets], (-1, 3)),
            quaternions=axes,
            labels=[each.target for each in targets],
            colors=_RED,
        )
        self._log("world/targets", time, shapes)

    def polygon(self, time: float, name: str, geometry: Any) -> None:
        import shapely

        rings = shapely.get_rings(shapely.get_parts(geometry)) if geometry is not None else ()
        lines = [_on_ground(shapely.get_coordinates(ring)) for ring in rings]
        self._log(["world", "polygons", name], time, self._rr.LineStrips3D(lines, colors=_YELLOW))

    def plan(self, time: float, route: Floats) -> None:
        line = self._rr.LineStrips3D([_on_ground(route.reshape(-1, 2))], colors=_GREEN)
        self._log("world/plan", time, line)

    def images(self, shot: Shot, frame: Frame) -> None:
        """Each track's line leads from where it was in the last image that was shown."""
        rr = self._rr
        self._lay_out(len(shot.images))
        for camera, image in enumerate(shot.images):
            if image is None:
                continue
            own = frame.cameras == camera
            ids, pixels = frame.track_ids[own], frame.pixels[own] + 0.5  # from the pixel's corner
            earlier, before = self._tracks.get(camera, (ids[:0], pixels[:0]))
            _, now, then = np.intersect1d(ids, earlier, return_indices=True)
            self._tracks[camera] = ids, pixels
            jpeg = cv2.imencode(".jpg", image, [cv2.IMWRITE_JPEG_QUALITY, _JPEG_QUALITY])[1]
            lines = np.stack([before[then], pixels[now]], axis=1).astype(np.float32)
            for name, shape in {
                "": rr.EncodedImage(contents=jpeg.tobytes(), media_type="image/jpeg"),
                "/features": rr.Points2D(pixels, colors=_GREEN, radii=-1.5),
                "/tracks": rr.LineStrips2D(lines, colors=_YELLOW, radii=-0.5),
            }.items():
                self._log(f"cameras/{camera}{name}", shot.time, shape)

    def close(self) -> None:
        self._stream.flush()
        self._stream.disconnect()

    def _lay_out(self, cameras: int) -> None:
        if cameras <= self._cameras:
            return
        from rerun import blueprint as b

        ends = b.TimeRangeBoundary
        past = b.VisibleTimeRanges(
            timeline=_TIME, start=ends.infinite(), end=ends.cursor_relative()
        )
        trails = dict.fromkeys(("world/online", "world/fixes"), past)
        side = [b.Spatial2DView(origin=f"cameras/{n}", name=f"Camera {n}") for n in range(cameras)]
        layout = b.Horizontal(
            b.Spatial3DView(origin="world", name="World", overrides=trails),
            b.Vertical(*side, b.TimeSeriesView(origin="residuals", name="Residuals")),
            column_shares=[3, 2],
        )
        self._stream.send_blueprint(b.Blueprint(layout, collapse_panels=True))
        self._cameras = cameras

    def _plot(self, name: str, rows: Floats) -> None:
        """Only the rows (time, value) that are new."""
        if len(rows := rows[rows[:, 0] > self._plotted.get(name, -math.inf)]):
            self._plotted[name] = rows[:, 0].max()
            path = self._rr.new_entity_path(["residuals", name])
            self._send(path, rows[:, 0], self._rr.Scalars.columns(scalars=rows[:, 1]))

    def _clock_for(self, time: float) -> str:
        """Stamps that are dates are shown as such."""
        self._clock = self._clock or ("timestamp" if 1e8 < time < 9e9 else "duration")
        return self._clock

    def _send(self, name: str, times: Floats, columns: Any) -> None:
        index = self._rr.TimeColumn(_TIME, **{self._clock_for(times[0]): times})
        self._stream.send_columns(name, indexes=[index], columns=columns)

    def _log(self, name: str | list[str], time: float, shape: Any) -> None:
        self._stream.set_time(_TIME, **{self._clock_for(time): float(time)})
        self._stream.log(name, shape)


def _ellipsoids(covariances: Floats) -> tuple[Floats, Floats]:
    """The half axes (n, 3) and the quaternions (n, 4) of covariances (n, 3, 3)."""
    from scipy.spatial.transform import Rotation

    if not len(covariances):
        return np.zeros((0, 3)), np.zeros((0, 4))
    variances, axes = np.linalg.eigh(np.nan_to_num(covariances).clip(-1e100, 1e100))
    axes *= np.sign(np.linalg.det(axes))[:, None, None]
    sizes = np.minimum(_CONTOUR * np.sqrt(variances.clip(0)), _WIDEST)
    return sizes, Rotation.from_matrix(axes).as_quat()


def _thinned(rows: Floats, most: int) -> Floats:
    kept = np.linspace(0, len(rows) - 1, min(len(rows), most)).round().astype(int)
    return np.asarray(rows[kept])


def _on_ground(places: Floats) -> Floats:
    return np.column_stack([places, np.zeros(len(places))])
