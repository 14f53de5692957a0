"""GPX: the timed points of its tracks."""

import math
import re
from xml.etree.ElementTree import Element

import numpy as np

from fgnav.errors import InputError
from fgnav.io._files.damage import CUT
from fgnav.io._files.dates import parse_date
from fgnav.io._files.documents import parse_xml
from fgnav.io._files.notes import counted, note
from fgnav.io._files.text import PathLike, located
from fgnav.io._logs.geodetic import GeodeticFixes

_SIGMA_AT_UNIT_HDOP = 2.0
_POINT = re.compile(r"<trkpt\b(?:(?!<trkpt\b).)*?</trkpt>", re.DOTALL)


def is_gpx(text: str) -> bool:
    return text.lstrip().startswith("<") and "gpx" in text[:4096]


def parse_gpx(text: str, path: PathLike) -> GeodeticFixes:
    rows, others, above_sea = list[list[float]](), 0, False
    for element in _root(text, path).iter():
        others += element.tag in ("wpt", "rtept")
        if element.tag == "trkpt":
            values = {child.tag: (child.text or "").strip() for child in element} | element.attrib
            with located(f"{path}, point {len(rows) + 1}"):
                rows.append(_point(values))
            above_sea |= "ele" in values and "geoidheight" not in values
    if others:
        note(f"{path}: {counted(others, 'point')} set aside, of routes and waypoints")
    table = np.array(rows).reshape(-1, 5)
    if not np.isfinite(table[:, 0]).any():
        raise InputError(f"{path}: it has no track point with a time")
    typical = _SIGMA_AT_UNIT_HDOP * table[:, 4].clip(1)
    return GeodeticFixes(table[:, 0], table[:, 1:4], typical=typical, above_sea=above_sea)


def _root(text: str, path: PathLike) -> Element:
    """Of a file that its logger never closed, or went on with, only the whole track points."""
    try:
        return parse_xml(text, path)
    except InputError as error:
        points = [found[0] for found in _POINT.finditer(text) if CUT not in found[0]]
        if not points or "not valid XML" not in str(error):
            raise
    torn = text.count("<trkpt") - len(points)
    note(
        f"{path}: it is cut off or damaged; its {len(points)} whole points are read"
        + f", and {counted(torn, 'torn point')} set aside" * bool(torn)
    )
    return parse_xml(f"<trkseg>{''.join(points)}</trkseg>", path)


def _point(values: dict[str, str]) -> list[float]:
    """The time, latitude, longitude, height and HDOP."""
    time = parse_date(values["time"]) if values.get("time") else math.nan
    try:
        latitude, longitude, height, hdop, geoid = (
            float(values.get(name) or "nan")
            for name in ("lat", "lon", "ele", "hdop", "geoidheight")
        )
    except ValueError as error:
        raise InputError(str(error)[:100]) from error
    if values.get("fix") == "none":
        latitude = math.nan
    height = math.nan if values.get("fix") == "2d" else height + np.nan_to_num(geoid)
    return [time, latitude, longitude, height, hdop]
