"""Five million rows of tracks: the time beside `numpy.loadtxt`, and the peak memory."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

ROWS, PER_FRAME = 5_000_000, 200
MEASURE = """
import re, sys, time, numpy
{imports}
start = time.process_time()
{call}
seconds = time.process_time() - start
print(seconds, re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
READERS = {
    "numpy.loadtxt": ("", "numpy.loadtxt(sys.argv[1])"),
    "read_recording": ("from fgnav.io import read_recording", "read_recording(*sys.argv[1:])"),
}


def write_tracks(path: Path, shuffled: bool) -> None:
    random = np.random.default_rng(0)
    rows = random.permutation(ROWS) if shuffled else np.arange(ROWS)
    with path.open("w") as file:
        file.write("# frame track u v\n")
        for part in np.array_split(rows, 50):
            frames, slots = np.divmod(part, PER_FRAME)
            pixels = random.uniform(0, 480, (2, len(part)))
            columns = (frames, 20 * frames + slots, *pixels)
            file.writelines(map("{} {} {:.3f} {:.3f}\n".format, *(c.tolist() for c in columns)))


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        tracks, camera = Path(folder, "tracks.txt"), Path(folder, "K.txt")
        camera.write_text("500 0 320\n0 500 240\n0 0 1\n")
        print("| Rows | Reader | CPU seconds | Ratio | Peak MB |\n|---|---|---|---|---|")
        for order in ("in order", "shuffled"):
            write_tracks(tracks, order == "shuffled")
            peer = None
            for name, (imports, call) in READERS.items():
                program = MEASURE.format(imports=imports, call=call)
                output = subprocess.check_output([sys.executable, "-c", program, tracks, camera])
                seconds, kilobytes = map(float, output.split())
                peer = peer or seconds
                figures = f"{seconds:.2f} | {seconds / peer:.1f} | {kilobytes * 1.024 / 1e3:.0f}"
                print(f"| {order} | {name} | {figures} |")


if __name__ == "__main__":
    main()
