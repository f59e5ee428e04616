"""A connection to an MQTT broker, with paho driven by the event loop, and its renewal.

paho's asyncio wrappers hide what publishing needs here: the reason code of each PUBACK, and the
limits in the CONNACK.
"""

import asyncio
import logging
import math
import os
import random
import socket
import struct
import threading
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from concurrent.futures import Future
from contextlib import asynccontextmanager, closing, suppress
from functools import partial
from typing import Any, NamedTuple

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from commonack.errors import InputError, RunError
from commonack.net.mqtt_broker import Broker
from commonack.net.tasks import Alarm
from commonack.problems import JobHealth

# The most messages in flight at once, and so the most that an outage can duplicate.
MAX_IN_FLIGHT = 100
_TIMEOUT_SECONDS = 10
_KEEPALIVE_SECONDS = 15
_HUNG_UP = "it closed the connection"
_OLD_PROTOCOL = "Unsupported protocol version"
_ONLY_QOS_0 = "it allows only QoS 0, which confirms nothing; allow QoS 1 (mosquitto's max_qos)"
# How long a broker is asked to keep a session, with the messages that wait in it.
_SESSION_SECONDS = 24 * 3600
# The most bytes of received messages that may be unread. A broker paces those of QoS 1, so only a
# flood at QoS 0 reaches this.
_MOST_UNREAD_BYTES = 16 * 2**20
# The most messages that are read before other tasks get their turn.
_READ_AT_ONCE = 32
# What a received message takes in memory, besides its topic and its payload.
_OVERHEAD_BYTES = 256
# The backoff between failed connections. It resets after a connection that published a message or
# lasted over _LASTING_SECONDS.
_RETRY_SECONDS = (0.25, 0.5, 1, 2, 4)
_LASTING_SECONDS = 10
# After a broker drops a connection, the next must last this long to count as a recovery. It exceeds
# the waits between retries, so a broker that drops every connection is reported only once.
_TRIAL_SECONDS = 5

_logger = logging.getLogger("commonack")


class Publication(NamedTuple):
    """A message to publish."""

    topic: str
    payload: bytes

    @property
    def size(self) -> int:
        """The size in bytes of the whole MQTT 5 PUBLISH packet, at QoS 1."""
        # The 5 bytes: topic length (2), packet identifier (2), and an empty property list (1).
        rest = len(self.topic.encode()) + len(self.payload) + 5
        # The fixed header is one byte, and then the remaining length at 7 bits to a byte.
        return 1 + math.ceil(rest.bit_length() / 7) + rest


class Delivery(NamedTuple):
    """A message that the broker has delivered, and what `Connection.acknowledge` needs.

    Attributes:
        is_retained: it was published before this subscription, and comes again with each new one.
        is_repeat: the broker has delivered it before, and has had no acknowledgment.
    """

    topic: str
    payload: bytes
    is_retained: bool
    is_repeat: bool
    packet_id: int
    qos: int

    @property
    def size(self) -> int:
        return len(self.topic) + len(self.payload) + _OVERHEAD_BYTES


