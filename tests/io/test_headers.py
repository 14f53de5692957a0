"""A header is read or named, units are converted, and a log's bad rows are set aside."""

import json
import subprocess
import sys

import numpy as np
import pytest

from fgnav import io
from fgnav.errors import InputError, InputWarning
from fgnav.io._files.documents import parse_yaml, read_json, read_toml
from fgnav.io._files.stamps import TIME_COLUMN, in_seconds, seconds_of
from fgnav.io._files.table import read_table

pytestmark = pytest.mark.filterwarnings("error::fgnav.errors.InputWarning")
XYZ = {"x": (), "y": (), "z": ()}


@pytest.mark.parametrize(
    ("header", "unit", "factor"),
    [
        ("a", "m", 1),
        ("a [mm]", "m", 1e-3),
        ("A (ft)", None, 0.3048),
        ("a_cm", "m", 1e-2),
        ("a in mm", "m", 1e-3),
        ("a/mm", "m", 1e-3),
        ("aMs", "s", 1e-3),
        ("a [µs]", "s", 1e-6),
        ("a [deg/s]", "rad/s", np.pi / 180),
        ("a_deg_per_s", "rad/s", np.pi / 180),
        ("a [rad s^-1]", "rad/s", 1),
        ("a (m/s²)", "m/s^2", 1),
        ("a_g", "m/s^2", 9.80665),
        ("a [km/h]", "m/s", 1 / 3.6),
        ("a [rad]", "deg", 180 / np.pi),
    ],
)
def test_stated_units_are_converted(file, header, unit, factor):
    table = read_table(file(f"{header},b\n2,0\n")).select({"a": ()})
    assert table.numbers("a", unit=unit) == pytest.approx([2 * factor])


@pytest.mark.parametrize(
    "head",
    [
        "z,y,x\nm,m,mm",
        "# columns: z y x[mm]",
        "# z [m]  y [m]  x [mm]",
        "# the order is z y x_mm",
        "% z, y, x (mm)\n# written on a Monday",
    ],
)
def test_headers_in_other_shapes(file, head):
    row = "3,2,1000" if head[0] == "z" else "3 2 1000"
    table = read_table(file(f"{head}\n{row}\n{row}\n")).select(XYZ)
    assert table.matrix("xyz").tolist() == [[1, 2, 3]] * 2


@pytest.mark.parametrize(
    ("head", "message"),
    [
        ("x [deg],y,z", "x is in deg, which cannot be converted to m"),
        ("x [ticks],y,z", "x is in ticks"),
        ("# y,x,up", "no column 'z'"),
        ("x,y,x_mm", "no column 'z'"),
    ],
)
def test_what_is_not_understood_is_refused_by_name(file, head, message):
    with pytest.raises(InputError, match=message):
        read_table(file(f"{head}\n1,2,3\n")).select(XYZ).matrix("xyz", unit="m")


@pytest.mark.parametrize(
    ("head", "message"),
    [
        ("# x,y,up", "'up' is taken for z"),
        ("# a,b,c", "taken for a remark"),
        ("x [cubit],y,z", "'cubit' after x is no known unit"),
    ],
)
def test_an_assumption_is_named(file, head, message):
    with pytest.warns(InputWarning, match=message):
        assert read_table(file(f"{head}\n1,2,3\n")).select(XYZ).matrix("xyz").tolist() == [
            [1, 2, 3]
        ]


def test_a_column_that_may_be_meant_for_an_optional_one_is_named(file):
    with pytest.warns(InputWarning, match="no 'z', and 'up' is not read"):
        read_table(file("x,y,up\n1,2,3\n")).select({"x": (), "y": ()}, {"z": ()})


@pytest.mark.parametrize("per_second", [1, 1e3, 1e6, 1e9])
def test_the_unit_of_dates_is_found(per_second):
    times = 1.7e9 + 0.05 * np.arange(4)
    assert in_seconds(times * per_second, "log") == pytest.approx(times, abs=1e-6)


