"""`fgnav live ros2`: the node, and the results that it leaves."""

import threading
from collections.abc import Callable
from typing import Any

import gtsam
import numpy as np

from fgnav import io
from fgnav.cli._common import Output, names_in
from fgnav.cli._estimate import write_results
from fgnav.cli._floor import FloorMapper
from fgnav.cli._maps import map_options
from fgnav.cli._results import read_true_poses
from fgnav.cli._resume import Resuming
from fgnav.cli._view import viewing
from fgnav.core.garbage import resume_collections
from fgnav.fusion import Listener, Progress, Sources, State
from fgnav.io.internal import StateLog, note, write_atomically
from fgnav.ros2 import Node

_OPTIONS = ("sources", "camera", "lag", "map_frame", "odom_frame", "map_tf", "odom_tf")
_ROWS_AT_ONCE = 200


class _OnlinePoses(Listener):
    def __init__(self, write: Callable[[float, gtsam.Pose3], None]) -> None:
        self._write = write

    def on_pose(self, progress: Progress) -> None:
        self._write(progress.estimate.time, progress.estimate.world_T_body)


def run_node(settings: dict[str, Any], output: Output) -> None:
    states, live, stop = StateLog(), output.path("live.csv"), threading.Event()
    chosen = None if settings["sources"] else output.path_unless_edited("sources.toml")
    resuming = Resuming(settings, output, None)

    def keep(state: State, latency: float) -> None:
        states.add(state, latency)
        if len(states) >= _ROWS_AT_ONCE:
            states.write(live)

    with output.stopping_gently(stop.set):
        with viewing(settings["view"]) as viewers, resuming.keeping() as keepers:
            node = Node(
                use=names_in(settings["use"]),
                listeners=[_OnlinePoses(resuming.online(output.online())), *viewers, *keepers],
                on_state=keep,
                **resuming.map_options(map_options(settings)),
                on_news=lambda line: print(line, flush=True),
                **{name: settings[name] for name in _OPTIONS if settings[name] is not None},
            )
            node.origin = resuming.past.origin if resuming.past else None
            resume_collections()
            try:
                first, *later = node.run(seconds=settings["seconds"], stop=stop)
            finally:
                if len(states):
                    states.write(live)
                if chosen and node.chosen:
                    write_atomically(chosen, node.chosen)
            *earlier, fused = resuming.whole(first, has_fixes=node.origin is not None), *later
            for viewer in viewers:
                viewer.show_result(fused)
        for number, each in enumerate(earlier, 1):
            name, path = f"trajectory-{number}.tum", each.tracking.navigation
            io.write_trajectory(output.path(name), path.smoothed)
            note(f"{name} is the path before it started over, which is {path.verdict.level}")
        times, camera = fused.tracking.navigation.smoothed.times, next(iter(node.rig), None)
        sources = Sources(times, np.arange(len(times)), tuple, camera=camera, origin=node.origin)
        truths = read_true_poses(settings["truth"], sources, of_camera=False)
        mapper = FloorMapper(sources, {}, output)
        write_results(sources, fused, None, None, mapper, gtsam.Pose3(), truths, settings, output)
