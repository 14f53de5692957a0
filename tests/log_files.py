"""The same three epochs in each format of fixes. The second has no fix, and midnight passes."""

import operator
from functools import reduce


def sentence(body):
    return f"${body}*{reduce(operator.xor, body.encode()):02X}\n"


NMEA = "".join(
    map(
        sentence,
        [
            "GNRMC,235959.00,A,3330.000,S,07015.000,W,0.0,,311223,,,A",
            "GNGGA,235959.00,3330.000,S,07015.000,W,1,12,0.9,100.0,M,30.0,M,,",
            "GNGST,235959.00,1,1,1,0,0.1,0.2,0.3",
            "GPGSV,1,1,01,05,40,083,46",
            "GNGGA,000000.00,,,,,0,00,99.9,,,,,,",
            "GNGGA,000001.00,3330.002,S,07015.001,W,4,12,0.9,101.0,M,30.0,M,,",
        ],
    )
)
RTKLIB = """% program : RTKPOST
%  UTC  latitude(deg) longitude(deg)  height(m)   Q  ns   sdn(m)   sde(m)   sdu(m)
2023/12/31 23:59:59.000 -33.500000000 -70.250000000 130.0 2 9 0.1 0.2 0.3
2024/01/01 00:00:00.000 0 0 0 0 0 0 0 0
2024/01/01 00:00:01.000 -33.500033333 -70.250016667 131.0 1 9 0.1 0.2 0.3
"""
GPX = """<?xml version="1.0"?>
<gpx xmlns="http://www.topografix.com/GPX/1/1"><trk><trkseg>
<trkpt lat="-33.5" lon="-70.25"><ele>130</ele><time>2023-12-31T20:59:59-03:00</time></trkpt>
<trkpt lat="1" lon="1"><time>2024-01-01T00:00:00Z</time><fix>none</fix></trkpt>
<trkpt lat="-33.500033333" lon="-70.250016667"><ele>131</ele>
<time>2024-01-01T00:00:01Z</time></trkpt>
</trkseg></trk></gpx>
"""
TABLE = """timestamp,longitude [deg],latitude [deg],altitude [mm],q
1704067199000,-70.25,-33.5,130000,1
1704067200000,-70.25,-33.5,130000,0
1704067201000,-70.250016667,-33.500033333,131000,1
"""
