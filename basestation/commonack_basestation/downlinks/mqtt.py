"""Downlink messages over MQTT (docs/mqtt.md): commands that queue them, and events about them.

    command/down   is taken only with --mqtt-commands, and answered by one of the next two
    event/queued   gives the message's id
    event/error    says why the command was refused
    event/ack      has a message's result, whoever queued it

These have a connection of their own, so that a broker which refuses them holds up no delivered
message. It is made only when it is first needed.
"""

import asyncio
import math
import re
from collections import Counter
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import replace

import msgspec

from commonack.errors import CommonackError, InputError, RunError
from commonack.files.textfile import detect_encoding
from commonack.ids import format_device
from commonack.incidents import MQTT_ERRORS
from commonack.net.mqtt_broker import Broker, random_client_id
from commonack.net.mqtt_connection import (
    MAX_IN_FLIGHT,
    Connection,
    Delivery,
    Publication,
    Reconnector,
)
from commonack.net.tasks import finishing
from commonack.options.station import ServeOptions
from commonack.problems import JobHealth, LimitedWarnings, problems_of
from commonack_basestation.downlinks.downlinks import Downlinks, QueueKeeper
from commonack_basestation.downlinks.message import (
    LONGEST_REFERENCE,
    MessageState,
    QueuedMessage,
    as_json,
    bytes_of_hex,
)

_COMMANDS = "command/down"
# How often the connection is checked for commands, and the queue for results.
_COMMAND_SECONDS, _RESULT_SECONDS = 0.05, 0.25
_REFUSED_RETRY_SECONDS = 2
# How long a stopping station goes on publishing results.
_FLUSH_SECONDS = 1
# An error may quote a key of the command, which can have any length.
_LONGEST_ERROR = 300


class DownCommand(msgspec.Struct, forbid_unknown_fields=True):
    """The JSON of a command. `data` is in base64."""

    text: str | None = None
    hex: str | None = None
    data: bytes | None = None
    expires_in: float | None = None
    reference: str | None = None

    def payload(self) -> bytes:
        if [self.text, self.hex, self.data].count(None) != 2:
            raise InputError('give the message under one key: "text", "hex" or "data"')
        if self.text is not None:
            return self.text.encode()
        return bytes_of_hex(self.hex) if self.hex is not None else self.data or b""


def read_command(delivery: Delivery) -> DownCommand:
    """The command in a message from the broker. Raises InputError."""
    try:
        # A command that is published from a file may start with a byte-order mark.
        text = delivery.payload.decode(detect_encoding(delivery.payload))
        return msgspec.json.decode(text, type=DownCommand)
    except (msgspec.DecodeError, UnicodeError) as error:
        raise InputError(f'a command is JSON, like {{"text": "on"}}: {error}') from None


def check_is_new(delivery: Delivery, command: DownCommand) -> None:
    """Raise InputError if carrying out the command might queue its message a second time."""
    if delivery.is_retained:
        raise InputError("it is retained, so it may have been carried out; clear it at the broker")
    if delivery.is_repeat and command.reference is None:
        raise InputError(
            "the broker has delivered it before, so it may have been carried out; "
            'with a "reference" the station could tell'
        )


def device_in(level: str) -> int:
    """The device that a level of a topic names. Raises InputError."""
    # Only the spelling of the events' topics is safe, since 42 could be decimal or hex.
    if re.fullmatch("[0-9a-fA-F]{8,16}", level) and format_device(int(level, 16)) == level.lower():
        return int(level, 16)
    raise InputError("a topic's device has 8 hex digits, or 16 if it needs them: 42 is 0000002a")