def test_nanoseconds_since_boot_are_not_milliseconds_since_1970():
    with pytest.warns(InputWarning, match="taken to be nanoseconds"):
        assert in_seconds(1.7e12 + 5e7 * np.arange(3), "log") == pytest.approx(
            [1700, 1700.05, 1700.1]
        )


@pytest.mark.parametrize(
    "content",
    [
        "time [ms],x\n1500,0\n2500,0",
        "sec,nanosec,x\n1,500000000,0\n2,500000000,0",
        "time,x\n1970-01-01T00:00:01.5Z,0\n1970-01-01T01:00:02.5+01:00,0",
        "1970/01/01 00:00:01.5 UTC 0\n1970/01/01 00:00:02.5 UTC 0",
        "%time,field.header.stamp,field.x\n9,1.5,0\n10,2.5,0",
    ],
)
def test_times_in_other_shapes(file, content):
    assert seconds_of(read_table(file(content)).select(TIME_COLUMN)).tolist() == [1.5, 2.5]


def test_a_long_table_reads_as_a_short_one(file):
    rows = [
        f"{i // 50};{i % 50 + i // 100};{i / 8};{i % 7},5".replace(".", ",") for i in range(20000)
    ]
    rows[15000:15000] = ["", "# a pause"]
    camera = file("500 0 320\n0 500 240\n0 0 1", "K")
    frames = io.read_recording(file("frame;track;u;v\n" + "\n".join(rows[::-1])), camera).frames
    assert np.vstack([f.pixels for f in frames]).tolist() == [
        [i / 8, i % 7 + 0.5] for i in range(20000)
    ]
    for row, message in [
        ("400;1;oops;2", "line 20003: u must be a finite number, but is 'oops'"),
        ("400;1;2", "line 20003: expected 4 values"),
        ("0;0;2;2", "line 20003: the same frame and track as on line 1"),
    ]:
        with pytest.raises(InputError, match=message):
            io.read_recording(file("\n".join([*rows, row, ""])), camera)


BOMB = "a0: &a0 [1, 1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(40))


@pytest.mark.parametrize(
    ("read", "content", "message"),
    [
        (read_json, "[" * 10**5, "limit of 64 levels"),
        (read_json, "9" * 5000, "more than 100 digits"),
        (read_json, '{"a": 1, "a": 2}', "'a' is given twice"),
        (read_toml, "a = " + "[" * 100 + "]" * 100, "limit of 64 levels"),
        (read_toml, "a" + ".a" * 10**4 + " = 1", "limit of 64 levels"),
        (read_toml, "a = " + "9" * 400, "more than 100 digits"),
        (read_toml, "a = 2023-25-05", "not valid TOML"),
        (io.read_camera, "K: " + "[" * 10**4, "limit of 64 levels"),
        (io.read_camera, "<opencv_storage>" + "<a>" * 10**5, "limit of 64 levels"),
        (io.read_camera, BOMB, "aliases pass the limit"),
        (io.read_camera, "K: &a [*a]", "aliases pass the limit"),
        (io.read_camera, "K: " + "9" * 5000, "more than 100 digits"),
        (read_table, '1,"' + "9" * 10**6 + '"', "line 1: it has over 65536 characters"),
        (io.read_trajectory, "2023-25-05T00:00:00 0 0 0 0 0 0 1", "line 1: .* not a valid date"),
    ],
    ids=range(14),
)
def test_limits(file, read, content, message):
    with pytest.raises(InputError, match=message):
        read(file(content))


def test_aliases_within_the_limit_work():
    assert parse_yaml("a: &a {x: 1}\nb: {<<: *a, y: 2}", "f")["b"] == {"x": 1, "y": 2}


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_small_file_reserves_little(file):
    program = """
import json, re, sys
from fgnav.io._files.text import read_text
peak = lambda: int(re.search(r"VmPeak:\\s*(\\d+)", open("/proc/self/status").read())[1])
before = peak()
print(json.dumps([read_text(sys.argv[1]), peak() - before]))
"""
    text, kilobytes = json.loads(
        subprocess.check_output([sys.executable, "-c", program, file("1 2")])
    )
    assert (text, kilobytes < 10_000) == ("1 2", True)
