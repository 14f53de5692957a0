"""Bags for the tests and benchmarks. A message is a tuple (topic, type, time in ns, fields)."""

import heapq
import struct
from pathlib import Path

import cv2
import gtsam
import numpy as np
import yaml
from rosbags import rosbag1, rosbag2
from rosbags.interfaces import Nodetype
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

FORMS = ("bag", "db3", "mcap")
START = 1_700_000_000 * 10**9
_STORES = {}
_DEFINITIONS = {
    "tf2_msgs/msg/TFMessage": "geometry_msgs/TransformStamped[] transforms",
    "foxglove_msgs/msg/CompressedVideo": (
        "builtin_interfaces/Time timestamp, string frame_id, uint8[] data, string format"
    ),
    "ffmpeg_image_transport_msgs/msg/FFMPEGPacket": (
        "std_msgs/Header header, int32 width, int32 height, string encoding, uint64 pts, "
        "uint8 flags, bool is_bigendian, uint8[] data"
    ),
}


def _store(ros1):
    if ros1 not in _STORES:
        _STORES[ros1] = store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)
        for name in _DEFINITIONS.keys() - store.fielddefs.keys():
            store.register(get_types_from_msg(_DEFINITIONS[name].replace(", ", "\n"), name))
    return _STORES[ros1]


def _built(store, node, value):
    """Whatever `value` leaves out is zero or empty."""
    kind, detail = node
    if kind == Nodetype.NAME:
        fields = store.fielddefs[detail][1]
        given = value or {}
        return store.types[detail](*(_built(store, n, given.get(k.lower())) for k, n in fields))
    if kind == Nodetype.BASE:
        return value if value is not None else "" if detail[0] == "string" else 0
    inner, length = detail
    if inner[0] == Nodetype.NAME:
        return [_built(store, inner, each) for each in value or ()]
    return np.ravel(np.zeros(length) if value is None else value).astype(inner[1][0])


def built(kind, time, fields, *, ros1=False):
    stamp = dict(zip(("sec", "nanosec"), divmod(time, 10**9), strict=True))
    whole = {"header": {"stamp": stamp, "frame_id": fields.get("frame", "")}, **fields}
    name = kind if "/msg/" in kind else kind.replace("/", "/msg/")
    return _built(_store(ros1), (Nodetype.NAME, name), whole)


def write_bag(path, messages, form="bag", compression=None):
    """Gives the bag's path. Each message is logged 30 ms after its stamp."""
    ros1, store, connections = form == "bag", _store(form == "bag"), {}
    if ros1:
        writer = rosbag1.Writer(path := Path(f"{path}.bag"))
    else:
        plugin = rosbag2.StoragePlugin.MCAP if form == "mcap" else rosbag2.StoragePlugin.SQLITE3
        writer = rosbag2.Writer(path, version=8, storage_plugin=plugin)
        if compression:
            writer.set_compression(compression, rosbag2.CompressionFormat.ZSTD)
    serialize = store.serialize_ros1 if ros1 else store.serialize_cdr
    with writer:
        for topic, kind, time, fields in messages:
            kind = kind.replace("/", "/msg/")
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, kind, typestore=store)
            message = built(kind, time, fields, ros1=ros1)
            writer.write(connections[topic], time + 30_000_000, serialize(message, kind))
    return Path(path)


def as_mcap(path):
    """The bytes of a ROS 1 bag as an MCAP of the profile `ros1`, without chunks."""

    def record(code, numbers, *texts, rest=b""):
        content = numbers + b"".join(struct.pack("<I", len(x)) + x.encode() for x in texts) + rest
        return struct.pack("<BQ", code, len(content)) + content

    records = [record(1, b"", "ros1", "tests")]
    with rosbag1.Reader(path) as reader:
        for each in reader.connections:
            number, name = struct.pack("<H", each.id + 1), each.msgtype.replace("/msg/", "/")
            records.append(record(3, number, name, "ros1msg", each.msgdef.data))
            records.append(record(4, 2 * number, each.topic, "ros1", ""))
        for each, time, raw in reader.messages():
            records.append(record(5, struct.pack("<HIQQ", each.id + 1, 0, time, time), rest=raw))
    return b"\x89MCAP0\r\n%b\x89MCAP0\r\n" % b"".join(
        [*records, record(15, bytes(4)), record(2, bytes(20))]
    )


