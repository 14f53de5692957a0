"""What the benchmark scripts share."""

import multiprocessing
import os
import platform
import sys
from concurrent.futures import ProcessPoolExecutor
from itertools import chain
from pathlib import Path

DATA = Path(os.environ.get("FGNAV_DATA", Path(__file__).parents[2] / "shared" / "data"))


def print_table(title, header, rows):
    """A Markdown table, as it stands in the docs."""
    print(f"\n{title}\n")
    for row in chain((header, ["---"] * len(header)), rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def memory(kind="VmRSS"):
    """This process's memory in MB on Linux. `getrusage` would count the parent's peak too."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(kind)) * 1024 / 1e6


def _with_peak_memory(function, arguments):
    result = function(*arguments)
    return result, memory("VmHWM")


def in_fresh_process(function, *arguments):
    """The function's result, and the peak memory of its process in MB."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak_memory, function, arguments).result()


def main(parts):
    """Run the parts named on the command line, or all."""
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for name in sys.argv[1:] or parts:
        if name not in parts:
            sys.exit(f"choose from: {' '.join(parts)}")
        parts[name]()
