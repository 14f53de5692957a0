"""Logs as loggers, spreadsheets and power cuts leave them."""

from datetime import UTC, datetime

import gtsam
import numpy as np
import pymap3d
import pytest
from hypothesis import given
from hypothesis import strategies as st
from log_files import GPX, NMEA, RTKLIB, sentence

from fgnav import io
from fgnav.errors import InputError
from fgnav.io._files.stamps import TIME_COLUMN, seconds_of
from fgnav.io._files.table import read_log
from fgnav.io._logs.fixes import read_fixes
from fgnav.io._logs.imu import read_imu
from fgnav.io._logs.wheels import read_wheels
from fgnav.io.internal import collected_notes

AT_TWO = datetime(2024, 6, 13, 14, tzinfo=UTC).timestamp()
HEADER = "time,speed,omega\n"


def noted(read, *args):
    with collected_notes() as notes:
        return read(*args), "\n".join(notes)


def times_in(path):
    return seconds_of(read_log(path).select(TIME_COLUMN))


@pytest.mark.parametrize(
    ("header", "row", "said"),
    [
        ("time,x", "2024-06-13T16:00:0{}+02:00,0", ""),
        ("time,x", "2024-06-13 09:00:0{} UTC-5,0", ""),
        ("time,x", "2024-06-13 16:00:0{} CEST,0", ""),
        ("time (UTC+2),x", "2024-06-13 16:00:0{},0", ""),
        ("utc,x", "13.06.2024 14:00:0{},0", ""),
        ("time;x", "13.06.2024 14:00:0{},0;0", "no time zone"),
        ("time,x", "6/13/2024 2:00:0{} PM,0", "no time zone"),
        ("time,x", "13-Jun-2024 14:00:0{},0", "no time zone"),
        ("date,x,time", "13/06/2024,0,14:00:0{}", "no time zone"),
        ("date time x", "2024-06-13 14:00:0{} 0", "no time zone"),
        ("", "2024-06-13,14:00:0{},0", "no time zone"),
        ("date,time,x", "130624,14000{}.00,0", "hours, minutes and seconds"),
        ("year,month,day,hour,minute,second,x", "2024,6,13,14,0,{},0", "no time zone"),
    ],
)
def test_dates_as_people_write_them(file, header, row, said):
    times, notes = noted(times_in, file("\n".join([header, *map(row.format, range(3))])))
    assert (times - AT_TWO).tolist() == [0, 1, 2]
    assert said in notes if said else not notes


def test_a_doubt_about_a_date_is_named_unless_the_next_day_settles_it(file):
    assert "taken for 01 June 2024" in noted(times_in, file("01/06/2024 14:00:00,0"))[1]
    times, notes = noted(times_in, file("06/01/2024 23:59:59,0\n06/02/2024 00:00:01,0"))
    assert (np.diff(times), "taken for" in notes) == (2, False)
    with pytest.raises(InputError, match="time zone IST is not known"):
        times_in(file("2024-06-13 14:00:00 IST,0"))


def test_a_spreadsheets_days(file):
    rows = [[f"{45456 + (14 * 3600 + second) / 86400:.10f}", 0] for second in range(3)]
    times, notes = noted(times_in, file(rows))
    parted = [["date time x"], *([45456, row[0][5:], 0] for row in rows)]
    assert noted(times_in, file(parted))[0] == pytest.approx(times, abs=1e-4, rel=0)
    assert (times - AT_TWO, "spreadsheet" in notes) == (pytest.approx([0, 1, 2], abs=1e-4), True)


@pytest.mark.parametrize(
    ("name", "first", "step"),
    [("time", 52340, 200), ("millis()", 52340, 200), ("micros", 2**32 - 500_000, 200_000)],
)
def test_a_boards_counter(file, name, first, step):
    rows = "".join(f"{(first + step * i) % 2**32},{i},0\n" for i in range(8))
    sources = io.read_sources(file(f"{name},x,y\n{rows}", "gnss.csv").parent)
    assert np.diff(sources.times) == pytest.approx([0.2] * 7)
    assert [each.position[0][0] for _, each in sources.measurements] == list(range(8))
    assert any("milliseconds" in text for text in sources.warnings) == (name == "time")
    assert any("good to about 3 m" in text for text in sources.warnings)