class Connection:
    """One MQTT connection. Its methods raise RunError once it has failed.

    Attributes:
        max_packet_size: the broker's stated maximum packet size, in bytes.
        version: the version of MQTT, as it is written.
        published: how many messages the broker has accepted.
        on_delivery: called when a message has arrived for `take_delivery`.
    """

    def __init__(self, broker: Broker, version: MQTTProtocolVersion) -> None:
        self.max_packet_size = math.inf
        self.version = "5" if version is MQTTProtocolVersion.MQTTv5 else "3.1.1"
        self.published = 0
        self.on_delivery: Callable[[], None] = lambda: None
        self._broker = broker
        self._loop = asyncio.get_running_loop()
        self._alarm = Alarm()
        self._window = MAX_IN_FLIGHT
        self._accepted = False
        self._failure: str | None = None
        self._socket: Any = None
        self._on_lasting: Callable[[], None] | None = None
        self._lasting_at = math.inf
        # The callback for each packet that awaits its PUBACK, by packet identifier.
        self._in_flight: dict[int, Callable[[str | None], None]] = {}
        self._subscription_result: ReasonCode | None = None
        self._unread: deque[Delivery] = deque()
        self._unread_bytes = 0
        self._client = client = Client(
            CallbackAPIVersion.VERSION2,
            broker.client_id,
            clean_session=None if self.version == "5" else not broker.keeps_session,
            protocol=version,
            transport="tcp" if broker.websocket_path is None else "websockets",
            reconnect_on_failure=False,
            manual_ack=True,
        )
        client.max_inflight_messages = MAX_IN_FLIGHT
        client.connect_timeout = _TIMEOUT_SECONDS
        client.username_pw_set(broker.username, broker.password)
        if broker.websocket_path is not None:
            client.ws_set_options(broker.websocket_path)

    async def open(self) -> None:
        try:
            await asyncio.wrap_future(self._dial_in_a_thread())
        except InputError as error:
            raise RunError(error.problem) from None
        except (OSError, ValueError) as error:
            raise RunError(getattr(error, "strerror", None) or str(error)) from None
        client = self._client
        client.on_connect, client.on_publish = self._on_connect, self._on_publish
        client.on_disconnect, client.on_socket_close = self._on_disconnect, self._on_socket_close
        client.on_subscribe, client.on_message = self._on_subscribe, self._on_message
        if (sock := client.socket()) is None:
            raise RunError(_HUNG_UP)
        self._socket = sock
        if isinstance(sock, socket.socket):
            with suppress(OSError):
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._loop.add_reader(sock, self._read)
        try:
            await self._until(lambda: self._accepted)
        except RunError:
            # A broker that accepts and hangs up at once was reached. The next call raises.
            if not self._accepted:
                raise

    def once_it_lasts(self, seconds: float, callback: Callable[[], None]) -> None:
        """Have `idle` call `callback` once, if the connection still works after `seconds`."""
        self._on_lasting, self._lasting_at = callback, self._loop.time() + seconds

    async def publish(
        self, packets: Sequence[Publication], answered: Callable[[int, str | None], None]
    ) -> None:
        """Publish packets at QoS 1, and wait for all their PUBACKs.

        `answered` is called with each packet's index, and the broker's reason for refusing it, or
        None if it was accepted.
        """
        for index, packet in enumerate(packets):
            await self._until(lambda: len(self._in_flight) < self._window)
            sent = self._client.publish(packet.topic, packet.payload, qos=1)
            self._in_flight[sent.mid] = partial(answered, index)
        await self._until(lambda: not self._in_flight)

    def send(self, packet: Publication) -> None:
        """Publish at QoS 0, which nobody stores or sends again. A failure shows in `idle`."""
        self._drive(partial(self._client.publish, packet.topic, packet.payload, qos=0))

    async def subscribe(self, topic_filter: str, qos: int = 1) -> None:
        """Raises RunError if the broker refuses."""
        self._subscription_result = None
        self._client.subscribe(topic_filter, qos=qos)
        await self._until(lambda: self._subscription_result is not None)
        if (result := self._subscription_result) and result.is_failure:
            raise RunError(f"it refuses the subscription to {topic_filter}: {result}")

    @property
    def has_unread(self) -> bool:
        return bool(self._unread)

    def take_delivery(self) -> Delivery | None:
        """The oldest message that has arrived, if there is one."""
        if not self._unread:
            return None
        self._unread_bytes -= self._unread[0].size
        return self._unread.popleft()

    def acknowledge(self, delivery: Delivery) -> None:
        """Tell the broker that a message has been dealt with, so that it isn't delivered again."""
        self._drive(partial(self._client.ack, delivery.packet_id, delivery.qos))

    async def idle(self, seconds: float) -> None:
        """Sleep, then let paho send any keepalive. Raises RunError if the connection has failed."""
        await asyncio.sleep(seconds)
        self._drive(self._client.loop_misc)
        if self._failure:
            raise RunError(self._failure)
        if self._on_lasting and self._loop.time() >= self._lasting_at:
            self._on_lasting()
            self._on_lasting = None

    def drop_unsent(self) -> None:
        """Make `close` discard what the broker has not had yet, which TCP would keep sending."""
        if self._socket is not None:
            # A WebSocket's wrapper has no options, so they are set through the descriptor.
            with suppress(OSError), socket.socket(fileno=os.dup(self._socket.fileno())) as sock:
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))

    def close(self) -> None:
        if self._socket is not None:
            self._drive(self._client.disconnect)
        if (sock := self._socket) is not None:
            self._on_socket_close()
            sock.close()
        # Break the reference cycles between this object and its callbacks.
        self._on_lasting = None
        client = self._client
        client.on_connect = client.on_publish = client.on_disconnect = client.on_socket_close = None
        client.on_subscribe = client.on_message = None

    def _dial_in_a_thread(self) -> Future[None]:
        """Connect in a thread, since paho blocks. It is a daemon thread, so it can't delay exit."""
        broker, client = self._broker, self._client
        done: Future[None] = Future()
        session: dict[str, Any] = {}
        if broker.keeps_session and self.version == "5":
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.SessionExpiryInterval = _SESSION_SECONDS
            session = {"clean_start": False, "properties": properties}

        def dial() -> None:
            try:
                if broker.tls is not None:
                    client.tls_set_context(broker.tls.context())
                client.connect(broker.host, broker.port, _KEEPALIVE_SECONDS, **session)
            except Exception as error:
                if done.set_running_or_notify_cancel():
                    done.set_exception(error)
            else:
                if done.set_running_or_notify_cancel():
                    done.set_result(None)
                elif sock := client.socket():
                    sock.close()

        threading.Thread(target=dial, daemon=True).start()
        return done

    async def _until(self, condition: Callable[[], bool]) -> None:
        """Wait until `condition` holds. Raises RunError on a failure or a timeout."""
        deadline = self._loop.time() + _TIMEOUT_SECONDS
        while not (self._failure or condition()):
            if self._loop.time() >= deadline:
                raise RunError(f"it has not answered for {_TIMEOUT_SECONDS} s")
            self._drive(self._client.loop_misc)
            await self._alarm.wait(min(deadline, self._loop.time() + 1))
        if self._failure:
            raise RunError(self._failure)

    def _read(self) -> None:
        # paho reads one packet a call. Reading on saves a pass of the event loop for each.
        for _ in range(_READ_AT_ONCE):
            unread = len(self._unread)
            self._drive(self._client.loop_read)
            if self._failure or len(self._unread) == unread:
                break
        # TLS and WebSockets may have buffered more data, which the event loop would not notice.
        while not self._failure and hasattr(self._socket, "pending") and self._socket.pending():
            self._drive(self._client.loop_read)

    def _drive(self, step: Callable[[], object]) -> None:
        """Run one paho call, record any failure, and watch the socket if paho has data to write."""
        try:
            step()
        except Exception as error:
            # paho raises errors of many kinds for a packet that it doesn't understand.
            self._failure = self._failure or f"its answer was not understood: {error}"
        if self._socket is not None and self._client.want_write() and not self._failure:
            self._loop.add_writer(self._socket, self._drive, self._client.loop_write)
        elif self._socket is not None:
            self._loop.remove_writer(self._socket)
        if self._failure:
            self._alarm.ring()

    def _on_connect(
        self, client: Client, data: Any, flags: Any, reason: ReasonCode, limits: Properties | None
    ) -> None:
        if reason.is_failure:
            self._failure = str(reason)
        elif getattr(limits, "MaximumQoS", 1) == 0:
            self._failure = _ONLY_QOS_0
        else:
            self._accepted = True
        self.max_packet_size = getattr(limits, "MaximumPacketSize", math.inf)
        self._window = min(getattr(limits, "ReceiveMaximum", MAX_IN_FLIGHT), MAX_IN_FLIGHT)
        self._alarm.ring()

    def _on_publish(self, client: Client, data: Any, id: int, reason: ReasonCode, _: Any) -> None:
        if answered := self._in_flight.pop(id, None):
            self.published += not reason.is_failure
            answered(str(reason) if reason.is_failure else None)
        self._alarm.ring()

    def _on_subscribe(
        self, client: Client, data: Any, id: int, reasons: list[ReasonCode], _: Any
    ) -> None:
        [self._subscription_result] = reasons
        self._alarm.ring()

    def _on_message(self, client: Client, data: Any, got: MQTTMessage) -> None:
        delivery = Delivery(got.topic, bytes(got.payload), got.retain, got.dup, got.mid, got.qos)
        if self._unread_bytes > _MOST_UNREAD_BYTES:
            self._failure = "it delivers messages faster than they are handled, so some are lost"
        else:
            self._unread.append(delivery)
            self._unread_bytes += delivery.size
            self.on_delivery()

    def _on_disconnect(
        self, client: Client, data: Any, flags: Any, reason: ReasonCode, _: Any
    ) -> None:
        has_reason = reason.is_failure and reason != "Unspecified error"
        self._failure = self._failure or (f"{_HUNG_UP}: {reason}" if has_reason else _HUNG_UP)
        self._alarm.ring()

    def _on_socket_close(self, *_: object) -> None:
        if self._socket is not None:
            self._loop.remove_reader(self._socket)
            self._loop.remove_writer(self._socket)
            self._socket = None


