"""`--mqtt`: publishing a backlog's messages, each at least once, through outages and refusals.

    the result           the message
    taken                leaves the backlog
    too large            is skipped: it is set aside, and tried again now and then
    refused, or blamed   waits in its place, and is skipped once a later one is taken

So a broker that refuses everything leaves the backlog as it was, and one bad message stops no
other. BatchSender finds each message's result, and Publisher acts on it.
"""

import asyncio
import math
from collections import Counter
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from enum import Enum, auto

import msgspec

from commonack.errors import RunError
from commonack.ids import format_device, format_message, join_number
from commonack.incidents import MQTT_ERRORS, MQTT_SKIPS
from commonack.net.mqtt_broker import Broker
from commonack.net.mqtt_connection import MAX_IN_FLIGHT, Connection, Publication, Reconnector
from commonack.net.tasks import finishing
from commonack.problems import JobHealth, LimitedWarnings, problems_of
from commonack_basestation.core.values import Message
from commonack_basestation.delivery.backlog import Backlog, BacklogEntry, RenumberedError
from commonack_basestation.delivery.collector import as_lines

# A message is blamed once _HANG_UPS connections have closed while it alone was in flight. It is
# then withheld for up to _BLAME_SECONDS, since each attempt costs the other messages a connection.
_HANG_UPS = 3
_BLAME_SECONDS = 600
# After the broker denies a topic with the reason _DENIAL, that topic's messages are withheld for
# _DENIAL_SECONDS. Some brokers disconnect after each denial, so trying every message would starve
# the other topics.
_DENIAL = "Not authorized"
_DENIAL_SECONDS = 10

_POLL_SECONDS = 0.05
# How often the first refused message is tried again, and how often all the skipped ones are.
_REFUSED_RETRY_SECONDS = 2
_SKIPPED_RETRY_SECONDS = 10
# Past this many refusals in a row, no later message is tried.
_MOST_REFUSED = 5000
# How long a stopping station goes on publishing; well within Docker's grace period.
_FLUSH_SECONDS = 3


class PublishResult(Enum):
    """The result of offering one message to the broker."""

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

    def __init__(self, broker: Broker) -> None:
        self.published = 0
        self.refusal = ""
        self._broker = broker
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
        results: dict[int, PublishResult],
        *,
        insist: bool = False,
    ) -> None:
        """Publish `entries`, and record each one's result in `results`, by id.

        With `insist`, even a blamed message, or one for a denied topic, is sent. Raises RunError if
        the connection fails; `results` then holds the results known so far.
        """
        if self._now() >= self._denied_until:
            self._denied.clear()
        sent: list[tuple[BacklogEntry, Publication]] = []
        for entry in entries:
            packet = self._packet_of(entry.message)
            if packet.size > connection.max_packet_size:
                results[entry.id] = PublishResult.TOO_LARGE
                self._warn(entry, packet, f"the broker takes at most {connection.max_packet_size}")
            elif self.is_blamed(entry) and not insist:
                results[entry.id] = PublishResult.BLAMED
                if _name_of(entry.message) not in self._doubtful:
                    self._warn(entry, packet, "the broker hangs up on it")
            elif entry.message.device in self._denied and not insist:
                results[entry.id] = PublishResult.REFUSED
            else:
                sent.append((entry, packet))

        def answered(index: int, refusal: str | None) -> None:
            entry, _ = sent[index]
            if refusal is None:
                results[entry.id] = PublishResult.TAKEN
                self._note_taken(entry.message)
            else:
                results[entry.id] = PublishResult.REFUSED
                self._note_refused(entry.message, refusal)

        try:
            await connection.publish([packet for _, packet in sent], answered)
        except RunError:
            unanswered = [entry for entry, _ in sent if entry.id not in results]
            self._one_by_one = max(self._one_by_one, len(unanswered))
            if len(sent) == len(unanswered) == 1:
                name = _name_of(unanswered[0].message)
                if not self._hang_ups[name]:
                    self._doubtful.add(name)
                self._hang_ups[name] += 1
            raise
        self._one_by_one = max(self._one_by_one - len(sent), 0)

    def _note_taken(self, message: Message) -> None:
        self.published += 1
        while self._doubtful:
            name = self._doubtful.pop()
            self._hang_ups[name] = min(self._hang_ups[name], _HANG_UPS - 1)
        if message.device in self._denied:
            # A denied topic was accepted, so the broker's access rules have changed.
            self._denied.clear()

    def _note_refused(self, message: Message, refusal: str) -> None:
        self.refusal = refusal or self.refusal
        if refusal == _DENIAL:
            self._denied.add(message.device)
            self._denied_until = self._now() + _DENIAL_SECONDS

    def _packet_of(self, message: Message) -> Publication:
        topic = self._broker.topic(format_device(message.device), "event/up")
        line = msgspec.to_builtins(as_lines([message])[0])
        return Publication(
            topic, msgspec.json.encode({"deduplication_id": _name_of(message)} | line)
        )

    def _warn(self, entry: BacklogEntry, packet: Publication, reason: str) -> None:
        name = _name_of(entry.message)
        text = f"the message {name} waits unpublished: it has {packet.size} bytes, and {reason}"
        self._warnings.warn(name, text, self._now())


