"""A floor map as the files of ROS's map_server."""

import json
from pathlib import Path

import numpy as np

from fgnav.errors import InputError
from fgnav.io._files.text import PathLike, write_atomically
from fgnav.mapping import FloorMap

FLOOR_VERSION = 1
_FREE, _OCCUPIED, _UNKNOWN = 254, 0, 205  # as map_saver writes them


def write_floor_map(path: PathLike, floor: FloorMap) -> None:
    """Write the YAML file `path`, and beside it a `.pgm` image, for Nav2 and `read_map`.

    Raises:
        InputError: A file cannot be written, or `path` is itself the image's name.
    """
    image = Path(path).with_suffix(".pgm")
    if image == Path(path):
        raise InputError(f"{path}: name the map's YAML file, and not its image")
    greys = np.select([floor.occupied, floor.free], [_OCCUPIED, _FREE], _UNKNOWN).astype(np.uint8)
    write_atomically(image, b"P5\n%d %d\n255\n" % greys.shape[::-1] + greys[::-1].tobytes())
    keys = {
        "image": image.name,
        "mode": "trinary",
        "resolution": floor.resolution,
        "origin": [*(round(value, 9) for value in floor.origin), 0.0],
        "negate": 0,
        "occupied_thresh": 0.65,
        "free_thresh": 0.196,  # Nav2's usual 0.25 would make the unknown grey free
    }
    lines = [f"{key}: {json.dumps(value, ensure_ascii=False)}\n" for key, value in keys.items()]
    write_atomically(path, "".join([f"# fgnav floor map, version {FLOOR_VERSION}\n", *lines]))
