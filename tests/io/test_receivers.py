"""Logs of fixes, wheels and an IMU."""

import gtsam
import numpy as np
import pytest
from log_files import GPX, NMEA, RTKLIB, TABLE, sentence

from fgnav import io
from fgnav.errors import InputError, InputWarning
from fgnav.io._logs.imu import read_imu
from fgnav.io._logs.wheels import read_wheels

MIDNIGHT = 1704067200  # 2024-01-01


@pytest.mark.parametrize("text", [NMEA, RTKLIB, GPX, TABLE], ids=["nmea", "rtklib", "gpx", "table"])
def test_every_format_gives_the_same_fixes(file, text):
    sources = io.read_sources(file(text))
    assert sources.origin == pytest.approx((-33.5, -70.25, 130))
    assert sources.times.tolist() == [MIDNIGHT - 1, MIDNIGHT + 1]
    # A thousandth of a minute is 1.55 m to the east here, and 1.85 m to the north.
    assert sources.measurements[1][1].position[0] == pytest.approx([-1.549, -3.697, 1], abs=2e-3)
    assert any("1 row is set aside for holding no measurement" in w for w in sources.warnings)


def test_sigmas_are_the_receivers_or_else_usual_for_its_kind_of_fix(file):
    def sigmas(text):
        factors = (m.factor(0, gtsam.Pose3()) for _, m in io.read_sources(file(text)).measurements)
        return np.array([factor.noiseModel().sigmas() for factor in factors])

    np.testing.assert_allclose(sigmas(RTKLIB)[0], [0.2, 0.1, 0.3])
    np.testing.assert_allclose(sigmas(NMEA), [[0.2, 0.1, 0.3], [0.03, 0.03, 0.06]])


def test_damaged_sentences_and_binary_messages_are_passed_over(file):
    wrong = sentence("GPGGA,000005,3330.000,S,07015.000,W,1,9,1,100,M,30,M,,").replace("33", "34")
    sources = io.read_sources(file(b"\xb5b\x01\0\xff\xfe\x90" + (NMEA + wrong).encode()))
    assert len(sources.times) == 2
    assert "1 damaged sentence is set aside" in sources.warnings[0]


def test_times_of_day_get_the_date_of_the_other_sensors(file):
    file("\n".join(line for line in NMEA.split("\n") if "RMC" not in line), "gps.nmea")
    path = file(f"time,x,y,yaw\n{MIDNIGHT - 2},0,0,0\n{MIDNIGHT + 2},4,0,0\n", "odometry.csv")
    assert [time for time, _ in io.read_sources(path.parent).measurements] == [
        MIDNIGHT - 1,
        MIDNIGHT + 1,
    ]


def test_a_wild_first_fix_is_not_the_origin(file):
    rows = "time,lat,lon,alt\n0,10,20,0\n1,48,11,500\n2,48.0001,11,500\n3,48.0002,11,500\n"
    assert io.read_sources(file(rows)).origin == (48, 11, 500)


def test_rtklibs_own_file_equals_its_table(data):
    own, table = (io.read_sources(data / "rtk-drive" / name) for name in ("gnss.pos", "gnss.csv"))
    np.testing.assert_allclose(own.times, table.times, rtol=0, atol=1e-6)
    np.testing.assert_allclose(
        *([m.position[0] for _, m in s.measurements] for s in (own, table)), atol=1e-3
    )


def test_an_imus_units_are_converted_and_bad_rows_counted(file):
    header = "time [ms],ax [g],ay [g],az [g],gx [deg/s],gy [deg/s],gz [deg/s]\n"
    rows = "20,0,0,1,0,0,180\n10,0,0,1,0,0,90\n20,0,0,1,0,0,180\n30,nan,0,1,0,0,0\n"
    with pytest.warns(InputWarning) as notes:
        times, rates, forces = read_imu(file(header + rows))
    assert (times.tolist(), len(notes)) == ([0.01, 0.02], 2)
    np.testing.assert_allclose([rates[:, 2], forces[:, 2]], [[np.pi / 2, np.pi], [9.80665] * 2])
    for row, cause in (("0 0 0 0 0 16384", "must be in m/s\\^2"), ("0 0 90 0 0 9.8", "rad/s")):
        with pytest.raises(InputError, match=cause):
            read_imu(file(f"0 {row}\n0.01 {row}\n"))


def test_a_log_that_was_cut_off_keeps_its_whole_rows(file):
    with pytest.warns(InputWarning) as notes:
        log = read_wheels(file("0 1 0\n0.1 2 0\nnan 5 0\n0.2 3 0\n0.3 4"))
    assert (log.speeds.tolist(), len(notes)) == ([1, 2, 3], 2)


def test_a_stray_byte_does_not_garble_the_rest(file):
    with pytest.raises(InputError, match="line 3: a byte here is not UTF-8"):
        read_wheels(file("# Straße\n0 1\n".encode() + b"# \xe9\n1 1\n"))


def test_gpx_in_the_encoding_that_it_declares(file):
    text = GPX.replace("?>", ' encoding="windows-1251"?>').replace(
        "<trk>", "<trk><name>Шоссе</name>"
    )
    assert len(io.read_sources(file(text.encode("cp1251"))).times) == 2


def test_rtklibs_rows_without_their_header_are_not_taken_for_metres(file):
    rows = "".join(line + " 0 0 0 0.0 0.0\n" for line in RTKLIB.splitlines()[2:])
    with pytest.raises(InputError, match="without the header"):
        io.read_sources(file(f'[fixes]\nfile = "{file(rows, "pos").name}"\nsigma = 1'))


def test_wheels(file):
    log = read_wheels(file("t;yaw_rate (deg/s);v (km/h);vy\n0;90;36;0\n0,1;0;-3,6;2\n"))
    np.testing.assert_allclose(log, [[0, 0.1], [10, -1], [np.pi / 2, 0], [0, 2]])
