"""ROS's environment variables as a domain and a configuration of Cyclone DDS."""

from collections.abc import Iterator, Mapping
from xml.sax.saxutils import escape, quoteattr

from fgnav.errors import InputError

_RANGES = ("SUBNET", "LOCALHOST", "OFF", "SYSTEM_DEFAULT")
_LAST_DOMAIN = 232  # a higher one's ports would pass 65535
_PARTICIPANTS = 100  # on one machine, at whose ports discovery knocks
_BUFFER = '<Internal><SocketReceiveBufferSize max="16MiB"/></Internal>'  # for bursts of images


def domain_of(environment: Mapping[str, str]) -> int:
    text = environment.get("ROS_DOMAIN_ID", "").strip() or "0"
    if not (text.isascii() and text.isdigit() and len(text) < 9 and int(text) <= _LAST_DOMAIN):
        raise InputError(f"ROS_DOMAIN_ID must be from 0 to {_LAST_DOMAIN}, not {text[:40]!r}")
    return int(text)


def configuration_of(environment: Mapping[str, str], log: str) -> str:
    """`ROS_LOCALHOST_ONLY` goes before the range, and a user's `CYCLONEDDS_URI` is added last.

    Warnings are also written to the file `log`.
    """
    reach = environment.get("ROS_AUTOMATIC_DISCOVERY_RANGE", "").strip() or "SUBNET"
    peers = [peer.strip() for peer in environment.get("ROS_STATIC_PEERS", "").split(";")]
    general = ""
    if environment.get("ROS_LOCALHOST_ONLY", "").strip() == "1":
        reach, peers = "LOCALHOST", []
        general = '<Interfaces><NetworkInterface address="127.0.0.1"/></Interfaces>'
    if reach not in _RANGES:
        raise InputError(
            f"ROS_AUTOMATIC_DISCOVERY_RANGE must be one of {', '.join(_RANGES)}, not {reach[:40]!r}"
        )
    if reach == "OFF":
        raise InputError("ROS_AUTOMATIC_DISCOVERY_RANGE is OFF, so no topic can be found")
    general += "<AllowMulticast>false</AllowMulticast>" * (reach == "LOCALHOST")
    listed = "".join(f"<Peer address={quoteattr(peer)}/>" for peer in ["127.0.0.1", *peers] if peer)
    discovery = (
        f"<General>{general}</General><Discovery><ParticipantIndex>auto</ParticipantIndex>"
        f"<MaxAutoParticipantIndex>{_PARTICIPANTS}</MaxAutoParticipantIndex>"
        f"<Peers>{listed}</Peers></Discovery>"
    ) * (reach != "SYSTEM_DEFAULT")
    tracing = (
        f"<Tracing><Verbosity>warning</Verbosity><OutputFile>{escape(log)}</OutputFile></Tracing>"
    )
    own = f"<CycloneDDS><Domain>{discovery}{tracing}{_BUFFER}</Domain></CycloneDDS>"
    if not (whole := ",".join(filter(None, [own, environment.get("CYCLONEDDS_URI")]))).isascii():
        raise InputError("ROS_STATIC_PEERS, CYCLONEDDS_URI and TMPDIR may hold only ASCII")
    return whole


def unreached(environment: Mapping[str, str]) -> Iterator[str]:
    """Warnings of settings under which the robot's nodes cannot be heard."""
    middleware = environment.get("RMW_IMPLEMENTATION", "")
    if middleware and not any(part in middleware for part in ("dds", "rtps", "connext")):
        yield f"RMW_IMPLEMENTATION is {middleware}, whose topics do not travel by DDS"
    if environment.get("ROS_DISCOVERY_SERVER"):
        yield "ROS_DISCOVERY_SERVER is set, and nodes that use such a server cannot be found"
    if environment.get("ROS_SECURITY_ENABLE") == "true":
        yield "ROS_SECURITY_ENABLE is set, but fgnav neither encrypts nor authenticates"