def rows_from(start):
    return [f"{start + i / 10:.2f},{1 + i / 7:.4f},{0.31 + i / 130:.4f}\n" for i in range(40)]


@given(
    st.sampled_from([0, 52.3, 1.75e9]),
    st.integers(3, 39),
    st.integers(1, 26),
    st.sampled_from(["", "\n", "\0" * 70, HEADER, f"\n{HEADER}"]),
    st.booleans(),
)
def test_a_cut_number_is_never_a_measurement(file, start, torn, length, then, goes_on):
    rows = rows_from(start)
    whole = {tuple(map(float, row.split(","))) for row in rows}
    text = HEADER + "".join(rows[:torn]) + rows[torn][:-2][:length] + then
    log, notes = noted(read_wheels, file(text + "".join(rows[torn + 1 :]) * goes_on))
    found = set(map(tuple, np.column_stack(log[:3]).tolist()))
    # A lone zero before the next stamp leaves that row as it was.
    assert (found <= whole, bool(notes) or rows[torn][:length] == "0") == (True, True)
    assert len(found) >= (38 if goes_on else torn)


@pytest.mark.parametrize("start", [52.3, 1.75e9])
@pytest.mark.parametrize("at", [0, 20, 39])
@pytest.mark.parametrize("row", ["0,1.0000,0.1000", "{},inf,0.1000", "{},1.2.3,0.1000"])
def test_one_bad_row_is_counted(file, start, at, row):
    rows = rows_from(start)
    rows[at] = row.format(rows[at].split(",")[0]) + "\n"
    log, notes = noted(read_wheels, file(HEADER + "".join(rows)))
    assert (len(log.times), log.times[0] >= start, "1 row is set aside" in notes) == (
        39,
        True,
        True,
    )


def test_a_long_log_is_mended_as_a_short_one(file):
    rows = [f"{i / 100:.2f},0.01,0.02,0.03,0.10,0.20,9.80\n" for i in range(9000)]
    rows[5000] = rows[5000][:-3] + "\n"
    samples, notes = noted(read_imu, file("".join(rows) + "\0" * 4096))
    assert (len(samples.times), "from line 5001" in notes) == (8999, True)


def test_what_is_no_damage_is_refused(file):
    rows = "".join(rows_from(0))
    with pytest.raises(InputError, match="line 42: another header"):
        read_wheels(file(f"{HEADER}{rows}time,omega,speed\n{rows}"))
    with pytest.raises(InputError, match="line 2: speed must be a finite number"):
        read_wheels(file(HEADER + rows.replace(",", ",v", 80)))
    poses = ["1 0 0 0 0 1 0 0 0 0 1 0\n"] * 9
    with pytest.raises(InputError, match="line 10: the row is torn"):
        io.read_trajectory(file("".join([*poses, "1 0 0\n", *poses])))


def test_rows_after_a_step_back_of_the_clock_are_not_shuffled_in(file):
    log, notes = noted(read_wheels, file(HEADER + "".join(rows_from(0) + rows_from(2.05))))
    assert (np.diff(log.times).min() > 0.04, len(log.times)) == (True, 61)
    assert "steps back by 1.85 s" in notes


@pytest.mark.parametrize("tail", ["", "\0" * 99, '<trkpt lat="-33.5" lon="-7'])
def test_a_gpx_without_its_closing_tags(file, tail):
    sources = io.read_sources(file(GPX.partition("</trkseg>")[0] + tail))
    assert (len(sources.times), "cut off" in " ".join(sources.warnings)) == (2, True)


@pytest.mark.parametrize(
    ("header", "place"),
    [
        ("lat,ns,lon,ew", "33.5,S,70.25,W"),
        ("lat,lat_dir,lon,lon_dir", "-33.5,South,70.25,West"),
        ("lat,N/S,lon,E/W", "3330.0,S,07015.0,W"),
        ("lat,lon", "33.5S,W70.25"),
    ],
)
def test_hemispheres(file, header, place):
    rows = "".join(f"{time},{place}\n" for time in range(3))
    assert io.read_sources(file(f"time,{header}\n{rows}")).origin == (-33.5, -70.25, 0)