class BrokerLink:
    """Publishes the queue's results. If it `takes_commands`, it also fills the queue."""

    def __init__(
        self, broker: Broker, keeper: QueueKeeper, downlinks: Downlinks, *, takes_commands: bool
    ) -> None:
        self.incidents: Counter[str] = Counter()
        self._broker = broker
        self._keeper = keeper
        self._downlinks = downlinks
        self._takes_commands = self._is_needed = takes_commands
        self._is_stopping = False
        self._now = asyncio.get_running_loop().time
        self._results_due = -math.inf
        self._warnings = LimitedWarnings()
        errors = self.incidents, MQTT_ERRORS
        connecting = JobHealth(
            counts_as=errors, meanwhile="trying again", recovery="downlinks' events go on"
        )
        self._reconnector = Reconnector(broker, "handle downlinks through", connecting)
        self._refusing = JobHealth(
            counts_as=errors,
            meanwhile="the results wait, and are tried again",
            recovery="the broker takes downlinks' results again",
        )

    @property
    def problems(self) -> list[str]:
        return self._reconnector.problems + problems_of(self._refusing) if self._is_needed else []

    async def run(self) -> None:
        """Work until `stop` is called, and every result is published."""
        while not (self._is_needed or await self._unpublished()):
            if self._is_stopping:
                return
            await self._reconnector.alarm.wait(self._now() + _RESULT_SECONDS)
        self._is_needed = True
        await self._reconnector.run(self._work_through)

    def stop(self) -> None:
        self._is_stopping, self._results_due = True, -math.inf
        self._reconnector.alarm.ring()

    async def _work_through(self, connection: Connection) -> None:
        if self._takes_commands:
            await connection.subscribe(self._broker.topic("+", _COMMANDS))
        while True:
            delivery = None if self._is_stopping else connection.take_delivery()
            if delivery:
                await self._answer(connection, delivery)
            is_last = self._is_stopping
            if self._now() >= self._results_due:
                await self._publish_results(connection)
            if is_last and self._now() < self._results_due:
                return
            await connection.idle(0 if delivery else _COMMAND_SECONDS)

    async def _answer(self, connection: Connection, delivery: Delivery) -> None:
        # A session may still have the subscription of another --network.
        level = "".join(delivery.topic.split("/")[3:4])
        is_ours = delivery.topic == self._broker.topic(level, _COMMANDS)
        # An empty message is how a retained one is cleared.
        event = await self._carry_out(delivery, level) if is_ours and delivery.payload else None
        connection.acknowledge(delivery)
        if event:
            for refusal in (await _publish(connection, [event])).values():
                self._warn(f"{self._broker} refuses the event {event.topic}: {refusal}", refusal)

    async def _carry_out(self, delivery: Delivery, level: str) -> Publication:
        """Queue a message for the device in the topic's `level`, and return the answering event."""
        command = DownCommand()
        try:
            command = read_command(delivery)
            check_is_new(delivery, command)
            message = await self._downlinks.send(
                command.payload(),
                device_in(level),
                expires_in=command.expires_in,
                reference=command.reference,
            )
        except CommonackError as error:
            problem = str(error)[:_LONGEST_ERROR]
            self._warn(f"the command to {level[:40]!r} is refused: {problem}", problem)
            reference = command.reference and command.reference[:LONGEST_REFERENCE]
            content = msgspec.json.encode({"error": problem, "reference": reference})
            return Publication(self._broker.topic(level, "event/error"), content)
        return self._event("queued", message)

    async def _publish_results(self, connection: Connection) -> None:
        """Publish a batch of results, and set when the next is due."""
        results = await self._unpublished()
        refusals = await _publish(connection, [self._event("ack", one) for one in results])
        if taken := [one.id for index, one in enumerate(results) if index not in refusals]:
            await self._keeper.run(lambda queue: queue.mark_published(taken))
        if refusals:
            self._refusing.fail(f"{self._broker} refuses results: {min(refusals.values())}")
        else:
            self._refusing.succeed()
        if not taken:
            pause = _REFUSED_RETRY_SECONDS if refusals else _RESULT_SECONDS
            self._results_due = self._now() + pause

    async def _unpublished(self) -> list[QueuedMessage]:
        # The keeper's own checks report a store that fails.
        with suppress(RunError):
            if self._keeper.has_queue:
                return await self._keeper.run(lambda queue: queue.unpublished(MAX_IN_FLIGHT))
        return []

    def _event(self, kind: str, message: QueuedMessage) -> Publication:
        content = as_json(message) | {"acknowledged": message.state is MessageState.DELIVERED}
        # Whoever may read the events need not be allowed to read the commands.
        del content["data"]
        topic = self._broker.topic(format_device(message.device), f"event/{kind}")
        return Publication(topic, msgspec.json.encode(content))

    def _warn(self, text: str, subject: str) -> None:
        self._warnings.warn(subject, text, self._now())


async def _publish(connection: Connection, events: Sequence[Publication]) -> dict[int, str]:
    """Publish events, and return the reason for each that was refused, by its index."""
    most = connection.max_packet_size
    fitting = [index for index, event in enumerate(events) if event.size <= most]
    refusals = dict.fromkeys(range(len(events)), f"it takes at most {most} bytes")

    def answered(place: int, refusal: str | None) -> None:
        if refusal is None:
            del refusals[fitting[place]]
        else:
            refusals[fitting[place]] = refusal

    await connection.publish([events[index] for index in fitting], answered)
    return refusals


@asynccontextmanager
async def linking(
    options: ServeOptions, keeper: QueueKeeper, downlinks: Downlinks
) -> AsyncIterator[BrokerLink]:
    """Link the queue to the options' broker, until the block ends."""
    assert options.broker
    name = options.mqtt_client_id
    broker = replace(
        options.broker,
        client_id=f"{name}-downlinks" if name else random_client_id(),
        # A session can only be found again under a name that lasts.
        keeps_session=bool(name and options.mqtt_commands),
    )
    link = BrokerLink(broker, keeper, downlinks, takes_commands=options.mqtt_commands)
    async with finishing(link.run, link.stop, _FLUSH_SECONDS):
        yield link
