"""The error and the CPU time of `fgnav run` on every recording, beside those of another release.

python benchmarks/released.py [NAME ...] [--python PYTHON] [--save FILE] [--beside FILE] [-- FLAGS]

`--python` runs another installation, `--save` adds the figures to a file, and `--beside` shows them
as ratios to those of such a file. Times are CPU seconds of the whole command, on one thread.

A recording's folder is read and scored as by `fgnav bench --recordings`, and by this installation
whichever one has run it. `run IMAGES --camera FILE` would refine the lens, and so give other paths.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

from common import DATA, print_table

from fgnav import io
from fgnav.io.internal import collected_notes, truth_in
from fgnav.montecarlo import find_recordings
from fgnav.montecarlo._recordings import read_with_truth

# What a study of the folder leaves out. These are only timed, unless a truth is named here.
OTHERS = {
    "kitti-raw-0005": None,
    "drone-fields": None,
    "drone-beach": None,
    "bags": None,
    "rtk-drive": "gnss.csv",
}
FILES = {"bags": "husky.bag"}


def truth_of(name):
    return DATA / name / OTHERS[name] if OTHERS.get(name) else truth_in(DATA / name)


def errors(name, out, *, metric):
    if (truth := truth_of(name)) is None:
        return {}
    recording = read_with_truth(DATA / name, truth)
    with collected_notes():
        return {
            key: recording.error(io.read_trajectory(Path(out, file)), metric=metric)
            for key, file in (("smoothed", "trajectory.tum"), ("online", "online.tum"))
        }


def measure(python, name, flags):
    one_thread = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    with tempfile.TemporaryDirectory() as out:
        command = [python, "-m", "fgnav", "run", FILES.get(name, "."), "--no-report", "--out", out]
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        done = subprocess.run(
            command + flags,
            cwd=DATA / name,
            env=os.environ | one_thread,
            capture_output=True,
            text=True,
        )
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        found = {"seconds": after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime}
        if not Path(out, "summary.json").exists():
            print(name, done.stderr[-1500:], file=sys.stderr)
            return found | {"verdict": f"exit {done.returncode}"}
        summary = json.loads(Path(out, "summary.json").read_text())
        found |= {key: summary.get(key) for key in ("verdict", "length")}
        if Path(out, "trajectory.tum").exists():
            found |= errors(name, out, metric=summary["metric"])
    return found


def shown(found, other, key):
    if found.get(key) is None:
        return ""
    return f"{found[key]:.3g}" + (f" ({found[key] / other[key]:.2f})" if other.get(key) else "")


def main():
    own, flags = sys.argv[1:], []
    if "--" in own:
        own, flags = own[: own.index("--")], own[own.index("--") + 1 :]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--python", default=sys.executable)
    parser.add_argument("--save", type=Path)
    parser.add_argument("--beside", type=Path)
    options = parser.parse_args(own)
    lines = options.beside.read_text().splitlines() if options.beside else []
    others = dict(map(json.loads, lines))
    with collected_notes():
        names = options.names or [*find_recordings(DATA), *OTHERS]

    def rows():
        for name in names:
            found, other = measure(options.python, name, flags), others.get(name, {})
            if options.save:
                with options.save.open("a") as file:
                    print(json.dumps([name, found]), file=file)
            figures = (shown(found, other, k) for k in ("smoothed", "online", "length", "seconds"))
            was = other.get("verdict", found["verdict"])
            yield [name, *figures, found["verdict"] + f" (was {was})" * (was != found["verdict"])]

    header = ["Recording", "Smoothed (m)", "Online (m)", "Length", "CPU s", "Verdict"]
    print_table("fgnav run", header, rows())


if __name__ == "__main__":
    main()
