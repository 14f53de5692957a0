"""A simulated calibration run as the files that `calibrate` takes."""

import json
from pathlib import Path

import numpy as np
import yaml

from fgnav.calibration import rod_axes
from fgnav.calibration.internal import MECHANISMS
from fgnav.factors.internal import rod_name
from fgnav.io._files.images import write_image
from fgnav.io._files.table import write_csv
from fgnav.io._files.text import PathLike, write_atomically
from fgnav.io._machines.legs import encoder_columns, write_views
from fgnav.io._machines.machine import write_machine
from fgnav.scenarios import MachineCell

_TRUTH_VERSION = 1


def write_machine_cell(folder: PathLike, cell: MachineCell) -> list[str]:
    """Write a simulated run with its truth; returns the arguments of the command that takes it."""
    nominal = MECHANISMS[cell.machine]
    out, names, camera = Path(folder), encoder_columns(nominal), cell.camera
    files = [f"images/{number:03d}.png" for number in range(1, len(cell.edges) + 1)]
    for file, image in zip(files, cell.images(), strict=True):
        write_image(out / file, image)
    rows = ([file, *row] for file, row in zip(files, cell.encoders, strict=True))
    write_csv(out / "images.csv", ["image", *names], rows)
    write_views(out / "edges.csv", nominal, cell.edges)
    write_views(
        out / "axes.csv", nominal, [rod_axes(v, camera, nominal.rod_radius) for v in cell.edges]
    )
    board = np.hstack([cell.board_encoders, cell.board_positions])
    write_csv(out / "board.csv", [*names, "x", "y", "z"], board.tolist())
    write_csv(out / "ruler.csv", names, cell.ruler_encoders.tolist())
    write_machine(out / "machine.toml", nominal, cell.guess)
    lens = {
        **dict(zip(("image_width", "image_height"), camera.size or (), strict=False)),
        "camera_matrix": {"rows": 3, "cols": 3, "data": camera.matrix.ravel().tolist()},
        "distortion_model": "equidistant" if camera.model == "fisheye" else "plumb_bob",
        "distortion_coefficients": {"data": list(camera.distortion)},
    }
    write_atomically(out / "camera.yaml", yaml.safe_dump(lens, default_flow_style=None))
    truth = {
        "format_version": _TRUTH_VERSION,
        "parameters": cell.parameters,
        "base_T_camera": cell.base_T_camera.matrix().tolist(),
        **({"faults": cell.faults} if cell.faults else {}),
        "spoilt": [[pose + 1, rod_name(rod)] for pose, rod in sorted(cell.spoilt)],
    }
    write_atomically(out / "truth.json", json.dumps(truth, indent=2) + "\n")
    return ["calibrate", str(out)]
