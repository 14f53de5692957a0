import json
import math

import cv2
import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from fgnav.errors import InputError, InputWarning
from fgnav.io import read_map, read_queries
from fgnav.planning import Map, plan
from fgnav.planning.internal import covered_shares

GREYS = np.array([[0, 128, 254], [205, 254, 254]], np.uint8)
BLOCKED = [[1, 0, 0], [1, 1, 0]]
GRID = "type octile\nheight 2\nwidth 3\nmap\n.@G\nTS.\n"
HEIGHTS = (
    "ncols 3\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 0.5\nNODATA_value -1\n4 5 -1\n1 2 3\n"
)


@pytest.fixture
def write(tmp_path):
    def write(name, content, encoding="utf-8"):
        if isinstance(content, np.ndarray):
            cv2.imwrite(str(tmp_path / name), content)
        else:
            data = content if isinstance(content, bytes) else content.encode(encoding)
            (tmp_path / name).write_bytes(data)
        return tmp_path / name

    return write


@pytest.fixture
def ros(write):
    def ros(pixels=GREYS, name="map.pgm", **changes):
        keys = {"image": write(name, pixels).name, "resolution": "5e-1", "origin": [0, 0, 0]}
        keys |= {"negate": 0, "occupied_thresh": 0.65, "free_thresh": 0.196} | changes
        return write(
            f"{name}.yaml", "".join(f"{k}: {v}\n" for k, v in keys.items() if v is not None)
        )

    return ros


@pytest.mark.parametrize(
    ("name", "pixels"),
    [
        ("binary.pgm", GREYS),
        ("ascii.pgm", "P2\n# by hand\n3 2\n255\n0 128 254\n205 254 254"),
        ("few_shades.pgm", b"P5 3 2 15\n" + bytes([0, 8, 15, 12, 15, 15])),
        ("deep.pgm", GREYS.astype(np.uint16) * 257),
        ("deep.png", GREYS.astype(np.uint16) * 257),
        ("rgb.png", np.dstack([GREYS] * 3)),
        (
            "rgba.png",
            np.dstack([*[np.where(GREYS, 254, 0)] * 3, [[255, 0, 255], [9, 255, 255]]]).astype(
                "u1"
            ),
        ),
    ],
)
def test_every_kind_of_image_gives_the_same_ros_map(ros, name, pixels):
    assert read_map(ros(pixels, name)).blocked.tolist() == BLOCKED
    assert read_map(ros(pixels, name), unknown_is_free=True).blocked.tolist() == [
        [0, 0, 0],
        [1, 0, 0],
    ]


def test_negate_thresholds_modes_and_yaw(ros):
    assert read_map(ros(mode="")).blocked.tolist() == BLOCKED
    assert read_map(ros(255 - GREYS, negate="true")).blocked.tolist() == BLOCKED
    with pytest.warns(InputWarning, match="1 cell is grey 205.*free_thresh 0.25"):
        assert read_map(ros(free_thresh=0.25)).blocked.tolist() == [[0, 0, 0], [1, 1, 0]]
    scale = read_map(ros(mode="scale", free_thresh=0, occupied_thresh=1))
    assert scale.blocked.tolist() == [[0, 0, 0], [1, 0, 0]]
    assert scale.cost.tolist() == [[1.25, 1, 1], [1, 2, 1]]
    raw = read_map(ros(np.array([[0, 75, 100, 255]], np.uint8), mode="raw", negate=1))
    assert (raw.blocked.tolist(), raw.cost[0, 1]) == ([[0, 0, 1, 1]], 4)
    turned = read_map(ros(origin=[10, 20, math.pi / 2]))
    assert turned.centres()[0, 2] == pytest.approx([9.75, 21.25])