def _name_of(message: Message) -> str:
    return format_message(message.device, join_number(message.boot, message.seq))


class Publisher:
    """Publishes a backlog's messages to one broker, and reconnects after failures.

    A message leaves the backlog only when the broker has acknowledged it.
    """

    def __init__(self, broker: Broker, backlog: Backlog) -> None:
        self.incidents: Counter[str] = Counter()
        self._broker = broker
        self._backlog = backlog
        self.sender = BatchSender(broker)
        self._now = asyncio.get_running_loop().time
        self._stopping = False
        connecting = JobHealth(
            counts_as=(self.incidents, MQTT_ERRORS),
            meanwhile="trying again",
            recovery="publishing goes on",
        )
        self._reconnector = Reconnector(broker, "publish to", connecting)
        self._refusing = JobHealth(
            counts_as=(self.incidents, MQTT_ERRORS),
            meanwhile="they wait, and are tried again",
            recovery="the broker refuses no message now",
        )
        # The run of messages at the head of the backlog that the broker has not accepted. They
        # become skipped messages once it accepts a later one.
        self._refused: list[BacklogEntry] = []
        self._retry_refused_at = self._retry_skipped_at = -math.inf
        # Set when later messages go before the next retry of the first refused one. A refusal may
        # also close the connection, so retrying first every time would starve them.
        self._others_next = False
        # The last id retried in this pass over the skipped messages, and whether the pass has been
        # free of refusals.
        self._retried_up_to, self._pass_is_clean = 0, True

    @property
    def problems(self) -> list[str]:
        """Why messages can't be published at present, for /health."""
        return self._reconnector.problems + problems_of(self._refusing)

    async def run(self) -> None:
        """Publish, reconnecting as needed, until `stop` is called and the backlog is empty."""
        await self._reconnector.run(self._publish_through)

    def retry(self) -> None:
        """Retry all refused and skipped messages now, since the broker may have been fixed."""
        self._retry_refused_at = self._retry_skipped_at = -math.inf
        self.sender.clear_blame()
        self._reconnector.alarm.ring()

    def stop(self) -> None:
        self._stopping, self._retry_refused_at = True, -math.inf
        self._reconnector.alarm.ring()

    async def _publish_through(self, connection: Connection) -> None:
        # Retry skipped messages on each new connection, as the broker's settings may have changed.
        self._retry_skipped_at = -math.inf
        while True:
            try:
                sent_waiting = await self._publish_waiting(connection)
                sent_skipped = await self._publish_skipped(connection)
                busy = sent_waiting or sent_skipped
            except RenumberedError:
                self._refused, self._retried_up_to, busy = [], 0, True
            if self._stopping and not (busy or self._refused):
                return
            await connection.idle(0 if busy else _POLL_SECONDS)

    async def _publish_waiting(self, connection: Connection) -> bool:
        """Publish the backlog's next batch. Returns whether there was anything to do."""
        refused = self._refused
        room = min(self.sender.batch_size, _MOST_REFUSED - len(refused))
        batch = await self._backlog.peek(room, refused[-1].id if refused else None)
        if refused and await self._retry_first_refused(connection, others_wait=bool(batch)):
            return True
        results: dict[int, PublishResult] = {}
        try:
            await self.sender.send(connection, batch, results)
        finally:
            self._advance(batch, results)
        return bool(batch)

    async def _retry_first_refused(self, connection: Connection, *, others_wait: bool) -> bool:
        """Retry the oldest refused message, if that is due. Returns whether it was accepted.

        It goes before later messages, so that a broker that has been fixed gets them in order.
        """
        first = self._refused[0]
        if others_wait and (self._others_next or self.sender.is_blamed(first)):
            return False
        if not others_wait and self._now() < self._retry_refused_at:
            return False
        self._others_next = others_wait
        self._retry_refused_at = self._now() + _REFUSED_RETRY_SECONDS
        results: dict[int, PublishResult] = {}
        await self.sender.send(connection, [first], results, insist=True)
        if results[first.id] is not PublishResult.TAKEN:
            return False
        self._refused, self._retry_skipped_at, self._pass_is_clean = [], -math.inf, True
        self._backlog.advance(first.id)
        return True

    def _advance(self, batch: list[BacklogEntry], results: dict[int, PublishResult]) -> None:
        """Move the backlog's position according to a batch's results, by the module's table."""
        self._note_refusals(results)
        if results:
            self._others_next = False
        position, skipped = None, set()
        for entry in batch:
            if (result := results.get(entry.id)) is None:
                break
            if result is PublishResult.TAKEN:
                skipped |= {earlier.id for earlier in self._refused}
                position, self._refused = entry.id, []
            elif result is PublishResult.TOO_LARGE and not self._refused:
                position = entry.id
                skipped.add(position)
            else:
                self._refused.append(entry)
                self._retry_refused_at = self._now() + _REFUSED_RETRY_SECONDS
        if position is not None:
            self._backlog.advance(position, skipped)
            self.incidents[MQTT_SKIPS] += len(skipped)

    async def _publish_skipped(self, connection: Connection) -> bool:
        """Retry the next batch of skipped messages, if a pass is due. Returns whether it did."""
        if self._now() < self._retry_skipped_at:
            return False
        batch = await self._backlog.peek_skipped(self.sender.batch_size, self._retried_up_to)
        if not batch:
            if self._pass_is_clean and not self._refused:
                self._refusing.succeed()
            self._retried_up_to, self._pass_is_clean = 0, True
            self._retry_skipped_at = self._now() + _SKIPPED_RETRY_SECONDS
            return False
        results: dict[int, PublishResult] = {}
        try:
            await self.sender.send(connection, batch, results)
        finally:
            self._note_refusals(results)
            if taken := [id for id, result in results.items() if result is PublishResult.TAKEN]:
                self._backlog.unskip(taken)
        self._retried_up_to = batch[-1].id
        return True

    def _note_refusals(self, results: dict[int, PublishResult]) -> None:
        if PublishResult.REFUSED in results.values():
            self._pass_is_clean = False
            self._refusing.fail(f"{self._broker} refuses messages: {self.sender.refusal}")


@asynccontextmanager
async def publishing(broker: Broker, backlog: Backlog) -> AsyncIterator[Publisher]:
    """Publish until the block ends, and for a moment more if messages are left."""
    publisher = Publisher(broker, backlog)
    async with finishing(publisher.run, publisher.stop, _FLUSH_SECONDS):
        yield publisher