def in_order(*streams):
    return heapq.merge(*streams, key=lambda message: message[2])


def ns(seconds):
    return START + round(seconds * 1e9)


def xyz(values):
    return dict(zip("xyzw", map(float, values), strict=False))


def quaternion(pose):
    return xyz(pose.rotation().toQuaternion().coeffs())


def tf(time, *edges, topic="/tf_static"):
    transforms = [
        {
            "header": {"frame_id": parent},
            "child_frame_id": child,
            "transform": {"translation": xyz(pose.translation()), "rotation": quaternion(pose)},
        }
        for parent, child, pose in edges
    ]
    return topic, "tf2_msgs/TFMessage", time, {"transforms": transforms}


def imu(time, rates, forces, topic="/imu", frame="imu", **fields):
    fields |= {"angular_velocity": xyz(rates), "linear_acceleration": xyz(forces), "frame": frame}
    return topic, "sensor_msgs/Imu", time, fields


def fix(time, place, sigma=0.0, status=0, topic="/fix"):
    fields = dict(zip(("latitude", "longitude", "altitude"), map(float, place), strict=True))
    fields |= {"status": {"status": status}, "position_covariance": sigma**2 * np.eye(3)}
    fields |= {"position_covariance_type": 2 * bool(sigma), "frame": "gps"}
    return topic, "sensor_msgs/NavSatFix", time, fields


def odometry(time, pose, topic="/odom"):
    stated = {"pose": {"position": xyz(pose.translation()), "orientation": quaternion(pose)}}
    return (
        topic,
        "nav_msgs/Odometry",
        time,
        {"frame": "odom", "child_frame_id": "base_link", "pose": stated},
    )


def image(time, pixels, topic, frame, encoding="mono8", big_endian=False):
    stored = pixels.astype(pixels.dtype.newbyteorder(">" if big_endian else "<"))
    data = np.frombuffer(stored.tobytes(), np.uint8)
    fields = {"height": len(pixels), "width": pixels.shape[1], "step": len(data) // len(pixels)}
    fields |= {"encoding": encoding, "is_bigendian": int(big_endian), "data": data, "frame": frame}
    return topic, "sensor_msgs/Image", time, fields


def compressed(time, content, topic, frame, form="jpeg"):
    fields = {"format": form, "data": np.frombuffer(content, np.uint8), "frame": frame}
    return topic, "sensor_msgs/CompressedImage", time, fields


def camera_info(time, matrix, size, topic, frame, distortion=(), baseline=0.0, focal=None):
    projection = np.column_stack([matrix, np.zeros(3)])
    projection[[0, 1], [0, 1]] = focal or projection[[0, 1], [0, 1]]
    projection[0, 3] = -baseline * projection[0, 0]
    fields = {"width": size[0], "height": size[1], "k": matrix, "r": np.eye(3), "p": projection}
    fields |= {"d": distortion, "distortion_model": "plumb_bob", "frame": frame}
    return topic, "sensor_msgs/CameraInfo", time, fields


def euroc_messages(folder, *, frames=None, raw=False, with_tf=True):
    """A EuRoC folder's cameras and IMU as a driver would publish them."""
    root, streams, edges = Path(folder) / "mav0", [], []

    def camera(name, stated):
        fx, fy, cx, cy = stated["intrinsics"]
        lens = np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]]), stated["resolution"]
        for file in sorted((root / name / "data").iterdir())[:frames]:
            time = int(file.stem)
            yield camera_info(
                time, *lens, f"/{name}/camera_info", name, stated["distortion_coefficients"]
            )
            if raw:
                yield image(time, cv2.imread(str(file), 0), f"/{name}/image_raw", name)
            else:
                yield compressed(time, file.read_bytes(), f"/{name}/image_raw/compressed", name)

    for name in ("cam0", "cam1"):
        stated = yaml.safe_load((root / name / "sensor.yaml").read_text())
        edges.append(("imu", name, gtsam.Pose3(np.reshape(stated["T_BS"]["data"], (4, 4)))))
        streams.append(camera(name, stated))
    rows = [line.split(",") for line in (root / "imu0/data.csv").read_text().splitlines()[1:]]
    samples = [imu(int(row[0]), row[1:4], row[4:7]) for row in rows]
    return in_order([tf(samples[0][2], *edges)] * with_tf, samples, *streams)
