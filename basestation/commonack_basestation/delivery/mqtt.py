"""`--mqtt`: publishing delivered messages, each at least once (docs/testbeds.md, "MQTT")."""

import asyncio
import logging
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

import aiomqtt
import msgspec

from commonack.errors import RunError
from commonack.ids import format_device, format_message, join_number
from commonack.incidents import MQTT_ERRORS
from commonack.net.tasks import in_background
from commonack_basestation.core.message import Message
from commonack_basestation.delivery.broker import Broker
from commonack_basestation.delivery.feeds import Feed
from commonack_basestation.delivery.output import as_lines

# How many are in flight at once, and so how many an outage can repeat.
_BATCH = 100
_POLL_SECONDS = 0.05
_TIMEOUT_SECONDS = 10
_RETRY_SECONDS = (0.25, 0.5, 1, 2, 4)
_KEEPALIVE_SECONDS = 15
# How long a stopping station goes on publishing; well within Docker's grace period.
_FLUSH_SECONDS = 3

_logger = logging.getLogger("commonack")
# The client's own messages would only repeat the errors that it raises.
_unheard = logging.Logger("mqtt", logging.CRITICAL)


class Publisher:
    """A message leaves the feed only when the broker has acknowledged it.

    Attributes:
        problem: why it can't publish just now, if it can't.
    """

    def __init__(self, broker: Broker, feed: Feed) -> None:
        self.published = 0
        self.incidents: Counter[str] = Counter()
        self.problem: str | None = f"not yet connected to {broker}"
        self._broker = broker
        self._feed = feed
        self._failures = 0
        self._stopping = False

    async def run(self) -> None:
        """Return once `stop` has been called and the feed is empty."""
        while True:
            try:
                return await self._connect_and_publish()
            except (aiomqtt.MqttError, RunError) as error:
                self._note(f"cannot publish to {self._broker}: {error}")
            await asyncio.sleep(_RETRY_SECONDS[min(self._failures, len(_RETRY_SECONDS)) - 1])

    def stop(self) -> None:
        self._stopping = True

    async def _connect_and_publish(self) -> None:
        broker = self._broker
        client = aiomqtt.Client(
            broker.host,
            broker.port,
            username=broker.username,
            password=broker.password,
            tls_context=broker.tls,
            timeout=_TIMEOUT_SECONDS,
            keepalive=_KEEPALIVE_SECONDS,
            max_inflight_messages=_BATCH,
            logger=_unheard,
        )
        async with client, in_background(_await_disconnection(client)):
            _logger.info("publishing to %s", broker)
            self.problem, self._failures = None, 0
            while (batch := self._feed.peek(_BATCH)) or not self._stopping:
                if batch:
                    await asyncio.gather(*(self._publish(client, message) for message in batch))
                    self._feed.advance(len(batch))
                    self.published += len(batch)
                else:
                    await asyncio.sleep(_POLL_SECONDS)

    async def _publish(self, client: aiomqtt.Client, message: Message) -> None:
        topic = f"commonack/{self._broker.network}/device/{format_device(message.device)}/event/up"
        name = format_message(message.device, join_number(message.boot, message.seq))
        content = {"deduplication_id": name} | msgspec.structs.asdict(as_lines([message])[0])
        await client.publish(topic, msgspec.json.encode(content), qos=1)

    def _note(self, problem: str) -> None:
        self.incidents[MQTT_ERRORS] += 1
        self._failures += 1
        if problem != self.problem:
            _logger.warning("%s; trying again", problem)
        self.problem = problem


async def _await_disconnection(client: aiomqtt.Client) -> None:
    """It subscribes to nothing, so this only ever raises."""
    async for _ in client.messages:
        pass


@asynccontextmanager
async def publishing(broker: Broker, feed: Feed) -> AsyncIterator[Publisher]:
    """Publish until the block ends, and for a moment more if messages are left."""
    publisher, done = Publisher(broker, feed), asyncio.Event()

    async def run() -> None:
        await publisher.run()
        done.set()

    async with in_background(run()):
        yield publisher
        publisher.stop()
        with suppress(TimeoutError):
            await asyncio.wait_for(done.wait(), _FLUSH_SECONDS)
