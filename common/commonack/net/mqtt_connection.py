"""One connection to an MQTT broker, with paho driven by the event loop.

paho's asyncio wrappers hide what publishing needs here: the reason code of each PUBACK, and the
limits in the CONNACK.
"""

import asyncio
import math
import socket
import threading
from collections.abc import AsyncIterator, Callable, Sequence
from concurrent.futures import Future
from contextlib import asynccontextmanager, closing, suppress
from functools import partial
from typing import Any, NamedTuple

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from commonack.errors import InputError, RunError
from commonack.net.mqtt_broker import Broker
from commonack.net.tasks import Alarm

# The most messages in flight at once, and so the most that an outage can duplicate.
MAX_IN_FLIGHT = 100
_TIMEOUT_SECONDS = 10
_KEEPALIVE_SECONDS = 15
_HUNG_UP = "it closed the connection"
_OLD_PROTOCOL = "Unsupported protocol version"
_ONLY_QOS_0 = "it allows only QoS 0, which confirms nothing; allow QoS 1 (mosquitto's max_qos)"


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


class Connection:
    """One MQTT connection. Its methods raise RunError once it has failed.

    Attributes:
        max_packet_size: the broker's stated maximum packet size, in bytes.
        version: the version of MQTT, as it is written.
    """

    def __init__(self, broker: Broker, version: MQTTProtocolVersion) -> None:
        self.max_packet_size = math.inf
        self.version = "5" if version is MQTTProtocolVersion.MQTTv5 else "3.1.1"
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
        self._client = client = Client(
            CallbackAPIVersion.VERSION2,
            broker.client_id,
            protocol=version,
            transport="tcp" if broker.websocket_path is None else "websockets",
            reconnect_on_failure=False,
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

    async def idle(self, seconds: float) -> None:
        """Sleep, then let paho send any keepalive. Raises RunError if the connection has failed."""
        await asyncio.sleep(seconds)
        self._drive(self._client.loop_misc)
        if self._failure:
            raise RunError(self._failure)
        if self._on_lasting and self._loop.time() >= self._lasting_at:
            self._on_lasting()
            self._on_lasting = None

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

    def _dial_in_a_thread(self) -> Future[None]:
        """Connect in a thread, since paho blocks. It is a daemon thread, so it can't delay exit."""
        broker, client = self._broker, self._client
        done: Future[None] = Future()

        def dial() -> None:
            try:
                if broker.tls is not None:
                    client.tls_set_context(broker.tls.context())
                client.connect(broker.host, broker.port, _KEEPALIVE_SECONDS)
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
        self._drive(self._client.loop_read)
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
            answered(str(reason) if reason.is_failure else None)
        self._alarm.ring()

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