def test_sentences_without_a_fix_erase_none_and_give_no_date(file):
    cold = sentence("GPRMC,235958.00,V,,,,,,,050180,,,N")
    gns = (
        "GNGNS,000002.00,3330.0,S,07015.0,W,RR,13,0.9,100,30,,",
        "GPGNS,000002.00,,,,,,8,,,,1.0,23",
    )
    text = cold + NMEA.partition("\n")[2] + "".join(map(sentence, gns))
    text += sentence("GPRMC,000002.00,A,3330.0,S,07015.0,W,0,,010124,,,A")
    assert (io.read_sources(file(text)).times - 1704067200).tolist() == [-1, 1, 2]


def test_rtklibs_covariance_in_ecef_and_its_heights(file):
    axes = np.column_stack([pymap3d.enu2uvw(*axis, 35, 135) for axis in np.eye(3)])
    terms = (axes @ np.diag([0.04, 0.25, 9]) @ axes.T)[[0, 1, 2, 0, 1, 2], [0, 1, 2, 1, 2, 0]]
    row = [*pymap3d.geodetic2ecef(35, 135, 50), 1, 9, *np.sign(terms) * np.abs(terms) ** 0.5]
    header = "% UTC x-ecef(m) y-ecef(m) z-ecef(m) Q ns sdx(m) sdy(m) sdz(m) sdxy(m) sdyz(m) sdzx(m)"
    ((_, fix),) = io.read_sources(file([[header], ["2024/06/01 12:00:00", *row]])).measurements
    assert fix.factor(0, gtsam.Pose3()).noiseModel().sigmas() == pytest.approx([0.2, 0.5, 3])
    for height, is_named in (("geodetic", True), ("ellipsoidal", False)):
        sources = io.read_sources(file(f"% (lat/lon/height=WGS84/{height},Q=1:fix)\n{RTKLIB}"))
        assert any("sea level" in text for text in sources.warnings) == is_named


def test_a_robots_velocities_may_lose_a_row_but_its_commands_may_not(file):
    rows = "".join(f"{time},{'nan' if time == 4 else 0.5},0.1\n" for time in range(9))
    marks = io.read_meadow_map(file("id,x,y\na,1,1\n", "marks.csv"))
    file("time,landmark,bearing\n1,a,0.1\n2,a,0.2\n3,a,0.3\n4,a", "sightings.csv")
    log = io.read_robot_log(file(f"time,v,omega\n{rows}", "motion.csv").parent, marks)
    assert (len(log.times), len(log.sightings), len(log.warnings)) == (8, 3, 2)
    with pytest.raises(InputError, match="line 6: run must be a finite number"):
        io.read_robot_log(file(f"time,run,turn\n{rows}", "motion.csv").parent, marks)


@pytest.mark.parametrize("tail", ["\0" * 64, "9 1 10.50 2\0\0", "9 1 10", "9 1 10.50 2"])
def test_tracks_that_end_in_damage(file, tail):
    rows = "".join(f"{frame} 1 10.50 20.50\n" for frame in range(9))
    recording, notes = noted(io.read_recording, file(rows + tail), file("9 0 9 0 9 9 0 0 1", "K"))
    assert (len(recording.frames), bool(notes)) == (9, True)


@pytest.mark.parametrize("header", ['"# t","lat","lon"', "% time,lat,lon"])
def test_a_comments_mark_is_no_part_of_a_name(file, header):
    rows = "".join(f"{time},-33.5,-70.25\n" for time in range(3))
    assert io.read_sources(file(f"{header}\n{rows}")).origin == (-33.5, -70.25, 0)


def test_degrees_beside_a_time_of_unknown_name_are_not_taken_for_metres(file):
    with pytest.raises(InputError, match="no column 'time'"):
        read_fixes(file("when,lat,lon\n0,-33.5,-70.25\n1,-33.5,-70.25\n"))


def test_dates_in_seconds_under_another_unit_are_named(file):
    times, notes = noted(times_in, file(f"time [ms],x\n{AT_TWO},0\n{AT_TWO + 1},0\n"))
    assert (times[0], "dates in seconds" in notes) == (pytest.approx(AT_TWO / 1e3), True)
