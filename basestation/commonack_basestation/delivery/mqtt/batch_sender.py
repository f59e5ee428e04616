"""Sending messages to a broker, and working out its answer to each."""

import asyncio
import math
from collections import Counter
from collections.abc import Sequence
from enum import Enum, auto

import msgspec

from commonack.errors import RunError
from commonack.ids import format_device, format_message, join_number
from commonack.net.mqtt.connection import MAX_IN_FLIGHT, Connection, Packet
from commonack.problems import LimitedWarnings
from commonack_basestation.core.message import Message
from commonack_basestation.delivery.backlog import BacklogEntry
from commonack_basestation.delivery.collector import as_lines

# A message is blamed once _HANG_UPS connections have closed while it alone was in flight. It is
# then withheld for up to _BLAME_SECONDS, since each attempt costs the other messages a connection.
_HANG_UPS, _BLAME_SECONDS = 3, 600
# After the broker denies a topic with the reason _DENIAL, that topic's messages are withheld for
# _DENIAL_SECONDS. Some brokers disconnect after each denial, so trying every message would starve
# the other topics.
_DENIAL, _DENIAL_SECONDS = "Not authorized", 10


class Answer(Enum):
    """The outcome of offering one message to the broker."""

    TAKEN = auto()
    # Not sent, since it exceeds the broker's stated maximum packet size.
    TOO_LARGE = auto()
    # Not sent, since it makes the broker disconnect, which is MQTT 3.1.1's only way to refuse.
    BLAMED = auto()
    # Refused with a reason code, for example because of the broker's access control list.
    REFUSED = auto()


class BatchSender:
    """Publishes batches of messages, and withholds those that the broker is known to reject.

    Its state outlives each connection, so that it can find a message that causes disconnections.

    Attributes:
        published: how many messages the broker has accepted.
        refusal: the broker's reason for the last message that it refused.
    """

    def __init__(self, network: str) -> None:
        self.published = 0
        self.refusal = ""
        self._network = network
        self._now = asyncio.get_running_loop().time
        self._warnings = LimitedWarnings()
        # How many more messages to send singly, to find which one of a batch broke a connection.
        self._one_by_one = 0
        self._hang_ups: Counter[str] = Counter()
        # The messages whose hang-ups all came after the broker last took one. The broker may have
        # been hanging up on everything, so each gets another try once it takes a message again.
        self._doubtful: set[str] = set()
        self._clear_blame_at = -math.inf
        # The devices whose topics were recently denied, and when to try them all again.
        self._denied: set[int] = set()
        self._denied_until = -math.inf

    @property
    def batch_size(self) -> int:
        return 1 if self._one_by_one else MAX_IN_FLIGHT

    def is_blamed(self, entry: BacklogEntry) -> bool:
        if self._now() >= self._clear_blame_at:
            self.clear_blame()
        return bool(self._hang_ups) and self._hang_ups[_name_of(entry.message)] >= _HANG_UPS

    def clear_blame(self) -> None:
        """Forget which messages are blamed and which topics denied, so that all are tried again."""
        self._hang_ups, self._clear_blame_at = Counter(), self._now() + _BLAME_SECONDS
        self._doubtful.clear()
        self._denied.clear()

    async def send(
        self,
        connection: Connection,
        entries: Sequence[BacklogEntry],
        answers: dict[int, Answer],
        *,
        insist: bool = False,
    ) -> None:
        """Publish `entries`, and record each one's outcome in `answers`, by id.

        With `insist`, even a blamed message, or one for a denied topic, is sent. Raises RunError if
        the connection fails; `answers` then holds the outcomes known so far.
        """
        if self._now() >= self._denied_until:
            self._denied.clear()
        sent: list[tuple[BacklogEntry, Packet]] = []
        for entry in entries:
            packet = self._packet_of(entry.message)
            if packet.size > connection.max_packet_size:
                answers[entry.id] = Answer.TOO_LARGE
                self._warn(entry, packet, f"the broker takes at most {connection.max_packet_size}")
            elif self.is_blamed(entry) and not insist:
                answers[entry.id] = Answer.BLAMED
                if _name_of(entry.message) not in self._doubtful:
                    self._warn(entry, packet, "the broker hangs up on it")
            elif entry.message.device in self._denied and not insist:
                answers[entry.id] = Answer.REFUSED
            else:
                sent.append((entry, packet))

        def answered(index: int, refusal: str | None) -> None:
            entry = sent[index][0]
            answers[entry.id] = Answer.TAKEN if refusal is None else Answer.REFUSED
            self.published += refusal is None
            self.refusal = refusal or self.refusal
            while refusal is None and self._doubtful:
                name = self._doubtful.pop()
                self._hang_ups[name] = min(self._hang_ups[name], _HANG_UPS - 1)
            if refusal == _DENIAL:
                self._denied.add(entry.message.device)
                self._denied_until = self._now() + _DENIAL_SECONDS
            elif refusal is None and entry.message.device in self._denied:
                # A denied topic was accepted, so the broker's access rules have changed.
                self._denied.clear()

        try:
            await connection.publish([packet for _, packet in sent], answered)
        except RunError:
            unanswered = [entry for entry, _ in sent if entry.id not in answers]
            self._one_by_one = max(self._one_by_one, len(unanswered))
            if len(sent) == len(unanswered) == 1:
                name = _name_of(unanswered[0].message)
                if not self._hang_ups[name]:
                    self._doubtful.add(name)
                self._hang_ups[name] += 1
            raise
        self._one_by_one = max(self._one_by_one - len(sent), 0)

    def _packet_of(self, message: Message) -> Packet:
        topic = f"commonack/{self._network}/device/{format_device(message.device)}/event/up"
        line = msgspec.structs.asdict(as_lines([message])[0])
        return Packet(topic, msgspec.json.encode({"deduplication_id": _name_of(message)} | line))

    def _warn(self, entry: BacklogEntry, packet: Packet, reason: str) -> None:
        name = _name_of(entry.message)
        text = f"the message {name} waits unpublished: it has {packet.size} bytes, and {reason}"
        self._warnings.warn(name, text, self._now())


def _name_of(message: Message) -> str:
    return format_message(message.device, join_number(message.boot, message.seq))