@asynccontextmanager
async def connect(broker: Broker) -> AsyncIterator[Connection]:
    """Connect with MQTT 5, or with 3.1.1 if the broker doesn't support 5. Raises RunError."""
    # Try MQTT 5 twice. An old broker may disconnect without giving a reason, but so does one that
    # is shutting down, so only a second disconnection is taken to mean an old broker.
    versions = [
        MQTTProtocolVersion.MQTTv5,
        MQTTProtocolVersion.MQTTv5,
        MQTTProtocolVersion.MQTTv311,
    ]
    while True:
        with closing(Connection(broker, versions.pop(0))) as connection:
            try:
                await connection.open()
            except RunError as error:
                if versions and str(error) in (_HUNG_UP, _OLD_PROTOCOL):
                    continue
                raise
            yield connection
            return


class Reconnector:
    """Connects to a broker again after each failure, and records in `health` how that goes.

    `purpose` completes "cannot ... the broker" in its warnings.

    Attributes:
        alarm: ringing it ends the pause before the next attempt.
    """

    def __init__(self, broker: Broker, purpose: str, health: JobHealth) -> None:
        self.alarm = Alarm()
        self._broker = broker
        self._purpose = purpose
        self._health = health
        self._has_connected = False

    @property
    def problems(self) -> list[str]:
        """Why there is no connection at present, for /health."""
        if self._health.problem:
            return [self._health.problem]
        return [] if self._has_connected else [f"not yet connected to {self._broker}"]

    async def run(self, work: Callable[[Connection], Awaitable[None]]) -> None:
        """Do `work` with one connection after another, until it returns without a RunError."""
        now = asyncio.get_running_loop().time
        failures, was_dropped = 0, False
        while True:
            started, connection = now(), None
            try:
                async with connect(self._broker) as connection:
                    succeed = partial(self._note_success, connection.version)
                    if was_dropped:
                        connection.once_it_lasts(_TRIAL_SECONDS, succeed)
                    else:
                        succeed()
                    return await work(connection)
            except RunError as error:
                was_dropped = connection is not None
                self._health.fail(f"cannot {self._purpose} {self._broker}: {error}")
            if (connection and connection.published) or now() - started > _LASTING_SECONDS:
                failures = 0
            pause = _RETRY_SECONDS[min(failures, len(_RETRY_SECONDS) - 1)]
            failures += 1
            # Add jitter, so that many stations don't reconnect to a restarted broker together.
            await self.alarm.wait(now() + pause * random.uniform(0.75, 1))

    def _note_success(self, version: str) -> None:
        _logger.info("connected to %s with MQTT %s", self._broker, version)
        self._has_connected = True
        self._health.succeed()