def test_masks_on_the_map_s_raster_and_on_another(ros):
    floor, keep = ros(np.full((4, 8), 254, np.uint8)), np.full((4, 8), 254, np.uint8)
    keep[1:, 3] = 0
    assert read_map(floor, keep_out=ros(keep, "keep.pgm")).blocked.sum() == 3
    wire = ros(np.zeros((150, 1), np.uint8), "wire.pgm", resolution=0.01, origin=[2, 0, 0])
    detour = plan(read_map(floor, keep_out=wire), (1, 0.5), (3.01, 0.5))
    assert detour.length == pytest.approx(2 * math.sqrt(2) + 0.01, abs=1e-4)
    slow = ros(np.array([[50]], np.uint8), "slow.pgm", mode="raw", resolution=2, origin=[1, 0, 0])
    assert read_map(floor, cost_mask=slow).cost[0].tolist() == [1, 1, 2, 2, 2, 2, 1, 1]
    with pytest.raises(InputError, match="does not overlap"):
        read_map(floor, cost_mask=ros(keep, "far.pgm", origin=[50, 0, 0]))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"image": "other.pgm"}, "its image .*other.pgm: No such file"),
        ({"resolution": None}, "'resolution' is missing"),
        ({"resolution": "0,05"}, "resolution must be a finite number"),
        ({"resolution": -1}, "positive"),
        ({"origin": [0, 0]}, "origin must be"),
        ({"mode": "colour"}, "mode must be"),
        ({"free_thresh": 0.9}, "free_thresh"),
        ({"pixels": b"P5 3 2 255\n123"}, "expected 3 x 2 pixels, found 3"),
        ({"pixels": b"junk"}, "not an image"),
    ],
)
def test_a_bad_ros_map_is_named(ros, changes, message):
    with pytest.raises(InputError, match=message):
        read_map(ros(**changes))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_moving_ai_map_and_scenario(write, encoding):
    area = read_map(write("a.map", GRID.replace("\n", "\r\n"), encoding))
    assert area.blocked.tolist() == [[0, 1, 0], [1, 0, 0]]
    for head in ("version 1\n", ""):
        scen = write("a.scen", head + "0\tmy map.map\t3\t2\t2\t0\t1\t1\t1.41\n", encoding)
        assert read_queries(scen, area).tolist() == [[2.5, 0.5, 1.5, 1.5]]
    with pytest.raises(InputError, match="line 1: this is for a map of 3 x 2"):
        read_queries(scen, Map([[0]]))
    table = write("q.csv", "Goal_X;Goal_Y;Start_X;Start_Y\n1,5;2;3;4\n", encoding)
    assert read_queries(table, area).tolist() == [[3, 4, 1.5, 2]]


def feature(geometry, **properties):
    return {"type": "Feature", "geometry": geometry.__geo_interface__, "properties": properties}


def test_geojson_has_holes_obstacles_and_costs(write):
    holed = shapely.box(0, 0, 10, 10).difference(shapely.box(4, 2, 6, 8))
    assert plan(read_map(write("a.json", shapely.to_geojson(holed))), (0, 5), (10, 5)).length == (
        pytest.approx(12, abs=1e-4)
    )
    features = [
        feature(shapely.MultiPolygon([holed])),
        feature(shapely.box(0, 0, 1, 1), obstacle=True),
        feature(shapely.box(7, 0, 10, 10), cost=3),
        feature(shapely.Point(2, 2), name="a marker"),
    ]
    with pytest.warns(InputWarning, match="1 feature is no polygon"):
        area = zones(write, *features)
    assert area.distance((1.5, 0.9)) == pytest.approx(0.5)
    assert plan(area, (9, 1), (9, 3)).cost == pytest.approx(6)


@pytest.mark.filterwarnings("ignore:.*without a height")
def test_heights_as_a_map_and_as_a_layer(write, ros, tmp_path):
    grid = write("h.asc", HEIGHTS)
    area = read_map(grid, height_scale=2)
    assert area.blocked.tolist() == [[0, 0, 0], [0, 0, 1]]
    assert area.height[:, :2].tolist() == [[2, 4], [8, 10]]
    np.save(tmp_path / "h.npy", [[4, 5, 0], [1, 2, 3]])
    for layer in (grid, tmp_path / "h.npy", write("h.png", np.array([[4, 5, 0], [1, 2, 3]], "u2"))):
        assert read_map(ros(), height=layer).height[:, :2].tolist() == [[1, 2], [4, 5]]
    assert read_map(write("a.map", GRID), height=tmp_path / "h.npy").height[0, 0] == 4
    with pytest.raises(InputError, match="do not cover"):
        read_map(ros(origin=[9, 9, 0]), height=grid)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (GRID.replace("TS.", "TS"), "line 6: expected 3 cells"),
        (GRID.replace("TS.", "T?."), "line 6: unknown terrain '.'"),
        (GRID.replace("height 2", "height 3"), "3 rows, but there are 2"),
        (HEIGHTS.replace("1 2 3", "1 2"), "expected 3 x 2 heights"),
        (HEIGHTS.replace("1 2 3", "1 x 3"), "line 8"),
        ('{"type": "Polygon", "coordinates": [[[0,0],[1,1],[1,0],[0,1],[0,0]]]}', "Self-inter"),
        ('{"type": "Polygon", "coordinates": 3}', "not a GeoJSON geometry"),
        ('{"type": "FeatureCollection", "features": []}', "no polygon of free area"),
        (json.dumps(feature(shapely.box(0, 0, 1, 1), cost=-1)), "cost must be"),
        ("x,y\n1,2\n", "this is no ROS map"),
    ],
)
def test_a_bad_map_is_named(write, content, message):
    with pytest.raises(InputError, match=message):
        read_map(write("bad.txt", content))


