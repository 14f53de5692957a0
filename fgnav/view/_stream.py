"""A rerun recording that goes to a file, or to a window on this machine."""

import os
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from time import monotonic, sleep
from typing import Any
from uuid import uuid4

from fgnav.core.extras import import_extra
from fgnav.errors import InputError

_HOST = "127.0.0.1"  # by default rerun's viewer would listen on every interface
_LONGEST_START = 30.0  # seconds


def open_stream(path: str | os.PathLike[str] | None) -> Any:
    rerun = import_extra("rerun", "view", "the viewer")
    stream = rerun.RecordingStream("fgnav", recording_id=uuid4())
    if path is None:
        stream.connect_grpc(f"rerun+http://{_HOST}:{_open_window()}/proxy")
        return stream
    if (file := Path(path)).suffix != ".rrd":
        raise InputError(f"{file}: the name of a recording for the viewer must end in .rrd")
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        stream.save(file)
    except (OSError, RuntimeError) as error:
        raise InputError(f"{file}: it cannot be written: {error}") from error
    return stream


def _open_window() -> int:
    """Gives the port on which the new viewer listens."""
    advice = "to record the view, name a file .rrd"
    if sys.platform == "linux" and not {"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys():
        raise InputError(f"there is no display for the viewer's window; {advice}")
    with socket.create_server((_HOST, 0)) as probe:
        port = int(probe.getsockname()[1])
    # Where CI is set, rerun sends no analytics. The user's own settings stay as they are.
    environment = {k: v for k, v in os.environ.items() if k != "FORCE_RERUN_ANALYTICS"}
    options = ["--bind", _HOST, "--port", str(port), "--hide-welcome-screen", "--expect-data-soon"]
    window = subprocess.Popen(
        [sys.executable, "-m", "rerun", *options],
        env=environment | {"CI": "1"},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,  # Ctrl-C ends the run, and leaves its picture
    )
    deadline = monotonic() + _LONGEST_START
    while window.poll() is None and monotonic() < deadline:
        with suppress(OSError), socket.create_connection((_HOST, port), timeout=1):
            return port
        sleep(0.1)
    raise InputError(f"the viewer did not start; the command rerun shows why, and {advice}")
