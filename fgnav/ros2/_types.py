"""ROS's messages as DDS types. Cyclone only carries their bytes, which `rosbags` reads and writes
as it does a bag's, many times faster."""

import re
from functools import cache
from typing import Any

from fgnav.io.internal import decoded, type_store

_NAME = re.compile(r"(\w+)::msg::dds_::(\w+)_")


# What takes the place of a DDS type's own fields and serialiser. A base class would become a part
# of the type that is announced.
_PAYLOAD: dict[str, Any] = {
    "__init__": lambda self, data: setattr(self, "data", data),
    "serialize": lambda self, **_: self.data,
    "deserialize": classmethod(lambda cls, data, **_: cls(data)),
    "deserialize_key": classmethod(lambda cls, data, **_: cls(data)),
}


def kind_of(type_name: str) -> str:
    """`sensor_msgs/Imu` for `sensor_msgs::msg::dds_::Imu_`; empty for what is no message of ROS."""
    return "/".join(found.groups()) if (found := _NAME.fullmatch(type_name)) else ""


@cache
def dds_type(kind: str) -> Any:
    """Its instances hold a message's bytes as `data`."""
    from cyclonedds.idl import make_idl_struct

    package, name = kind.split("/")
    _, fields = type_store(False).fielddefs[f"{package}/msg/{name}"]
    members = {field: _member(*node) for field, node in fields}
    typename = f"{package}.msg.dds_.{name}_"
    made = make_idl_struct(name, typename, members, dataclassify=False)
    for method, function in _PAYLOAD.items():
        setattr(made, method, function)
    return made


def _member(node: Any, detail: Any) -> Any:
    from cyclonedds.idl import types

    if node.name == "NAME":
        return dds_type(detail.replace("/msg/", "/"))
    if node.name == "BASE":
        return {"string": str, "bool": bool}.get(detail[0]) or getattr(types, detail[0])
    inner, length = _member(*detail[0]), detail[1]
    return types.array[inner, length] if node.name == "ARRAY" else types.sequence[inner]


def decode(kind: str, data: bytes) -> Any:
    """None if it is malformed."""
    return decoded(type_store(False).deserialize_cdr, data, kind.replace("/", "/msg/"))


def encode(message: Any) -> bytes:
    return bytes(type_store(False).serialize_cdr(message, message.__msgtype__))


@cache
def message_class(kind: str) -> Any:
    return type_store(False).types[kind.replace("/", "/msg/")]