@pytest.mark.filterwarnings("ignore:.*grey 205")
def test_the_public_ros_maps(data):
    folder = data / "ros-maps"
    assert read_map(folder / "100by100_20.yaml").blocked.mean() == pytest.approx(0.2, abs=0.02)
    speed = read_map(folder / "depot.yaml", cost_mask=folder / "depot_speed.yaml")
    assert {1, 4 / 3, 2} <= set(np.unique(speed.cost))
    with pytest.raises(InputError, match=r"map\.pgm"):
        read_map(folder / "porto.yaml")


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace(": ", ":\t"),
        lambda text: text.replace("\n", "\t# a remark\n"),
        lambda text: '# the "type" of this map\n' + "# and so on\n" * 900 + text,
        lambda text: "%YAML:1.0\n---\n" + text,
        lambda text: text.replace("10,", "010,"),
    ],
    ids=["tabs", "remarks", "long head", "opencv", "leading zero"],
)
def test_yaml_is_read_as_map_server_does(ros, change):
    file = ros(origin=[10, 0, 0])
    file.write_text(change(file.read_text()))
    area = read_map(file)
    assert (area.blocked.tolist(), area.origin[0]) == (BLOCKED, 10)


def test_odd_images_and_thresholds(ros, tmp_path):
    file = ros(name="clear.png")
    Image.fromarray(np.array([[0, 250, 254]], np.uint8)).save(
        tmp_path / "clear.png", transparency=250
    )
    assert read_map(file).blocked.tolist() == [[1, 1, 0]]
    assert read_map(ros("P3 2 1 15\n0 0 0 15 15 15", "few.ppm")).blocked.tolist() == [[1, 0]]
    raw = ros(np.array([[0, 100]], np.uint8), mode="raw", occupied_thresh=100, free_thresh=None)
    assert read_map(raw).blocked.tolist() == [[0, 1]]


def zones(write, *features):
    document = {"type": "FeatureCollection", "features": features}
    return read_map(write("zones.geojson", json.dumps(document)))


def test_a_strip_that_is_thinner_than_a_cell_is_paid_for(write):
    ground = feature(shapely.box(0, 0, 600, 30))
    for left in (299.5, 300.1, 301.37):
        area = zones(write, ground, feature(shapely.box(left, 0, left + 0.1, 30), cost=1000))
        assert plan(area, (250, 15), (350, 15)).cost == pytest.approx(100 + 99.9, rel=1e-3)


def test_the_highest_cost_holds_in_any_order_and_no_zone_opens_a_hole(write):
    features = [
        feature(shapely.box(0, 0, 20, 10) - shapely.box(9, 1, 11, 9)),
        feature(shapely.box(2, 0, 4, 10), cost=50),
        feature(shapely.box(0, 0, 14, 10), cost=2),
    ]
    for order in (features, features[::-1]):
        area = zones(write, *order)
        assert plan(area, (1, 5), (5, 5)).cost == pytest.approx(104, rel=1e-3)
        assert area.distance((10, 5)) == 0


def test_degrees_are_refused(write):
    with pytest.raises(InputError, match="degrees"):
        zones(write, feature(shapely.box(11.08, 49.45, 11.081, 49.4506)))
    with pytest.raises(InputError, match="degrees"):
        read_map(write("h.asc", HEIGHTS.replace("0.5", "0.0003").replace("corner 0", "corner 11")))


@given(st.integers(0, 10**6))
def test_the_share_of_a_cell_that_a_polygon_covers_is_exact(seed):
    corners = np.random.default_rng(seed).uniform(0, 9, (2, 3, 2)).round(seed % 3)
    polygon = shapely.difference(*shapely.buffer(shapely.polygons(corners), 0))
    (window, shares), (y, x) = covered_shares(polygon), np.indices((9, 9))
    exact = shapely.area(shapely.intersection(shapely.box(x, y, x + 1, y + 1), polygon))
    assert shares == pytest.approx(exact[window], abs=1e-8)
    assert shares.sum() == pytest.approx(polygon.area)


def test_a_hole_in_the_heights_is_driven_round(write, ros):
    rows = ["0 0 0 0 0"] + ["0 0 -9999 0 0"] * 2
    header = "ncols 5\nnrows 3\nxllcorner 0\nyllcorner 0\ncellsize 1\n"
    with pytest.warns(InputWarning, match="2 cells are without a height"):
        area = read_map(
            ros(np.full((6, 10), 254, np.uint8)), height=write("h.asc", header + "\n".join(rows))
        )
    found = plan(area, (1, 1), (4, 1))
    assert (found.length, found.cost) == pytest.approx([1 + 2 * math.sqrt(2)] * 2, abs=1e-3)


def test_ascii_grids_are_read_as_gdal_does(write):
    oblong = read_map(write("a.asc", HEIGHTS.replace("cellsize 0.5", "dx 1\ndy 2")))
    assert (oblong.shape, oblong.resolution) == ((4, 3), 1)
    assert oblong.height[[0, -1], :2].tolist() == [[1, 2], [4, 5]]
    single = HEIGHTS.replace("value -1", "value -3.4028234663852886e+38").replace(
        "5 -1", "5 -3.402823e+38"
    )
    area = read_map(write("b.asc", single))
    assert (area.blocked.tolist(), area.height.min()) == ([[0, 0, 0], [0, 0, 1]], 1)
