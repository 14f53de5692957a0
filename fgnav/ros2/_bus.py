"""ROS 2's topics through Cyclone DDS: who publishes what, and messages in and out."""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from tempfile import NamedTemporaryFile
from typing import Any, NamedTuple

from fgnav.core.extras import import_extra
from fgnav.errors import InputError
from fgnav.io.internal import IMAGES, INFO, TF
from fgnav.ros2._settings import configuration_of, domain_of
from fgnav.ros2._types import dds_type, decode, kind_of

_DEPTH, _IMAGE_DEPTH, _OUT_DEPTH = 2000, 100, 1000  # messages that DDS holds for a topic
_REFUSED = re.compile(r"deserialization rt(/.*)/\w+::.* failed")


class Publisher(NamedTuple):
    topic: str
    kind: str
    is_reliable: bool
    is_latched: bool


class Sample(NamedTuple):
    """`message` is None if it is malformed. `writer` tells one publisher from another."""

    sent: int
    topic: str
    kind: str
    writer: int
    message: Any


class Bus:
    """One participant, for one thread. It never hears what it has sent itself.

    A topic has a reader for each quality of service that its publishers offer, since one that asks
    for more than a publisher's hears nothing, and one that asks for less loses messages.

    Attributes:
        publishers: Those of other processes, by their handles.
    """

    def __init__(self, environment: Mapping[str, str]) -> None:
        import_extra("cyclonedds", "ros2", "the ROS 2 node")
        from cyclonedds import builtin, core, domain

        self._core, self.domain = core, domain_of(environment)
        self.publishers: dict[int, Publisher] = {}
        self._log = NamedTemporaryFile("r", errors="replace", prefix="fgnav-dds-")  # noqa: SIM115
        configuration = configuration_of(environment, self._log.name)
        try:
            self._domain = domain.Domain(self.domain, configuration)
            self._participant = domain.DomainParticipant(self.domain)
        except core.DDSException as error:
            raise InputError(f"DDS cannot be started on domain {self.domain}: {error}") from error
        self._directory = builtin.BuiltinDataReader(
            self._participant, builtin.BuiltinTopicDcpsPublication
        )
        self._waiting = core.WaitSet(self._participant)
        self._conditions: dict[Publisher | None, Any] = {None: self._watch(self._directory)}
        self._readers: dict[Publisher, Any] = {}
        self._topics: dict[tuple[str, str], Any] = {}
        self._writers: dict[str, Any] = {}
        self._gone: dict[int, Publisher] = {}

    def listen(self, topics: Collection[tuple[str, str]]) -> None:
        """From now on to these pairs of a name and a kind, and to no others."""
        from cyclonedds.sub import DataReader

        for offer in [offer for offer in self._readers if offer[:2] not in topics]:
            self._waiting.detach(self._conditions.pop(offer))
            del self._readers[offer]
        for offer in self.publishers.values():
            if offer[:2] in topics and offer not in self._readers:
                depth = _IMAGE_DEPTH if offer.kind in IMAGES else _DEPTH
                qos = self._qos(offer.is_reliable, offer.is_latched, depth)
                reader = DataReader(self._participant, self._topic(*offer[:2]), qos)
                self._readers[offer], self._conditions[offer] = reader, self._watch(reader)

    def receive(self, timeout: float) -> list[Sample]:
        """In the order of sending. It waits up to `timeout` seconds for the first."""
        self._waiting.wait(int(timeout * 1e9))
        self._discover()
        samples = []
        for offer, reader in self._readers.items():
            for each in reader.take(_DEPTH):
                info = each.sample_info
                writer = info.publication_handle
                sender = self.publishers.get(writer) or self._gone.get(writer, offer)
                if info.valid_data and sender == offer:
                    sent, message = info.source_timestamp, decode(offer.kind, each.data)
                    samples.append(Sample(sent, offer.topic, offer.kind, writer, message))
        return sorted(samples, key=lambda sample: sample.sent)

    def refused(self) -> Counter[str]:
        """Each topic's messages that did not fit their type, since the last call. Cyclone drops
        them, and says so only in its log."""
        return Counter(_REFUSED.findall(self._log.read()))

    def lost(self, topic: str) -> int:
        """The messages that were sent since it was first heard, and never came."""
        readers = (reader for offer, reader in self._readers.items() if offer.topic == topic)
        return max((reader.get_sample_lost_status().total_count for reader in readers), default=0)

    def advertise(self, topic: str, kind: str) -> None:
        from cyclonedds.pub import DataWriter

        qos = self._qos(True, False, _OUT_DEPTH)
        self._writers[topic] = DataWriter(self._participant, self._topic(topic, kind), qos)

    def publish(self, topic: str, data: bytes) -> None:
        """A subscriber that has stalled loses messages, and holds up nothing."""
        writer = self._writers[topic]
        try:
            writer.write(writer.data_type(data))
        except self._core.DDSException as error:
            if error.code != error.DDS_RETCODE_TIMEOUT:
                raise

    def close(self) -> None:
        self._domain.__del__()  # with all that it holds, which tells the other nodes at once
        self._log.close()

    def _discover(self) -> None:
        policy = self._core.Policy
        for each in self._directory.take(_DEPTH):
            info = each.sample_info
            if info.instance_state != self._core.InstanceState.Alive:
                if gone := self.publishers.pop(info.instance_handle, None):
                    self._gone = {info.instance_handle: gone}  # its last messages may still wait
            elif each.participant_key != self._participant.guid and each.topic_name[:3] == "rt/":
                kind = kind_of(each.type_name)
                is_reliable = each.qos[policy.Reliability] != policy.Reliability.BestEffort
                is_kept = each.qos[policy.Durability] not in (None, policy.Durability.Volatile)
                # A sensor's old messages are of no use.
                offer = each.topic_name[2:], kind, is_reliable, is_kept and kind in (TF, INFO)
                self.publishers[info.instance_handle] = Publisher(*offer)

    def _watch(self, reader: Any) -> Any:
        core = self._core
        mask = core.SampleState.Any | core.ViewState.Any | core.InstanceState.Any
        self._waiting.attach(condition := core.ReadCondition(reader, mask))
        return condition

    def _topic(self, name: str, kind: str) -> Any:
        from cyclonedds.topic import Topic

        if (name, kind) not in self._topics:
            self._topics[name, kind] = Topic(self._participant, f"rt{name}", dds_type(kind))
        return self._topics[name, kind]

    def _qos(self, is_reliable: bool, is_latched: bool, depth: int) -> Any:
        policy = self._core.Policy
        return self._core.Qos(
            policy.Reliability.Reliable(0) if is_reliable else policy.Reliability.BestEffort,
            policy.Durability.TransientLocal if is_latched else policy.Durability.Volatile,
            policy.History.KeepLast(depth),
            policy.IgnoreLocal.Participant,
        )
